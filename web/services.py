"""What every route needs."""

from activities.world import World
from duebook.client import Client


class Services:
    def __init__(self, world: World, client: Client | None = None) -> None:
        self.world = world
        self._client = client

    async def client(self) -> Client:
        """Connects when first needed, or raises `Unavailable`. Reads work without Temporal."""
        self._client = self._client or await Client.connect()
        return self._client
