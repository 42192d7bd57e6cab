"""Sending, reading and repricing usage, through the command."""

import asyncio
import json
from pathlib import Path

from tests.cli.test_send import lines

METERED = """
meters.calls.name = "API calls"
meters.bytes.name = "Bytes"

[plans.pro]
name = "Pro"
monthly = { USD = "49.00" }
usage.calls = { USD = { included = 1000, each = "0.01" } }
"""


def event(name, **fields):
    return {"do": "record_usage", "subscription": "acme", "id": str(name), "meter": "calls", **fields}


async def test_a_file_of_events_goes_in_batches_in_order_with_its_other_commands(duebook, temporal):
    Path("billing.toml").write_text(METERED, encoding="utf-8")
    await duebook("policy use billing.toml --reason Launch")
    buy = {"account": "acme", "email": "ada@acme.test", "method": {"id": "visa", "token": "ok"}, "clock": "t"}
    text = lines(
        event("early"),
        {"do": "subscribe", "subscription": "acme", "plan": "pro", **buy},
        *map(event, range(1200)),
        {"do": "void_usage", "subscription": "acme", "id": "1199", "reason": "A test call"},
        event("bad", quantity=-1),
        event(0, quantity=2),
        json.dumps(event("long", meter="bytes", quantity="N")).replace('"N"', "123456789012.123456"),
    )
    Path("u.jsonl").write_text(text, encoding="utf-8")
    results = (await duebook("send u.jsonl --json", 2)).records
    assert [each["line"] for each in results] == list(range(1, 1207))
    refused = {each["line"]: each["code"] for each in results if each["outcome"] != "done"}
    assert refused == {1: "not_found", 1204: "invalid", 1205: "key_conflict"}
    assert (await temporal.count_workflows("WorkflowType IN ('Usage', 'Record')")).count <= 4

    month = [
        "Usage, 10 Jan 2027 – 10 Feb 2027 (before discount and added tax)",
        "Meter Name Used Included Cost so far",
        "calls API calls 1,199 1,000 $1.99",
        "bytes Bytes 123,456,789,012.123456 $0.00",
    ]
    assert (await duebook("usage acme")).words == month
    assert set(month) <= set((await duebook("show acme")).words)
    assert (await duebook("usage nobody", 1)).err == "There is no subscription nobody.\n"
    assert (await duebook("events --type usage.voided")).words[-1].endswith("event 1199 taken back: 1 on meter calls")

    sending = await duebook.process("send - --json")
    async with asyncio.timeout(120):
        sending.stdin.write(lines(event("alone")).encode())
        assert json.loads(await sending.stdout.readline())["outcome"] == "done"
        sending.stdin.close()
        assert await sending.wait() == 0

    Path("rise.toml").write_text(METERED.replace("0.01", "0.02"), encoding="utf-8")
    rise = "pro API calls, each month USD 1,000 included, then 0.01 each 1,000 included, then 0.02 each 1"
    assert rise in (await duebook("reprice --all --preview --proposed rise.toml")).words
    agreed = await duebook("set-price acme --meter calls --price 0.005 --reason Deal")
    assert agreed.words[1] == "From the next renewal, each month's price for meter calls is 0.005 each (USD)."
