"""The limits of the HTTP port, over real sockets and on the hub's own event loop."""

import asyncio
import socket
import ssl
from contextlib import AsyncExitStack, asynccontextmanager, suppress

import httpx
import psutil
import pytest
import uvloop
from starlette.responses import Response

from dimsehub.platform.runtime.http import serving
from dimsehub.platform.runtime.http_connections import PortLimits
from tests.support.certificates import Certificate

LARGE = 30_000_000  # more than the buffers of a socket hold
NEVER = 3600


class Server:
    """A server whose route /wait responds only after `release` is set."""

    def __init__(self, stack, tls):
        self.stack, self.tls = stack, tls
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.address = self.listener.getsockname()
        self.started, self.release = asyncio.Queue(), asyncio.Event()

    async def app(self, scope, receive, send):
        self.started.put_nowait(scope["path"])
        if scope["path"] == "/wait":
            await self.release.wait()
        if scope["path"] == "/endless":
            await send({"type": "http.response.start", "status": 200})
            while not self.release.is_set():
                await send({"type": "http.response.body", "body": bytes(LARGE), "more_body": True})
                await asyncio.sleep(0.01)
            await send({"type": "http.response.body"})
            return
        await Response(bytes(LARGE if scope["path"] == "/large" else 2))(scope, receive, send)

    async def connect(self, source="127.0.0.1", tls=None):
        reader, writer = await asyncio.open_connection(
            *self.address, local_addr=(source, 0), ssl=tls
        )
        self.stack.callback(lambda: writer.transport.abort())  # It also keeps the writer alive.
        return reader, writer

    async def begin(self, path):
        """Send a request, and wait until the application has received it."""
        reader, writer = await self.connect(tls=self.tls)
        writer.write(f"GET {path} HTTP/1.1\r\nHost: hub\r\n\r\n".encode())
        assert await self.started.get() == path
        return reader

    async def get(self, path):
        url = f"{'https' if self.tls else 'http'}://127.0.0.1:{self.address[1]}{path}"
        async with httpx.AsyncClient(verify=self.tls, trust_env=False, timeout=60) as client:
            return await client.get(url)


@pytest.fixture(scope="module", params=["plain", "tls"])
def contexts(request, tmp_path_factory):
    """The TLS contexts of the server and of a client."""
    if request.param == "plain":
        return None, False
    authority = Certificate(tmp_path_factory.mktemp("tls"), "authority")
    certificate = authority.issue("hub")
    server = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    server.load_cert_chain(certificate.pem, certificate.key)
    return server, certificate.context(authority)


@asynccontextmanager
async def running(contexts, limits):
    async with AsyncExitStack() as stack:
        server = Server(stack, contexts[1])
        await stack.enter_async_context(serving(server.app, server.listener, contexts[0], limits))
        stack.callback(server.release.set)
        async with asyncio.timeout(30):
            yield server


async def wait_for_end(reader):
    with suppress(OSError):
        await reader.read()


def test_silence_and_a_trickle_time_out_but_a_slow_response_does_not(contexts):
    async def trickle(writer, start):
        writer.write(start)
        while not writer.is_closing():
            writer.write(b"a")
            await asyncio.sleep(0.05)

    async def scenario():
        async with running(contexts, PortLimits(header_time=1)) as server:
            slow = await server.begin("/wait")
            silent, _ = await server.connect()
            starts = [(b"GET / HTTP/1.1\r\nHost: ", server.tls)]
            starts += [(b"GET / HTTP/1.1\r\nHost: hub\r\n\r\nGET /", server.tls)]
            if server.tls:
                starts += [(b"\x16\x03\x01\x3f\x00", None)]  # the start of a long TLS record
            for start, tls in starts:
                reader, writer = await server.connect(tls=tls)
                sending = asyncio.create_task(trickle(writer, start))
                await wait_for_end(reader)
                sending.cancel()
            await wait_for_end(silent)

            server.release.set()
            assert await slow.readline() == b"HTTP/1.1 200 OK\r\n"

    uvloop.run(scenario())


def test_a_slow_client_gets_the_end_of_its_response(contexts):
    async def scenario():
        async with running(contexts, PortLimits(header_time=1)) as server:
            reader = await server.begin("/large")
            await wait_for_end((await server.connect())[0])  # The timeout has now passed.

            await reader.readuntil(b"\r\n\r\n")
            assert len(await reader.read()) == LARGE

    uvloop.run(scenario())


def test_a_full_port_closes_the_idle_connections_of_the_address_that_has_most(contexts):
    async def scenario():
        async with running(contexts, PortLimits(8, NEVER)) as server:
            busy = await server.begin("/wait")
            other_reader, other_writer = await server.connect(tls=server.tls)
            descriptors = psutil.Process().num_fds()
            flood = [await server.connect("127.0.0.2") for _ in range(30)]

            for reader, writer in flood[:24]:
                await wait_for_end(reader)
                writer.close()
            assert (await server.get("/")).status_code == 200
            assert psutil.Process().num_fds() <= descriptors + 2 * 8
            other_writer.write(b"GET / HTTP/1.1\r\nHost: hub\r\n\r\n")
            server.release.set()
            assert await other_reader.readline() == await busy.readline() == b"HTTP/1.1 200 OK\r\n"

    uvloop.run(scenario())


def test_a_busy_port_refuses_requests_but_answers_the_probes(contexts):
    async def scenario():
        async with running(contexts, PortLimits(8, NEVER)) as server:
            readers = [await server.begin("/wait") for _ in range(7)]

            refused = await server.get("/")
            assert (refused.status_code, refused.headers["retry-after"]) == (503, "1")
            assert (await server.get("/readyz")).status_code == 200
            server.release.set()
            assert {await reader.readline() for reader in readers} == {b"HTTP/1.1 200 OK\r\n"}
            assert (await server.get("/")).status_code == 200

    uvloop.run(scenario())


def test_a_client_that_does_not_read_gives_way_on_a_busy_port(contexts):
    async def scenario():
        async with running(contexts, PortLimits(8, header_time=1)) as server:
            stalled = await server.begin("/endless")
            for _ in range(6):
                await server.begin("/wait")

            while (await server.get("/")).status_code == 503:
                await asyncio.sleep(0.2)
            await wait_for_end(stalled)
            assert not server.release.is_set()

    uvloop.run(scenario())
