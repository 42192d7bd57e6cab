"""`duebook import --from stripe`: the proposal, the rehearsal, the held import and the cut-over."""

import textwrap
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta

import tomli_w
import typer

from adapters.files.toml import read_toml
from adapters.gateways.registry import built_in_limits
from adapters.gateways.settings import StripeSettings
from adapters.gateways.stripe.billing_api import StripeBilling
from adapters.gateways.stripe.billing_objects import CustomerBilling
from adapters.policy_file import load_policy
from backoffice.importing.stripe.catalog import Proposal
from backoffice.importing.stripe.conversion import Conversion, convert
from backoffice.importing.stripe.cutover import MARGIN, CutoverRun, Outcome
from backoffice.importing.stripe.findings import Finding, Kind
from backoffice.importing.stripe.moving import customers_to_move, cut_over, import_held
from backoffice.importing.stripe.prices import Renamed, is_id
from billing.policies import record_gateways
from billing.resources import Resources
from billing.transaction import real_now
from cli.connections import log_quietly, open_client, open_resources, open_settings, run, stopping_cleanly
from cli.importing import stage_progress, wake_imported
from cli.output import counted, note, print_json, print_result, print_table, say
from duebook.errors import BadInput
from rules.policy import Policy, overlay
from runtime.stripe_rehearsal import Comparison, compare_with_stripe

_HEADINGS: dict[Kind, str] = {
    "stays": "These cannot be moved, so their customers stay at Stripe with all their subscriptions:",
    "later": "These keep their customers at Stripe for now:",
    "note": "These do not come over exactly as they are:",
}
_STATES = {
    "moved_before": "Had moved already",
    "ended": "Had ended at Stripe",
    "stays": "Staying at Stripe",
    "later": "Left for later",
    "busy": "Being moved by another run",
    "halfway": "Cancelled at Stripe and still held here, so billed by neither until they finish",
}


