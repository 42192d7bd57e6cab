"""`duebook import`. A dry run opens no books, so what needs them is imported late."""

import shlex
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import asdict
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated, Literal, NamedTuple

import typer

from adapters.files.decoding import Encoding
from adapters.policy_file import load_policy
from backoffice.importing.rows import ImportFile, ImportOptions, Progress, read_import
from cli.connections import log_quietly, open_client, open_resources, open_settings, run, stopping_cleanly
from cli.import_summary import print_charges, print_next_invoices, print_rows, refuse_faults
from cli.output import AsJson, EncodingName, counted, note, option, print_json, print_result, progress, say
from duebook.errors import BadInput, Code, Refused

if TYPE_CHECKING:
    from backoffice.importing.writing import ImportTotals
    from billing.resources import Resources

LOG_SECONDS = 10
"""Where no bar can be shown, as in a log, progress is printed this often."""


class _Call(NamedTuple):
    typed: str
    """The command line, for a shell."""
    as_json: bool


def import_(
    context: typer.Context,
    file: Annotated[str | None, typer.Argument(help="CSV or XLSX; - is standard input.")] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show what the file says. Needs no server.")] = False,
    check: Annotated[bool, typer.Option("--check", help="As --dry-run, and compare it with the books too.")] = False,
    rehearse: Annotated[bool, typer.Option("--rehearse", help="Show each next invoice, on throwaway books.")] = False,
    hold: Annotated[bool, typer.Option("--hold", help="Hold the accounts until the old system has stopped.")] = False,
    release: Annotated[bool, typer.Option("--release", help="With no file: end the holds of --hold.")] = False,
    clock: Annotated[str | None, option("ID", "Put the accounts on this test clock.")] = None,
    maps: Annotated[list[str] | None, option("OLD=NEW", "Read a heading, product or word as ours.", "--map")] = None,
    ignore: Annotated[list[str] | None, option("HEADING", "Leave this column out.")] = None,
    skip_ended: Annotated[bool, typer.Option("--skip-ended", help="Leave out the rows that have ended.")] = False,
    encoding: EncodingName = None,
    dates: Annotated[Literal["dmy", "mdy"] | None, typer.Option(help="What 01/02/2027 means.")] = None,
    decimal: Annotated[Literal["point", "comma"] | None, typer.Option(help="The decimal mark.")] = None,
    sheet: Annotated[str | None, option("NAME", "Which sheet of a workbook.")] = None,
    allow_past: Annotated[bool, typer.Option("--allow-past", help="Bill at once what is already due.")] = False,
    source: Annotated[Literal["stripe"] | None, typer.Option("--from", help="With no file: read this, held.")] = None,
    cut_over: Annotated[
        bool, typer.Option("--cut-over", help="With --from: stop Stripe's billing, and release.")
    ] = False,
    customer: Annotated[list[str] | None, option("ID", "With --from: only this customer.")] = None,
    margin: Annotated[
        int | None, option("HOURS", "With --cut-over: wait if a renewal is this near (24).", min=1, max=240)
    ] = None,
    actor: Annotated[str | None, option("NAME", "Who acts, for the feed.")] = None,
    as_json: AsJson = False,
) -> None:
    """Take over live subscriptions. Nothing is imported unless every row is good, and it is safe to run again."""
    if actor is not None and not (0 < len(actor) <= 200 and actor.isprintable()):
        raise BadInput("--actor: expected a name of at most 200 characters.")
    if source:
        from cli.stripe_import import StripeImport

        if any((file, check, release, clock, ignore, skip_ended, encoding, dates, decimal, sheet, allow_past)):
            raise BadInput(
                "--from takes no file, none of the flags for reading one, and no --check, --release or --clock."
            )
        steps = StripeImport(maps or (), customer or (), actor, as_json)
        steps.run(dry_run=dry_run, rehearse=rehearse, hold=hold, cut_over=cut_over, margin=margin)
        return
    if cut_over or customer or margin:
        raise BadInput("--cut-over, --customer and --margin need --from stripe.")
    if release and (file or hold or dry_run or check):
        raise BadInput("--release ends the holds of every import; it takes no file, --hold, --dry-run or --check.")
    if rehearse and (release or hold or dry_run or check or clock):
        raise BadInput("--rehearse has books of its own; it takes no --dry-run, --check, --hold, --release or --clock.")
    text = Encoding(encoding, warn=note, has_flag=True)
    options = ImportOptions(dates, decimal, sheet, allow_past, maps or (), ignore or (), skip_ended, text)
    call = _Call(_as_typed(context), as_json)
    if release:
        _release(clock, actor, allow_past=allow_past, as_json=as_json)
    elif file is None:
        raise BadInput("Name the file to import; see `duebook import --help`.")
    elif rehearse:
        _rehearse(file, options, call)
    elif dry_run or check:
        books = open_resources() if check or clock else nullcontext()
        with books as resources, _checked(file, options, resources, clock, call) as checked:
            print_rows(checked, as_json=as_json)
    else:
        _import(file, options, clock, actor, call, hold=hold)


def _as_typed(context: typer.Context) -> str:
    words = ["duebook", "import"]
    for parameter in context.command.params:
        value, name = context.params[str(parameter.name)], parameter.opts[0]
        flag = [name] if name.startswith("-") else []
        for each in filter(None, value if isinstance(value, list | tuple) else [value]):
            words += flag if each is True else [*flag, str(each)]
    return shlex.join(words)


