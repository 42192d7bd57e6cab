"""The least that `POST /v1/usage` could do: one insert of its JSON, on the same framework, server and driver."""

import asyncio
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
    SELECT subscription, id, 1, meter, quantity, date_part('epoch', used_at), value, :now, :now, 0, false
    FROM json_to_recordset(:events)
        r (subscription text, id text, meter text, quantity numeric, used_at timestamptz, value text)
    ON CONFLICT DO NOTHING""")


async def main() -> None:
    app, engine = FastAPI(), create_engine(Database(Settings().books_url).url)

    def store(events: object) -> int:
        with engine.begin() as database:
            return database.execute(_INSERT, {"events": to_json(events).decode(), "now": int(time.time())}).rowcount

    @app.post("/v1/usage")
    async def record(request: Request) -> dict[str, int]:
        return {"accepted": await run_in_threadpool(store, json.loads(await request.body())["events"])}

    with listen("127.0.0.1", 0) as listener:
        async with running_app(app, listener, grace_seconds=1):
            print(f"http://127.0.0.1:{listener.getsockname()[1]}", flush=True)
            await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(main())
