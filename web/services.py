"""The books and the client that all routes share."""

from datetime import timedelta

from billing.resources import Resources
from duebook.client import Client

PATIENCE = timedelta(seconds=4)
"""With no worker, a command is given up after twice this: longer than one worker takes to replace another."""


class Services:
    """Gives routes the open books, and a Temporal client once one is needed."""

    def __init__(self, resources: Resources, client: Client | None = None) -> None:
        self.resources = resources
        self._client = client

    async def client(self) -> Client:
        """Connects when first needed, or raises `Unavailable`. Reads work without Temporal."""
        if self._client is None:
            self._client = await Client.connect(patience=PATIENCE, payload_keys=self.resources.settings.keyring)
        return self._client
