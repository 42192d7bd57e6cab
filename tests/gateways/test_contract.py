import pytest

from activities.gateways.contract import GatewayContract


@pytest.mark.parametrize("rig", ["sandbox", "stripe", "paypal"], indirect=True)
class TestOurGateways(GatewayContract):
    pass
