"""Helpers for sockets and addresses, with errors that a caller can act on."""

import errno
import socket
from collections.abc import Iterator
from contextlib import contextmanager

from dimsehub.errors import DimsehubError, describe

_REMEDIES = {
    errno.EADDRINUSE: "Stop the program that uses the port, or change `{section}.{key}`",
    errno.EACCES: "Ports below 1024 need privileges; choose another with `{section}.{key}`",
}


def listen(section: str, host: str, port: int, key: str = "port") -> socket.socket:
    """Open a listening socket. The host `::` accepts both IPv4 and IPv6.

    `section` and `key` name the setting that holds the port, for the error message.
    """
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server(
            (host, port), family=family, backlog=1024, dualstack_ipv6=host == "::"
        )
    except OSError as error:
        remedy = _REMEDIES.get(
            error.errno or 0, "Set `{section}.host` to an address of this machine"
        )
        cause = describe(error).partition(" (")[0]
        raise DimsehubError(
            f"Cannot listen on {host_and_port(host, port)}: {cause}. "
            f"{remedy.format(section=section, key=key)} "
            f"(or DIMSEHUB_{section.upper()}__{key.upper()} and __HOST)."
        ) from None


@contextmanager
def lost_connections() -> Iterator[None]:
    """Turn the RuntimeError that uvloop raises for a closed socket into an OSError."""
    try:
        yield
    except RuntimeError as error:
        if "the handler is closed" in str(error):
            raise ConnectionResetError("the connection was lost") from error
        raise


def host_and_port(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def connect_address(host: str) -> str:
    """Return the address at which this machine can connect to a server that listens on `host`."""
    return {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
