"""TLS in front of a test's own Temporal server, as Temporal Cloud or a cluster has it."""

import asyncio
import ssl
from contextlib import asynccontextmanager, suppress

from runtime.processes import LOOPBACK

NAME = "temporal.test"


@asynccontextmanager
async def tls_proxy(authority, target):
    """Asks for a client certificate. Gives its address, and all that clients have sent through it."""
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert(NAME).configure_cert(context)
    authority.configure_trust(context)
    context.verify_mode = ssl.CERT_REQUIRED
    context.set_alpn_protocols(["h2"])
    sent, writers = bytearray(), []

    async def pump(reader, writer, record):
        writers.append(writer)
        with suppress(OSError):
            while chunk := await reader.read(65_536):
                record += chunk
                writer.write(chunk)
        writer.close()

    async def join(reader, writer):
        inner_reader, inner_writer = await asyncio.open_connection(*target.split(":"))
        await asyncio.gather(pump(reader, inner_writer, sent), pump(inner_reader, writer, bytearray()))

    async with await asyncio.start_server(join, LOOPBACK, 0, ssl=context) as server:
        try:
            yield f"{LOOPBACK}:{server.sockets[0].getsockname()[1]}", sent
        finally:
            for writer in writers:
                with suppress(AttributeError):  # Python 3.11.2 raises it for a TLS transport that has closed.
                    writer.transport.abort()
