"""`duebook reconcile` and `duebook recover`."""

import time
from collections.abc import Iterable
from typing import Annotated, Any

import typer

from adapters.command_inputs import instant_in
from backoffice.reconcile.adopt import Adoption, adopt, mark_settled
from backoffice.reconcile.audit import differences
from backoffice.reconcile.compare import left_for_a_person
from backoffice.reconcile.invariants import Difference
from billing.resources import Resources
from cli.connections import open_client, open_resources, run
from cli.output import AsJson, counted, note, option, print_json, print_result, progress, say
from duebook.errors import BadInput
from duebook.fields import rfc3339
from models import clock
from models.recovery import count_wakeups

WAIT_SECONDS = 120
"""A gateway's reporting lag is waited out if no more than this is left of it."""


def reconcile(
    since: Annotated[str | None, option("INSTANT", "Look no further back. With --adopt: before the backup.")] = None,
    adopt: Annotated[bool, typer.Option("--adopt", help="After a restore: hold billing, and catch up.")] = False,
    stopped_at: Annotated[str | None, option("INSTANT", "With --adopt: when the last worker stopped.")] = None,
    last_invoice: Annotated[str | None, option("NUMBER", "With --adopt: the last one issued, if you know.")] = None,
    last_credit_note: Annotated[str | None, option("NUMBER", "The same for credit notes.")] = None,
    settled: Annotated[list[str] | None, option("REFERENCE", "Stop listing what --adopt left for you.")] = None,
    as_json: AsJson = False,
) -> None:
    """Compare the books with each gateway's own record, and check their invariants. Exits 1 on any difference."""
    start = instant_in(since, "--since") if since else None
    stop = instant_in(stopped_at, "--stopped-at") if stopped_at else None
    if not adopt and (stop or last_invoice or last_credit_note):
        raise BadInput("--stopped-at, --last-invoice and --last-credit-note go with --adopt.")
    with open_resources() as resources:
        for reference in settled or ():
            mark_settled(resources, reference)
        if adopt:
            last = {"invoices": last_invoice, "credit_notes": last_credit_note}
            found = _adopt(resources, as_json, since=start, stopped_at=stop, last_numbers=last)
        else:
            with progress("Reading the gateways") as advance:
                found = _print_differences(differences(resources, start, advance), as_json)
            if not as_json:
                agree = f"The books hold together, and agree with {' and '.join(resources.gateways)}."
                say(f"{counted(found, 'difference')}." if found else agree, style="bad" if found else "good")
    raise typer.Exit(1 if found else 0)


def _print_differences(differences: Iterable[Difference], as_json: bool) -> int:
    listed = 0
    for each in differences:
        listed += 1
        if as_json:
            print_json(each)
        else:
            where = ", ".join(filter(None, (each.gateway, each.account and f"account {each.account}")))
            say((each.kind, "bad"), (each.of, "bold"), *([(f"({where})", "dim")] if where else []))
            say(" ", each.message)
    return listed


def _adopt(resources: Resources, as_json: bool, **options: Any) -> int:
    resources.require_gateways()  # Without one, the books would be called caught up with its charges still missing.
    while True:
        with progress("Taking in") as advance:
            adoption = adopt(resources, advance=advance, **options)
        if adoption.wait_until is None:
            break
        seconds, ready = (adoption.wait_until - clock.now()).total_seconds(), rfc3339(adoption.wait_until)
        if seconds > WAIT_SECONDS:
            note(f"All billing is held. A gateway may report the last payments as late as {ready}: adopt again then.")
            note("If the workers stopped well before the restore was noticed, say when with --stopped-at.")
            return 1
        note(f"All billing is held. Waiting until {ready} for the gateways to report the last payments.")
        time.sleep(max(seconds, 0))
    if as_json:
        skipped = [vars(skip) for skip in adoption.skips]
        print_json({"kind": "adopted", "charges": adoption.charges, "refunds": adoption.refunds, "skipped": skipped})
        return _print_differences(left_for_a_person(resources), as_json)
    _print_adoption(adoption)
    if left := _print_differences(left_for_a_person(resources), as_json):
        say(f"{left:,} left for you. `duebook reconcile --settled REFERENCE` strikes one off.", style="warn")
    if adoption.held:
        say("Billing is held. Send again the commands that came after the backup, such as cancellations. Then:")
        say('  duebook recover && duebook release --all --reason "Caught up after a restore"')
    return left


def _print_adoption(adoption: Adoption) -> None:
    say(f"Took in {counted(adoption.charges, 'charge')} and {counted(adoption.refunds, 'refund')}.")
    for skip in adoption.skips:
        margin = ", with a margin for those that were never sent to a gateway" if skip.guessed else ""
        say(f"New {skip.series.replace('_', ' ')} are numbered after {skip.last}{margin}.")


def recover(as_json: AsJson = False) -> None:
    """Start every workflow again from the books, as after Temporal's data is lost. Safe at any time."""
    from runtime import recover as recovery  # `reconcile` does without Temporal's SDK.

    with open_resources() as resources:

        async def start_all() -> recovery.Recovery:
            client = await open_client()
            with progress("Starting workflows", count_wakeups(resources.db)) as advance:
                return await recovery.recover(client.temporal, resources, advance)

        done = run(start_all())
    print_result(as_json, vars(done), f"Started or woke {counted(done.workflows, 'workflow')}, and the Schedule.")
    if done.behind:
        note("The books are from an older backup, so all billing is held. Run `duebook reconcile --adopt`.")
