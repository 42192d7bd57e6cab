"""The held import and the cut-over of a whole Stripe account, one customer at a time."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence

from sqlalchemy.exc import IntegrityError

from adapters.gateways.stripe.billing_api import StripeBilling, StripeRefusal
from backoffice.importing.stripe.conversion import Conversion
from backoffice.importing.stripe.cutover import ALREADY_MOVED, CutoverRun, Outcome
from backoffice.importing.stripe.findings import Finding, Inexpressible
from backoffice.importing.stripe.held_copy import copy_customer
from backoffice.importing.writing import importing
from billing.resources import Resources
from duebook.errors import BadInput, Code, Refused, Unavailable
from models.cutovers import Cutover, cutovers_finished

MOST_FAILURES = 3
"""Customers in a row about which Stripe gives no answer, after which a run stops."""


def import_held(resources: Resources, conversions: Iterable[Conversion], actor: str | None) -> Iterator[Conversion]:
    """Each customer once its copy is made or updated, or with the findings that prevent that."""
    resources.keep_layout()
    for conversion in conversions:
        if not conversion.blocked:
            _copy(resources, conversion, actor)
        yield conversion


def _copy(resources: Resources, conversion: Conversion, actor: str | None) -> None:
    customer = conversion.customer
    try:
        with importing(resources, actor) as tx:
            tx.find_account(customer)
            cutover = tx.find(Cutover, customer)
            if cutover and cutover.finished_at:
                conversion.add("stays", customer, ALREADY_MOVED)
            elif cutover and cutover.checkpoint:
                conversion.add("later", customer, "Its cut-over has begun. Run that again to finish it.")
            else:
                copy_customer(tx, conversion)
    except IntegrityError:
        conversion.add("later", customer, "Another run was importing it at the same moment.")
    except (Inexpressible, Refused) as why:
        if isinstance(why, Refused) and why.code is Code.ON_HOLD:
            raise
        conversion.add("stays", customer, str(why))


def customers_to_move(resources: Resources, stripe: StripeBilling, only: Sequence[str]) -> list[str]:
    """Those that Stripe bills, and those whose copy is still held."""
    with resources.db.read() as session:
        finished = cutovers_finished(session)
    if not finished:
        raise BadInput("Nothing has been imported from Stripe; run `duebook import --from stripe` first.")
    return list(dict.fromkeys(only)) or sorted(stripe.subscribers() | {name for name in finished if not finished[name]})


def cut_over(run: CutoverRun, customers: Iterable[str]) -> Iterator[Outcome]:
    """A customer that another run was working on comes up once more at the end, in case that run has died."""
    run.resources.keep_layout()
    waiting, failures = deque((name, True) for name in customers), 0
    while waiting:
        customer, first_try = waiting.popleft()
        try:
            outcome, failures = run.move(customer), 0
        except Unavailable as error:
            failures += not isinstance(error, StripeRefusal)
            if failures == MOST_FAILURES:
                raise
            reason = f"{error} Its cut-over may have begun, so run this again."
            outcome = Outcome(customer, "later", findings=(Finding("later", customer, reason, customer),))
        if outcome.state == "busy" and first_try:
            waiting.append((customer, False))
        else:
            yield outcome
