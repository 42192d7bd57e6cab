"""The activity for each kind of step. Histories hold these functions' names, so the names never change.

Each may run twice. It reads the books again under the account's lock, and does nothing if its step is no longer due.
"""

from collections.abc import Callable

import structlog
from temporalio import activity

from activities.interceptor import Declined, current_resources
from activities.retries import step_or_stop
from billing.accounts import methods
from billing.fees import charging
from billing.invoices import autopay
from billing.payments import charge as payments
from billing.resources import Resources
from billing.scheduling import steps
from billing.scheduling.steps import on_account, on_subscription
from billing.subscriptions import dunning, ending, renewals, trials
from billing.transaction import InvariantViolation
from models.invoices import Invoice
from models.payloads import Snapshot, StepInput
from rules.steps import Step, StepKind

StepFunction = Callable[[Resources, StepInput], Snapshot]
StepActivity = Callable[[StepInput], Snapshot]
_FUNCTIONS: dict[StepKind, StepFunction] = {}
log = structlog.get_logger()


def function_for(step: Step) -> StepFunction:
    """The last round before a deadline is started by the same function as a retry."""
    return _FUNCTIONS[StepKind.RETRY if step.round_first else step.kind]


def runs(*kinds: StepKind, logged: bool = True) -> Callable[[StepFunction], StepActivity]:
    """Declare the activity for steps of these kinds. An error that would recur stops its workflow, for a person."""

    def declare(function: StepFunction) -> StepActivity:
        _FUNCTIONS.update(dict.fromkeys(kinds, function))

        def own_step(params: StepInput) -> Snapshot:
            if function_for(params.step) is not function:
                raise InvariantViolation(f"The activity {function.__name__} was given the step {params.step.kind}.")
            return function(current_resources(), params)

        @activity.defn(name=function.__name__, no_thread_cancel_exception=True)
        def run(params: StepInput) -> Snapshot:
            snapshot = step_or_stop(current_resources(), params, lambda: own_step(params))
            if logged:
                log.info(function.__name__, step=params.step.label)
            if params.fail_on_decline and (declines := [each for each in snapshot.timeline or () if each.declined]):
                raise Declined(declines[0].label, snapshot)
            return snapshot

        return run

    return declare


@runs(StepKind.ADVANCE_NOTICE, StepKind.TRIAL_NOTICE)
def announce_renewal(resources: Resources, params: StepInput) -> Snapshot:
    return on_subscription(resources, params, renewals.announce_renewal)


@runs(StepKind.RENEW)
def issue_invoice(resources: Resources, params: StepInput) -> Snapshot:
    return on_subscription(resources, params, renewals.renew)


@runs(StepKind.END_TRIAL)
def end_trial(resources: Resources, params: StepInput) -> Snapshot:
    return on_subscription(resources, params, trials.end_trial)


@runs(StepKind.BILL_USAGE)
def bill_usage(resources: Resources, params: StepInput) -> Snapshot:
    return on_subscription(resources, params, renewals.bill_usage)


@runs(StepKind.PAUSE, StepKind.CANCEL)
def close_period(resources: Resources, params: StepInput) -> Snapshot:
    return on_subscription(resources, params, ending.close_period)


@runs(StepKind.RETRY, StepKind.AUTO_PAY)
def start_round(resources: Resources, params: StepInput) -> Snapshot:
    if params.step.kind is StepKind.AUTO_PAY:
        return on_account(resources, params, lambda tx, account: autopay.run_auto_pay(tx, account, str(params.step.of)))
    return on_subscription(resources, params, dunning.retry_renewal)


@runs(StepKind.FALL_DUE)
def mark_overdue(resources: Resources, params: StepInput) -> Snapshot:
    return on_account(resources, params, lambda tx, _: dunning.fall_due(tx, tx.row(Invoice, params.step.of)))


@runs(StepKind.REMIND)
def send_reminder(resources: Resources, params: StepInput) -> Snapshot:
    return on_subscription(resources, params, dunning.remind)


@runs(StepKind.SUSPEND)
def suspend(resources: Resources, params: StepInput) -> Snapshot:
    return on_subscription(resources, params, dunning.suspend)


@runs(StepKind.FINAL_WARNING)
def give_final_warning(resources: Resources, params: StepInput) -> Snapshot:
    return on_subscription(resources, params, dunning.give_final_warning)


@runs(StepKind.SUSPEND_PERMANENTLY)
def suspend_permanently(resources: Resources, params: StepInput) -> Snapshot:
    return on_subscription(resources, params, dunning.suspend_permanently)


@runs(StepKind.CARD_EXPIRY)
def warn_of_expiry(resources: Resources, params: StepInput) -> Snapshot:
    return on_account(resources, params, methods.warn_of_expiry)


@runs(StepKind.FEE_INVOICE)
def issue_fee_invoice(resources: Resources, params: StepInput) -> Snapshot:
    return on_account(resources, params, charging.issue_fee_invoices)


@runs(StepKind.REMOVE_METHODS)
def remove_methods(resources: Resources, params: StepInput) -> Snapshot:
    return on_account(resources, params, methods.remove_all_methods)


# Each of these makes one call to a gateway, and logs that call itself.


@runs(StepKind.CHARGE, logged=False)
def charge(resources: Resources, params: StepInput) -> Snapshot:
    return payments.charge_or_refund(resources, params)


@runs(StepKind.REFUND, logged=False)
def refund(resources: Resources, params: StepInput) -> Snapshot:
    return payments.charge_or_refund(resources, params)


@runs(StepKind.ASK, logged=False)
def ask_gateway(resources: Resources, params: StepInput) -> Snapshot:
    return payments.charge_or_refund(resources, params)


@runs(StepKind.WATCH, logged=False)
def look_for_late_money(resources: Resources, params: StepInput) -> Snapshot:
    return payments.look_for_late_money(resources, params)


@runs(StepKind.DETACH, logged=False)
def detach_method(resources: Resources, params: StepInput) -> Snapshot:
    return steps.detach(resources, params)
