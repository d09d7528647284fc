"""The `X-Forwarded-*` headers of trusted reverse proxies.

They are resolved before any other code sees the request. A route then finds the real client in
`request.client`, and the hub's public address in `request.base_url`, which ends with a slash.
`scope["path"]` stays the path that the proxy requested, without the prefix.
"""

import ipaddress
import re
from collections.abc import Collection

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

# This key is true in the ASGI scope if a trusted proxy has described the public address. A Host
# header without a port then means the scheme's default port, and not the port of this process.
FORWARDED = "dimsehub.forwarded"

_HOST = re.compile(r"(?P<name>[\w.\-]+|\[[0-9A-Fa-f:.]+\])(:(?P<port>\d{1,5}))?", re.ASCII)
_PREFIX = re.compile(r"(/[\w~\-][\w.~\-]*)+", re.ASCII)
_DEFAULT_PORTS = {"http": "80", "https": "443"}

_Address = ipaddress.IPv4Address | ipaddress.IPv6Address


class ProxyMiddleware:
    """Applies the forwarded headers of a request that comes from one of the trusted networks.

    It ignores a malformed value, because the values become part of URLs and audit records.
    """

    def __init__(self, app: ASGIApp, trusted_networks: Collection[str]) -> None:
        self._app = app
        self._networks = [ipaddress.ip_network(network) for network in trusted_networks]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if self._networks and scope.get("client"):
            sender = _parse_address(scope["client"][0])
            if sender and self._is_trusted(sender):
                headers = Headers(scope=scope)
                client, proxy_count = self._find_client(sender, headers)
                scope["client"] = (str(client), 0)
                _apply_public_address(scope, headers, proxy_count)
        await self._app(scope, receive, send)

    def _is_trusted(self, address: _Address) -> bool:
        return any(address in network for network in self._networks)

    def _find_client(self, sender: _Address, headers: Headers) -> tuple[_Address, int]:
        """Return the client, and the number of trusted proxies that its request has passed.

        Each proxy appends the address of its own client. Whatever stands to the left of the last
        untrusted address was written by that client, and may be forged.
        """
        client = sender
        proxy_count = 0
        for entry in reversed(_list_values(headers, "x-forwarded-for")):
            address = _parse_address(entry)
            if not address or not self._is_trusted(client):
                break
            client = address
            proxy_count += 1
        return client, max(proxy_count, 1)


def _apply_public_address(scope: Scope, headers: Headers, proxy_count: int) -> None:
    """Write the scheme, the host and the prefix that the client has used into the scope."""
    scheme, host, port, prefix = (
        _outermost_value(headers, f"x-forwarded-{name}", proxy_count)
        for name in ("proto", "host", "port", "prefix")
    )
    scope[FORWARDED] = bool(scheme or host or port)
    if scheme.lower() in _DEFAULT_PORTS:
        scope["scheme"] = scheme.lower()
    if match := _HOST.fullmatch(host) or _HOST.fullmatch(headers.get("host", "")):
        port = match["port"] or port
        authority = match["name"]
        if _is_port(port) and port != _DEFAULT_PORTS[scope["scheme"]]:
            authority += f":{port}"
        other_headers = [header for header in scope["headers"] if header[0] != b"host"]
        scope["headers"] = [(b"host", authority.encode()), *other_headers]
    if _PREFIX.fullmatch(prefix := prefix.removesuffix("/")):
        # Starlette builds `base_url` from this key. `root_path` would also change the routing.
        scope["app_root_path"] = prefix


def _outermost_value(headers: Headers, name: str, proxy_count: int) -> str:
    """Return the value of the outermost trusted proxy. Some proxies append, and others replace."""
    values = _list_values(headers, name)[-proxy_count:]
    return values[0] if values else ""


def _list_values(headers: Headers, name: str) -> list[str]:
    return [value.strip() for line in headers.getlist(name) for value in line.split(",")]


def _is_port(text: str) -> bool:
    return bool(re.fullmatch(r"[1-9][0-9]{0,4}", text)) and int(text) <= 0xFFFF


def _parse_address(text: str) -> _Address | None:
    """Parse an IP address, which some proxies write with a port. Return None if it is invalid."""
    if match := _HOST.fullmatch(text):
        text = match["name"].strip("[]")
    try:
        address = ipaddress.ip_address(text.partition("%")[0])
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address
