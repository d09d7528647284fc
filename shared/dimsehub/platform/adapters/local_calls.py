"""Calls to a service in the same process."""

from collections.abc import AsyncGenerator

from dimsehub.contracts.call import Call, Handlers, RequestT, ResponseT
from dimsehub.errors import Unavailable


class LocalCalls:
    """Makes calls by running their handlers directly. The host adds each service's handlers."""

    def __init__(self) -> None:
        self.handlers: Handlers = {}

    def request(
        self, call: Call[RequestT, ResponseT], request: RequestT
    ) -> AsyncGenerator[ResponseT]:
        if call not in self.handlers:
            raise Unavailable(f"The {call.service} service is not running")
        return self.handlers[call](request)