@dataclass(frozen=True)
class StripeImport:
    """The flags that its four steps share."""

    maps: Sequence[str]
    customers: Sequence[str]
    actor: str | None
    as_json: bool

    def __post_init__(self) -> None:
        if not all(old and is_id(new) for old, new in self.renamed.items()):
            raise BadInput("--map: expected a product or meter at Stripe and its id here, as in prod_Q1x=editor.")
        if not all(map(is_id, self.customers)):
            raise BadInput("--customer: expected a customer's id at Stripe, such as cus_Q1x.")

    @property
    def renamed(self) -> Renamed:
        return {old: new for old, _, new in (each.rpartition("=") for each in self.maps)}

    def run(self, *, dry_run: bool, rehearse: bool, hold: bool, cut_over: bool, margin: int | None) -> None:
        if dry_run + rehearse + hold + cut_over > 1:
            raise BadInput("--dry-run, --rehearse, --hold and --cut-over are separate steps; give one of them.")
        if margin and not cut_over:
            raise BadInput("--margin is for --cut-over.")
        if cut_over:
            self._cut_over(timedelta(hours=margin) if margin else MARGIN)
        else:
            (self._propose if dry_run else self._rehearse if rehearse else self._hold)()

    def _propose(self) -> None:
        """Only the file goes to standard output, so that it can be redirected."""
        config = open_settings().config
        own = read_toml(config) if config else {}
        proposal = Proposal(_for_stripe(load_policy(config)), self.renamed)
        with _stripe() as stripe:
            customers = self._read(stripe)
            subscriptions = [each for customer in customers for each in customer.subscriptions]
            proposal.add_prices([*stripe.prices(), *(item.price for each in subscriptions for item in each.items)])
            proposal.add_coupons(stripe.coupons(), stripe.promotion_codes())
        proposal.add_taxes(subscriptions)
        tables = proposal.finished()
        conversions = self._convert(customers, _for_stripe(load_policy(changes=overlay(tables, own))))
        if self.as_json:
            print_json({"kind": "proposal", "toml": tomli_w.dumps(tables)})
        else:
            print(tomli_w.dumps(tables), end="")
        self._print_findings([*proposal.notes, *_findings(conversions)], note)
        totals = _totals(conversions)
        if self.as_json:
            print_json(totals)
        else:
            note(f"{_in_words(totals)} can move{_left(conversions)}. Nothing was imported.")

    def _rehearse(self) -> None:
        log_quietly(settings := open_settings())
        policy = _for_stripe(load_policy(settings.config))
        with _stripe() as stripe:
            conversions = self._convert(self._read(stripe), policy)
            with stage_progress(sum(len(each.rows) for each in conversions)) as report, stopping_cleanly():
                compared = list(compare_with_stripe(stripe, conversions, policy, real_now(), report))
        self._print_findings(_findings(conversions))
        differing = [each for each in compared if each.difference]
        if self.as_json:
            for each in compared:
                sums = {name: getattr(each, name) and getattr(each, name)._asdict() for name in ("duebook", "stripe")}
                print_json({"kind": "comparison", **each._asdict(), **sums})
        elif differing:
            say("These next invoices differ from Stripe's previews:", style="bold")
            headers = ("Subscription", "Currency", "Duebook", "Stripe", "Difference")
            print_table(headers, map(_comparison_cells, differing), right=["Duebook", "Stripe"], indent=2)
        same = f"{len(compared) - len(differing):,} of {counted(len(compared), 'next invoice')} equal Stripe's previews"
        totals = _totals(conversions) | {"different": len(differing)}
        print_result(self.as_json, totals, f"{same}{_left(conversions)}. Nothing was changed.")
        if differing:
            raise typer.Exit(1)

    def _hold(self) -> None:
        with _stripe() as stripe, _books(create=True) as resources:
            converted = self._convert(self._read(stripe), resources.policy)
            conversions = []
            with _resumable("import"), stage_progress(len(converted)) as report:
                for each in import_held(resources, converted, self.actor):
                    conversions.append(each)
                    report("writing", len(conversions))
                run(wake_imported(resources))
        self._print_findings(_findings(conversions))
        totals = _totals(conversions)
        print_result(
            self.as_json, totals, f"{_in_words(totals)} are copied and held{_left(conversions)}.", style="good"
        )
        if not self.as_json:
            say("Stripe goes on billing them until you run this with --cut-over.", style="warn")

    def _cut_over(self, margin: timedelta) -> None:
        outcomes: list[Outcome] = []
        with _stripe() as stripe, _books() as resources:
            customers = customers_to_move(resources, stripe, self.customers)
            cutover = CutoverRun(resources, stripe, self.renamed, margin, self.actor)
            try:
                with _resumable("cut-over"), stage_progress(len(customers)) as report:
                    for each in cut_over(cutover, customers):
                        outcomes.append(each)
                        report("moving", len(outcomes))
                        if self.as_json:
                            print_json({"kind": "outcome", **each._asdict(), "findings": None})
                            self._print_findings(each.findings)
                    run(wake_imported(resources))
            finally:
                if not self.as_json:
                    self._print_findings(finding for each in outcomes for finding in each.findings)
        self._print_outcomes(outcomes)
        if any(each.state not in ("moved", "moved_before", "ended") for each in outcomes):
            raise typer.Exit(1)

    def _read(self, stripe: StripeBilling) -> list[CustomerBilling]:
        now, found = real_now(), []
        named = (stripe.customer(name, now) for name in dict.fromkeys(self.customers))
        with stage_progress() as report:
            for billing in named if self.customers else stripe.customers(now):
                found.append(billing.but(subscriptions=tuple(each for each in billing.subscriptions if not each.moved)))
                report("reading customers", len(found))
        return [each for each in found if each.subscriptions or each.future_schedules]

    def _convert(self, customers: Iterable[CustomerBilling], policy: Policy) -> list[Conversion]:
        return [convert(each, policy, self.renamed, real_now()) for each in customers]

    def _print_findings(self, findings: Iterable[Finding], write: Callable[[str], None] = say) -> None:
        """Every id, under its reason."""
        grouped: dict[Kind, dict[str, list[str]]] = {kind: defaultdict(list) for kind in _HEADINGS}
        for each in findings:
            if self.as_json:
                print_json(each._asdict())
            else:
                grouped[each.kind][each.reason].append(each.of)
        for kind, reasons in grouped.items():
            if reasons:
                write(_HEADINGS[kind])
            for reason, names in sorted(reasons.items()):
                write(f"  {reason}")
                for line in textwrap.wrap(" ".join(names), 100, break_long_words=False, break_on_hyphens=False):
                    write(f"    {line}")

    def _print_outcomes(self, outcomes: Sequence[Outcome]) -> None:
        states = Counter(each.state for each in outcomes)
        moved = sum(each.subscriptions for each in outcomes if each.state == "moved")
        done = f"Moved {counted(moved, 'subscription')} of {counted(states['moved'], 'customer')}."
        print_result(
            self.as_json, {"kind": "totals", "subscriptions": moved, "customers": dict(states)}, done, style="good"
        )
        for state, label in _STATES.items() if not self.as_json else ():
            if names := [each.customer for each in outcomes if each.state == state]:
                listed = f" ({', '.join(names)})" if state == "halfway" else ""
                say(f"{label}: {counted(len(names), 'customer')}{listed}.", style="bad" if listed else "")


def _stripe() -> StripeBilling:
    return StripeBilling(StripeSettings.read())


@contextmanager
def _books(*, create: bool = False) -> Iterator[Resources]:
    run(open_client())  # Before anything is written: without Temporal, nothing would ever bill it.
    with open_resources(create=create) as resources:
        record_gateways(resources)
        yield resources


@contextmanager
def _resumable(step: str) -> Iterator[None]:
    try:
        with stopping_cleanly():
            yield
    except BaseException:
        note(f"The {step} is not finished. Run the same command again; nothing will be repeated.")
        raise


def _for_stripe(policy: Policy) -> Policy:
    return policy.within(built_in_limits({"stripe"}))


def _findings(conversions: Iterable[Conversion]) -> Iterator[Finding]:
    return (finding for each in conversions for finding in each.findings)


def _totals(conversions: Sequence[Conversion]) -> dict[str, str | int]:
    movable = [each for each in conversions if not each.blocked]
    subscriptions, left = sum(len(each.rows) for each in movable), len(conversions) - len(movable)
    return {"kind": "totals", "subscriptions": subscriptions, "customers": len(movable), "customers_left": left}


def _in_words(totals: dict[str, str | int]) -> str:
    return f"{counted(int(totals['subscriptions']), 'subscription')} of {counted(int(totals['customers']), 'customer')}"


def _left(conversions: Sequence[Conversion]) -> str:
    left = sum(each.blocked for each in conversions)
    return f", and {counted(left, 'customer')} would stay at Stripe" if left else ""


def _comparison_cells(compared: Comparison) -> tuple[object, ...]:
    totals = (f"{sums.total:f}" if sums else "none" for sums in (compared.duebook, compared.stripe))
    return compared.subscription, compared.currency, *totals, compared.difference
