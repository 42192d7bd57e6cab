"""The PDF of an issued invoice or credit note."""

from functools import lru_cache

from activities.paper.layout import Layout
from activities.world import World
from models.invoices import StoredLayout
from rules.documents import Document


def pdf_of(world: World, document: Document, layout: str) -> bytes:
    """In the layout that it was issued with, so that it looks the same for ever."""
    return world.printer.pdf(document, world.layout if layout == world.layout.id else _earlier_layout(world, layout))


@lru_cache(maxsize=16)
def _earlier_layout(world: World, layout: str) -> Layout:
    with world.db.read() as session:
        stored = session.get(StoredLayout, layout)
        # A restored backup may be older than the layout of a worker that kept running.
        return Layout(stored.sources) if stored else world.layout
