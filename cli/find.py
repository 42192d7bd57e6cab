"""`duebook find`."""

from dataclasses import asdict
from typing import Annotated

import typer

from backoffice.reports import search
from cli.connections import open_resources
from cli.output import AsJson, note, option, print_json, print_table
from duebook.errors import BadInput, Refused


def find(
    words: Annotated[list[str], typer.Argument(metavar="TEXT", help="Any letter case will do.")],
    limit: Annotated[int, option("N", "The most hits to print.", min=1, max=search.MAX_HITS)] = 20,
    as_json: AsJson = False,
) -> None:
    """Find a customer by email, name, id, invoice or credit note number, or a gateway's reference."""
    with open_resources() as resources:
        try:
            hits = search.find(resources, " ".join(words), limit)
        except Refused as refused:
            raise BadInput(refused.message) from None
    if as_json:
        for hit in hits:
            print_json(asdict(hit))
        return
    rows = [(hit.account, hit.name, hit.subscription, hit.invoice, hit.matched, hit.text) for hit in hits]
    if not print_table(("Account", "Name", "Subscription", "Invoice", "Found by", "Match"), rows):
        note("Nothing matches. Give the start of a word, or a whole number or reference.")
    elif len(hits) == limit:
        note("There may be more; type more of it, or raise --limit.")
