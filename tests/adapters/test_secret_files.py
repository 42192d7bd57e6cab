"""Each secret may be given as NAME_FILE."""

from pathlib import Path

import pytest
from pydantic import SecretStr

from adapters.gateways.sandbox import SandboxSettings
from adapters.gateways.settings import GatewaySettings, PayPalSettings, Secret, StripeSettings
from adapters.settings import Settings
from duebook import BadInput, Client
from duebook.keyring import Keyring

KEY = "1f" * 32


@pytest.fixture
def in_file(tmp_path, monkeypatch):
    def write(name, content):
        (tmp_path / name).write_bytes(content)
        monkeypatch.setenv(f"{name}_FILE", str(tmp_path / name))

    return write


class TillpaySettings(GatewaySettings, env_prefix="TILLPAY_"):
    api_key: Secret
    certificate: Secret | None = None
    certificate_file: Path | None = None


@pytest.mark.parametrize(
    ("group", "names"),
    [
        (Settings, "database_url smtp_url api_keys link_secret payload_keys"),
        (SandboxSettings, "url"),
        (StripeSettings, "api_key webhook_secret"),
        (PayPalSettings, "client_id client_secret"),
        (TillpaySettings, "api_key"),
    ],
)
@pytest.mark.parametrize("saved", ["{}", "{}\n", "\ufeff{}\r\n"])
def test_each_secret_is_read_from_its_file(in_file, group, names, saved):
    for name in names.split():
        in_file(f"{group.model_config['env_prefix']}{name.upper()}", saved.format(KEY).encode())
    settings = group() if group is Settings else group.if_configured()
    assert settings.model_dump(exclude_unset=True) == dict.fromkeys(names.split(), SecretStr(KEY))


def test_a_gateways_own_file_setting_keeps_its_meaning(in_file, tmp_path):
    for name in "TILLPAY_API_KEY", "TILLPAY_CERTIFICATE":
        in_file(name, b"text")
    settings = TillpaySettings.read()
    assert (settings.certificate, settings.certificate_file) == (None, tmp_path / "TILLPAY_CERTIFICATE")


def test_payload_keys_may_have_a_line_each(in_file):
    in_file("DUEBOOK_PAYLOAD_KEYS", f"{KEY}\r\n{'2E' * 32}\r\n".encode())
    assert Keyring.from_environment().ids == Settings().keyring.ids == Keyring(f"{KEY},{'2e' * 32}").ids


async def test_temporals_api_key_is_read_from_its_file(in_file, temporal_server):
    in_file("TEMPORAL_API_KEY", b"from-a-file\n")
    client = await Client.connect(temporal_server.address, tls=False)
    assert client.temporal.api_key == "from-a-file"


@pytest.mark.parametrize(
    ("content", "fault"),
    [
        (b" \n", "is empty"),
        (KEY.encode("utf-16"), "is not UTF-8"),
        (KEY.encode("utf-16-le"), "is not UTF-8"),
        (b"a" * 65_537, "is larger than 64 KiB"),
    ],
    ids=["empty", "utf-16", "utf-16-le", "large"],
)
def test_a_wrong_file_is_refused(in_file, content, fault):
    in_file("DUEBOOK_DATABASE_URL", content)
    with pytest.raises(BadInput, match=f"^DUEBOOK_DATABASE_URL_FILE: the file that it names {fault}"):
        Settings()


def test_a_secret_in_place_of_its_path_is_not_shown_and_both_variables_are_refused(monkeypatch):
    monkeypatch.setenv("DUEBOOK_LINK_SECRET_FILE", KEY)
    with pytest.raises(BadInput, match="cannot be read: No such file") as error:
        Settings()
    assert KEY not in str(error.value)
    monkeypatch.setenv("DUEBOOK_LINK_SECRET", KEY)
    with pytest.raises(BadInput, match="Both DUEBOOK_LINK_SECRET and DUEBOOK_LINK_SECRET_FILE are set"):
        Settings()