@contextmanager
def stage_progress(total: int | None = None) -> Iterator[Progress]:
    with ExitStack() as stack:
        current, passed, noted_at = "", 0, time.monotonic()
        advance: Callable[[int], None]

        def report(stage: str, count: int) -> None:
            nonlocal current, passed, noted_at, advance
            if stage != current:
                stack.close()
                current, passed, advance = stage, 0, stack.enter_context(progress(stage.capitalize(), total))
            advance(count - passed)
            passed = count
            if not sys.stderr.isatty() and time.monotonic() > noted_at + LOG_SECONDS:
                noted_at = time.monotonic()
                note(f"{stage.capitalize()}: {count:,}{f' of {total:,}' if total else ''}")

        yield report


@contextmanager
def _checked(
    source: str, options: ImportOptions, resources: "Resources | None", clock: str | None, call: _Call
) -> Iterator[ImportFile]:
    """The file, if it has no fault. Without `resources`, it is not compared with the books."""
    with ExitStack() as stack:
        with stage_progress() as report:
            if resources:
                from backoffice.importing.conflicts import read_and_compare

                reading = read_and_compare(resources, source, options=options, clock=clock, progress=report)
            else:
                policy = load_policy(open_settings().config)
                reading = read_import(source, policy, now=datetime.now(UTC), options=options, progress=report)
            file = stack.enter_context(reading)
        for warning in file.warnings:
            note(warning)
        if file.count("faults"):
            refuse_faults(file, call.typed, as_json=call.as_json)
        if file.skipped:
            note(f"Ended, and left out: {counted(file.skipped, 'row')}.")
        yield file


def _rehearse(source: str, options: ImportOptions, call: _Call) -> None:
    from runtime.import_rehearsal import rehearse_import

    settings = open_settings()
    log_quietly(settings)
    with (
        _checked(source, options, None, None, call) as file,
        stage_progress(file.count("subscriptions")) as report,
        stopping_cleanly(),  # The throwaway books hold customers' details.
    ):
        found = rehearse_import(file.subscriptions(), file.policy, now=file.now, progress=report)
    print_next_invoices(found, as_json=call.as_json)
    if any(each.failed for each in found):
        raise typer.Exit(1)


def _import(
    source: str, options: ImportOptions, clock: str | None, actor: str | None, call: _Call, *, hold: bool
) -> None:
    from backoffice.importing.writing import write_import
    from billing.policies import record_gateways

    run(open_client())  # Before anything is written: without Temporal, nothing would ever bill it.
    with (
        open_resources(create=True) as resources,
        _checked(source, options, resources, clock, call) as file,
    ):
        record_gateways(resources)
        try:
            with stage_progress(file.count("subscriptions")) as report:
                written = write_import(resources, file, clock=clock, hold=hold, actor=actor, progress=report)
            run(wake_imported(resources))
        except BaseException:
            note("The import is not finished. Run the same command again; nothing will be repeated.")
            raise
        if call.as_json:
            print_json(asdict(written))
        else:
            print_charges(file)
            _print_summary(written, clock, hold=hold)


def _print_summary(written: "ImportTotals", clock: str | None, *, hold: bool) -> None:
    done = f"Imported {counted(written.subscriptions, 'subscription')} and {counted(written.accounts, 'account')}."
    say(done, style="good")
    if written.already_there:
        say(f"An earlier run had imported {written.already_there:,} of the file's subscriptions.")
    if written.overdue:
        say(f"Overdue, with dunning taken up where it stood: {written.overdue:,}.")
    if hold and written.subscriptions:
        release = f"duebook import --release{f' --clock {clock}' if clock else ''}"
        say(f"Nothing is billed while they are held. Once the old system has stopped, run `{release}`.", style="warn")
    elif written.subscriptions:
        say("`duebook forecast` shows what will be charged.")


def _release(clock: str | None, actor: str | None, *, allow_past: bool, as_json: bool) -> None:
    from backoffice.importing.releasing import due_while_held, release_imported
    from backoffice.importing.writing import clock_time

    run(open_client())
    with open_resources() as resources:
        clock_time(resources, clock)
        due = 0
        for name in () if allow_past else due_while_held(resources, clock):
            note(f"Subscription {name} came due while it was held.")
            due += 1
        if due:
            raise Refused(
                Code.ON_HOLD,
                f"Nothing was released, for {counted(due, 'subscription')} would be billed at once. "
                "Make sure that the old system has not billed the same periods, and pass --allow-past.",
            )
        with stage_progress() as report:
            released = release_imported(resources, clock=clock, actor=actor, progress=report)
        run(wake_imported(resources))
    print_result(as_json, {"released": released}, f"Released {counted(released, 'account')}.", style="good")


async def wake_imported(resources: "Resources") -> None:
    from activities.waking import PAGE, wake_changed
    from backoffice.importing.writing import IMPORT
    from models.recovery import count_wakeups

    temporal, woken = (await open_client()).temporal, 0
    with stage_progress(count_wakeups(resources.db, woken_by=IMPORT)) as report:
        while await wake_changed(temporal, resources, IMPORT):
            report("starting workflows", woken := woken + PAGE)
