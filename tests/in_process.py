"""Billing without Temporal: a plain loop runs the real activities, so thousands of commands are quick."""

from uuid import uuid4

from sqlmodel import col, select

from activities.messages import record_name
from activities.steps import function_for
from backoffice.reports import read_forecast
from billing.commands.execute import execute_command
from billing.notices.emails import prepare_email
from billing.notices.outbox import send_notices
from billing.scheduling import steps
from billing.transaction import writing
from duebook.addresses import Workflow
from duebook.errors import Refused
from models.feed import events_after
from models.outbox import Notice
from models.payloads import ActivityInput, CommandInput, Message, Refusal, StepInput
from models.timing import Wakeup
from runtime.clocks import TestClock, create_clock

MOST_STEPS = 200
"""At one instant. More means that a workflow would spin."""


def run_step(resources, params):
    return function_for(params.step)(resources, params)


class InProcess:
    def __init__(self, resources, start):
        create_clock(resources, resources.rehearsal, start)
        self.resources, self.clock = resources, TestClock(resources, None, resources.rehearsal)
        self.emails = []

    def send(self, do, /, **fields):
        """Its answer or its refusal."""
        workflow, sending = Workflow.named_in(do, fields), uuid4().hex
        name = record_name(fields, sending) if workflow.kind == "record" else workflow.id
        params = CommandInput(workflow=name, message=Message(id=sending, name=do, payload=fields))
        for _ in range(MOST_STEPS):
            snapshot = execute_command(self.resources, params, patient=False)
            self._run_due_steps(name, snapshot)
            if snapshot.reply:
                self.advance(self.clock.now)
                return snapshot.reply
        raise AssertionError(f"{do} gets no answer")

    def advance(self, to):
        for _ in range(100 * MOST_STEPS):
            self.send_mail()
            due = select(Wakeup).where(col(Wakeup.next_at) <= to).order_by(Wakeup.next_at, Wakeup.workflow)
            if not (wakeups := self.rows(due.limit(1))):
                self.clock.jump(to)
                return
            self.clock.jump(wakeups[0].next_at)
            self.tick(wakeups[0].workflow)
        raise AssertionError(f"{wakeups[0].workflow} makes no progress")

    def tick(self, workflow):
        self._run_due_steps(workflow, steps.load(self.resources, ActivityInput(workflow=workflow)))

    def _run_due_steps(self, workflow, snapshot):
        for _ in range(MOST_STEPS):
            if not (step := snapshot.due):
                return
            snapshot = run_step(self.resources, StepInput(workflow=workflow, step=step))
        raise AssertionError(f"{workflow} spins on {step.kind}")

    def send_mail(self):
        """Only works out what each mail would say, into `emails`. That takes no PDF."""
        with writing(self.resources, "outbox", "send_notices") as tx:
            for notice in tx.session.exec(select(Notice).where(col(Notice.try_at).is_not(None))).all():
                notice.try_at = None
                if envelope := prepare_email(tx, notice):
                    self.emails.append(envelope.email)

    def rows(self, query):
        with self.resources.db.read() as session:
            return session.exec(query).all()

    def events(self):
        with self.resources.db.read() as session:
            return [event.payload() for event in events_after(session)]


class InProcessWithMail(InProcess):
    def send_mail(self):
        """Through the real outbox and transport."""
        send_notices(self.resources, None)


class InProcessClient:
    """What a rehearsal, its clock and the portal need of `duebook.Client`."""

    def __init__(self, billing):
        self.billing = billing

    async def send(self, command):
        return await self.deliver(Workflow.of(command), command.do, command.payload())

    async def deliver(self, workflow, name, payload):
        reply = self.billing.send(name, **payload)
        if isinstance(reply, Refusal):
            raise Refused(reply.code, reply.message)
        return reply

    async def forecast(self, subscription):
        return read_forecast(self.billing.resources, Workflow("subscription", subscription))

    async def tick(self, workflow):
        self.billing.tick(workflow.id)
        self.billing.send_mail()
