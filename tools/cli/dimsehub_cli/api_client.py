"""Commands use this module to send requests to the HTTP API of the running hub.

This module imports httpx and pydantic only when a request is made, which keeps `--help` quick.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dimsehub.errors import DimsehubError, UsageError
from dimsehub_cli.data_directory import DataDirectory

if TYPE_CHECKING:
    from dimsehub.contracts.call import Call, RequestT, ResponseT
    from dimsehub.platform.adapters.http_calls import BlockingHttpCalls


class HubApi:
    """This client reaches the hub at DIMSEHUB_URL, or else the one that runs on `--data`."""

    def __init__(self, data: Path | None) -> None:
        self._directory = DataDirectory(data)

    def connect(self) -> closing[BlockingHttpCalls]:
        """Open a connection, for a command that makes several calls or streams a response."""
        from dimsehub.platform.adapters.http_calls import BlockingHttpCalls

        hub = self._directory.running_hub()
        if hub is None:
            raise DimsehubError(
                f"No hub is running on {self._directory.path}. Start one with `dimsehub up`, give "
                "its data directory with --data, or set DIMSEHUB_URL and DIMSEHUB_TOKEN."
            )
        return closing(BlockingHttpCalls(hub.url, hub.token, hub.tls_context()))

    def request(self, call: Call[Any, ResponseT], /, **fields: object) -> list[ResponseT]:
        """Send a request with these fields, and return all its responses."""
        return self.request_each([call], **fields)

    def request_each(
        self, calls: Sequence[Call[Any, ResponseT]], /, **fields: object
    ) -> list[ResponseT]:
        """Send the same request to several services, and return all their responses.

        A service that is not running is skipped, unless none of them is running.
        """
        from dimsehub.contracts.call import ServiceNotRunning

        request = build_request(calls[0], fields)
        responses: list[ResponseT] = []
        not_running = []
        with self.connect() as connection:
            for call in calls:
                try:
                    responses += connection.request(call, request)
                except ServiceNotRunning as error:
                    not_running.append(error)
        if len(not_running) == len(calls):
            raise not_running[0]
        return responses

    def sign_in_link(self) -> str:
        """Return a new link that signs in to the web console."""
        from dimsehub.contracts.calls.console import SIGN_IN_LINK

        (link,) = self.request(SIGN_IN_LINK)
        hub = self._directory.running_hub()
        return hub.url.rstrip("/") + link.path if hub else link.path


def build_request(call: Call[RequestT, Any], fields: Mapping[str, object]) -> RequestT:
    """Return the request model of a call, or raise `UsageError` for its first invalid field."""
    from pydantic import ValidationError

    try:
        return call.request_type(**fields)
    except ValidationError as error:
        problem = error.errors()[0]
        field = problem["loc"][0]
        reason = problem["msg"].removeprefix("Value error, ").rstrip(".")
        value = "The value" if isinstance(problem["input"], dict) else repr(problem["input"])
        raise UsageError(f"{value} is not valid for {field}: {reason}.") from None


def without_none(**fields: object) -> dict[str, object]:
    """Return the fields that are not None, so that the others keep the request's defaults."""
    return {name: value for name, value in fields.items() if value is not None}
