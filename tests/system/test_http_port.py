"""The HTTP port of a hub that has few file descriptors and is behind a proxy."""

import resource
import socket
from contextlib import ExitStack

import httpx
import pytest

from tests.support import peers
from tests.support.audit_trail import audit_entries
from tests.support.http_api import auth_header, new_token
from tests.support.instances import instance
from tests.support.processes import wait_until

PROXY = "127.0.0.2"


@pytest.fixture(scope="module")
def hub(start_shared_hub):
    settings = {"http": {"trusted_proxies": [PROXY]}}
    return start_shared_hub(settings, wrapper=["prlimit", "--nofile=1024"])


def client_at(address, hub):
    transport = httpx.HTTPTransport(local_address=address)
    return httpx.Client(base_url=hub.console.url, transport=transport, timeout=20, trust_env=False)


def test_1100_idle_connections_shut_out_neither_dicom_nor_http_clients(hub):
    _, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard_limit, 65536), hard_limit))
    address = ("127.0.0.1", httpx.URL(hub.console.url).port)

    with ExitStack() as stack:
        for _ in range(1100):
            stack.enter_context(socket.create_connection(address, 30))

        assert peers.store(hub, instance()) == [0]
        client = stack.enter_context(client_at("127.0.0.1", hub))
        assert client.get("/healthz").status_code == 200
        assert client.post("/api/v1/console/exams", headers=auth_header()).json()["study"]
        # Of 1,024 descriptors, 512 are for 256 associations and 128 for the hub itself.
        assert hub.console.metric("dimsehub_http_connections") <= (1024 - 512 - 128) / 2
        assert hub.console.metric("dimsehub_http_dropped_total", reason="idle") > 900
    wait_until(lambda: hub.console.metric("dimsehub_http_connections") < 5)


@pytest.mark.parametrize(("sender", "recorded"), [(PROXY, "192.0.2.7"), ("127.0.0.3", "127.0.0.3")])
def test_the_audit_trail_has_the_forwarded_address_only_from_a_trusted_proxy(hub, sender, recorded):
    name, token = new_token(hub, "read")
    forwarded = {"X-Forwarded-For": "198.51.100.1, 192.0.2.7", "X-Forwarded-Prefix": "/api"}

    with client_at(sender, hub) as client:
        client.post(
            "/api/v1/console/exams", headers=auth_header(token) | forwarded
        ).raise_for_status()

    records = wait_until(lambda: audit_entries(hub, party=name, kinds=["query"]))
    assert {record["host"] for record in records} == {recorded}
