"""`duebook worker`, with shorter waits or a broken idempotency key. A plain run does not use this."""

import sys
from dataclasses import replace
from datetime import timedelta
from unittest.mock import patch
from uuid import uuid4

SHORT_WAITS = {
    "rules.rounds._ASK_AFTER": (timedelta(seconds=1),),
    "billing.notices.outbox.LEASE": timedelta(seconds=8),
    "billing.notices.outbox.RETRY_AFTER": (timedelta(seconds=1),),
    "models.database.IDLE_SECONDS": 3,
    "models.database.LOCK_SECONDS": 1,
    "workflows.base.GATEWAY_TIMEOUT": timedelta(seconds=5),
    "workflows.sweep.MAIL_HEARTBEAT": timedelta(seconds=8),
}


def break_key():
    from adapters.gateways.sandbox import Sandbox

    charge = Sandbox.charge
    Sandbox.charge = lambda self, transfer: charge(self, replace(transfer, attempt=uuid4().hex))


if __name__ == "__main__":
    from starter import main

    if "--hurry" in sys.argv:
        for name, wait in SHORT_WAITS.items():
            patch(name, wait).start()
    if "--break-key" in sys.argv:
        break_key()
    sys.argv[1:] = ["worker"]
    main()
