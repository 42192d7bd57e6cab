"""What an account and one of its users may use."""

import asyncio

from billing.resources import Resources
from duebook.errors import Code, Refused
from duebook.state import Entitlement
from models.entitlement import entitlement_in
from models.entitlement_readers import open_entitlements


class Entitlements:
    """Reads each in one statement, except for the first after the policy has changed."""

    def __init__(self, resources: Resources) -> None:
        self.resources, self.reader = resources, open_entitlements(resources.db)

    async def read(self, account: str, user: str | None = None) -> Entitlement:
        if not (rows := await self.reader.read(account, user)):
            raise Refused(Code.NOT_FOUND, f"There is no account {account}.")
        if rows[0][0] != self.resources.active.serial:
            await asyncio.to_thread(self.resources.follow_policy)
        return entitlement_in(rows, self.resources.policy.plans)

    def close(self) -> None:
        self.reader.close()
