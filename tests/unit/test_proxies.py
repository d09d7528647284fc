"""The forwarded headers of trusted and untrusted senders."""

import asyncio
import ipaddress
from urllib.parse import urlsplit

import pytest
from hypothesis import given
from hypothesis import strategies as st
from starlette.requests import Request

from dimsehub.platform.runtime.proxies import ProxyMiddleware

PROXY = "10.0.0.1"
NAMES = ("for", "proto", "host", "port", "prefix")


def resolve(sender, forwarded, trusted=("10.0.0.0/24",), host="hub:8080"):
    """Return the request as a route sees it. `forwarded` has the ends of the headers' names."""
    seen = []

    async def app(scope, receive, send):
        seen.append(Request(scope))

    headers = [("host", host), *((f"x-forwarded-{name}", value) for name, value in forwarded)]
    scope = {
        "type": "http",
        "scheme": "http",
        "client": (sender, 50000),
        "server": ("10.0.1.1", 8080),
        "path": "/api/v1/x",
        "headers": [(name.encode(), value.encode("latin_1")) for name, value in headers],
    }
    asyncio.run(ProxyMiddleware(app, trusted)(scope, None, None))
    return seen[0]


@pytest.mark.parametrize(
    ("lines", "client"),
    [
        ([], PROXY),
        (["192.0.2.7"], "192.0.2.7"),
        (["192.0.2.7:4711"], "192.0.2.7"),
        (["[2001:db8::7]:4711"], "2001:db8::7"),
        (["2001:db8::7"], "2001:db8::7"),
        (["198.51.100.1, 192.0.2.7"], "192.0.2.7"),
        (["10.0.0.9, 192.0.2.7, 10.0.0.2"], "192.0.2.7"),
        (["198.51.100.1", "192.0.2.7"], "192.0.2.7"),
        (["192.0.2.7, unknown"], PROXY),
    ],
)
@pytest.mark.parametrize("sender", [PROXY, f"::ffff:{PROXY}"])
def test_the_client_is_the_last_untrusted_address(sender, lines, client):
    assert resolve(sender, [("for", line) for line in lines]).client.host == client


@pytest.mark.parametrize(
    ("forwarded", "url"),
    [
        ({}, "http://hub:8080/"),
        ({"proto": "HTTPS", "host": "pacs.example.org"}, "https://pacs.example.org/"),
        ({"proto": "https", "host": "a.example", "port": "443"}, "https://a.example/"),
        ({"host": "a.example", "port": "81"}, "http://a.example:81/"),
        ({"host": "[2001:db8::1]:81", "port": "82"}, "http://[2001:db8::1]:81/"),
        ({"prefix": "/api/"}, "http://hub:8080/api/"),
        ({"for": "192.0.2.7", "host": "forged.example, a.example"}, "http://a.example/"),
        ({"for": "192.0.2.7, 10.0.0.2", "host": "a.example, inner"}, "http://a.example/"),
        ({"proto": "ftp", "host": "a.example/b", "prefix": "//b.example"}, "http://hub:8080/"),
        ({"host": "a.example", "port": "65536", "prefix": "/a/../b"}, "http://a.example/"),
    ],
)
def test_a_trusted_proxy_sets_the_public_url_but_not_the_path(forwarded, url):
    request = resolve(PROXY, forwarded.items())

    assert str(request.base_url) == url
    assert request.scope["path"] == "/api/v1/x" and not request.scope.get("root_path")


@pytest.mark.parametrize(("sender", "trusted"), [("192.0.2.9", ["10.0.0.0/24"]), (PROXY, [])])
def test_the_headers_of_any_other_sender_are_ignored(sender, trusted):
    values = ("192.0.2.7", "https", "a.example", "81", "/imaging")

    request = resolve(sender, zip(NAMES, values, strict=True), trusted)

    assert (request.client.host, str(request.base_url)) == (sender, "http://hub:8080/")


@given(st.dictionaries(st.sampled_from(NAMES), st.text('0123456789af.:[]/,%@?# "<é²', max_size=20)))
def test_any_values_leave_a_valid_address_and_url(forwarded):
    request = resolve(PROXY, forwarded.items())

    url = urlsplit(str(request.base_url))
    assert ipaddress.ip_address(request.client.host)
    assert url.hostname and not (url.username or url.query or url.fragment)
    assert not set('"< é') & set(url.geturl())
