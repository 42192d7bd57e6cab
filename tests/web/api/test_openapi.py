"""Schemathesis makes requests from our own OpenAPI document, and checks the answers against it."""

import asyncio
from collections import Counter

import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import (
    content_type_conformance,
    response_schema_conformance,
    status_code_conformance,
)

from tests.web.api.calling import KEY

EXAMPLES = 6
CHECKS = [not_a_server_error, status_code_conformance, content_type_conformance, response_schema_conformance]
KNOWN = {"account": "acme", "subscription": "acme", "number": "INV-000001", "invoice": "INV-000001"}


def try_operation(operation, url, statuses):
    @settings(max_examples=EXAMPLES, phases=[Phase.generate], suppress_health_check=list(HealthCheck))
    @given(st.one_of([operation.as_strategy(generation_mode=mode) for mode in schemathesis.GenerationMode]))
    def attempt(case):
        # Most requests name what exists, since a made-up id gets no further than `not_found`.
        for fields in (case.path_parameters, case.body) if statuses.total() % 4 else ():
            if isinstance(fields, dict):
                fields.update({name: KNOWN[name] for name in KNOWN.keys() & fields.keys()})
        response = case.call_and_validate(url, headers={"Authorization": f"Bearer {KEY}"}, checks=CHECKS, timeout=90)
        statuses[response.status_code] += 1

    attempt()


async def test_no_request_gets_a_500_or_an_answer_that_is_not_described(story, api):
    await story.subscribe()
    schema = schemathesis.openapi.from_dict((await api.get("/openapi.json")).json())
    schema.validate()
    operations = [each.ok() for each in schema.get_all_operations()]
    last = ("cancel", "hold", "release", "delete_account")
    statuses = Counter()
    for operation in sorted(operations, key=lambda each: (each.path.endswith(last), each.path.endswith(last[-1]))):
        await asyncio.to_thread(try_operation, operation, str(api.base_url), statuses)
    assert statuses[200] > len(operations) and statuses[422] > len(operations) / 2, statuses
    # A valid `record_reversal` is meant to call for a person.
    assert [event for event in story.events("attention.needed") if event["reason"] != "reversal"] == []
