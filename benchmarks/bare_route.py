"""The least that `POST /v1/usage` could do: one insert of its JSON, on the same framework, server and driver."""

import asyncio
import gc
import json
import time

from fastapi import FastAPI, Request
from pydantic_core import to_json
from sqlalchemy import create_engine, text
from starlette.concurrency import run_in_threadpool

from adapters.settings import Settings
from models.database import Database
from runtime.http_server import listen, running_app

_INSERT = text("""
    INSERT INTO usage_events
        (subscription, id, generation, meter, quantity, used_at, value, received_at, arrival, closings, voided)
    SELECT subscription, id, 1, meter, CAST(quantity AS numeric), date_part('epoch', CAST(used_at AS timestamptz)),
        NULL, :now, :now, 0, false
    FROM ROWS FROM (
        json_array_elements_text(:subscription), json_array_elements_text(:id), json_array_elements_text(:meter),
        json_array_elements_text(:quantity), json_array_elements_text(:used_at)
    ) r (subscription, id, meter, quantity, used_at)
    ON CONFLICT DO NOTHING""")


async def main() -> None:
    app, engine = FastAPI(), create_engine(Database(Settings().books_url).url)

    def store(events: list[dict[str, object]]) -> int:
        lists = {name: to_json([event[name] for event in events]).decode() for name in events[0]}
        with engine.begin() as database:
            return database.execute(_INSERT, lists | {"now": int(time.time())}).rowcount

    @app.post("/v1/usage")
    async def record(request: Request) -> dict[str, int]:
        return {"accepted": await run_in_threadpool(store, json.loads(await request.body())["events"])}

    with listen("127.0.0.1", 0) as listener:
        async with running_app(app, listener, grace_seconds=1):
            print(f"http://127.0.0.1:{listener.getsockname()[1]}", flush=True)
            await asyncio.Event().wait()


if __name__ == "__main__":
    gc.set_threshold(20_000, 5, 5)  # As the `duebook` command does.
    gc.freeze()
    asyncio.run(main())
