"""Requests to several services, of which some may be unavailable."""

import asyncio
from collections.abc import Collection
from contextlib import aclosing

from dimsehub.contracts.call import A, Call, Calls, Q
from dimsehub.errors import DimsehubError


class FanOut:
    """Collects the responses for one result, such as a timeline, from several services.

    A service that fails does not fail the whole result. Its error is kept in `failures`, so that
    the caller can report the result as incomplete. Use a new instance for each result.
    """

    def __init__(self, calls: Calls, deployed: Collection[str], timeout: float = 20) -> None:
        self._calls = calls
        self._deployed = deployed
        self._timeout = timeout
        self.failures: dict[str, str] = {}  # the error message, by the name of the service

    async def collect(self, call: Call[Q, A], request: Q) -> list[A]:
        """Return all responses, or an empty list if the service is not deployed or has failed."""
        if call.service not in self._deployed or call.service in self.failures:
            return []
        try:
            async with asyncio.timeout(self._timeout):
                async with aclosing(self._calls.ask(call, request)) as responses:
                    return [response async for response in responses]
        except (DimsehubError, TimeoutError) as error:
            timed_out = f"The service did not respond within {self._timeout:g} s."
            self.failures[call.service] = str(error) or timed_out
            return []

    def failure_messages(self) -> list[str]:
        """Return "service: error message" for each service that has failed."""
        return [f"{service}: {reason}" for service, reason in self.failures.items()]
