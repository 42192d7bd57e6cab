"""Waiting for something to come about, without blocking the loop that the worker shares with the test."""

import asyncio
from inspect import iscoroutinefunction


async def eventually(condition, seconds=45):
    """Gives the first true value. A plain function runs in a thread, since it may wait on the books."""
    async with asyncio.timeout(seconds):
        while not (found := await (condition() if iscoroutinefunction(condition) else asyncio.to_thread(condition))):
            await asyncio.sleep(0.05)
    return found
