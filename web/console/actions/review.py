"""What a command would do, and the expectations that hold it to that."""

from dataclasses import dataclass

from adapters import formats
from backoffice.authorising import authorised
from backoffice.explain.sentences import sentence
from billing.commands.expectations import OF_SUBSCRIPTION, SUMS, values_of
from billing.commands.preview import dry_run
from duebook.commands import Command
from duebook.events import EventType
from duebook.money import Money
from duebook.state import Preview
from web.console.actions.form import Form
from web.console.request import StaffRequest
from web.portal.theme import due

MOST_EFFECTS = 12
_SHOWN_ELSEWHERE = (EventType.PAYMENT_SUCCEEDED, EventType.COMMAND_ACCEPTED)


@dataclass(frozen=True)
class Review:
    command: Command
    """As it is to be sent, with its key and its expectations."""
    preview: Preview
    effects: list[str]
    """What the timeline will say."""
    undecided: bool
    """Whether a purchase of the account's is still undecided."""

    @property
    def charged(self) -> Money:
        charges = self.preview.charged_now
        return Money.total(map(due, charges), charges[0].currency)


def review(staff: StaffRequest, form: Form, command: Command) -> Review:
    """Raises `Refused` as the command would. It is `stale` if the same command has been accepted since the form opened.

    The values are read first and checked by the dry run, so the preview is of the books that they describe.
    """
    subject = form.subject
    names = ["methods", "undecided", *(OF_SUBSCRIPTION if subject.subscription else ())]
    names += [f"invoice:{number}"] if (number := getattr(command, "invoice", None)) else []
    seen = values_of(subject.tx, subject.account, subject.subscription, names)
    expect = seen | {f"sent:{command.do}:{form.since}": ""}
    held = command.model_copy(update={"expect": expect})
    subject.tx.session.rollback()  # It gives its connection back, since the dry run needs one.
    tried = dry_run(staff.resources, authorised(staff.resources, staff.caller, held))
    effects = [f"An invoice of {formats.money(total)} was issued." for total in tried.issued]
    effects += [sentence(event) for event in tried.events if event.type not in _SHOWN_ELSEWHERE]
    if effects[MOST_EFFECTS:]:
        effects[MOST_EFFECTS:] = [f"And {len(effects) - MOST_EFFECTS:,} more."]
    final = command.model_copy(update={"expect": expect | {SUMS: tried.sums}})
    return Review(final, tried.preview, effects, bool(seen["undecided"]))
