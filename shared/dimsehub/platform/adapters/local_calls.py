"""Calls to a service in the same process."""

from collections.abc import AsyncGenerator

from dimsehub.contracts.call import A, Call, Handlers, Q
from dimsehub.errors import Unavailable


class LocalCalls:
    """Makes calls by running their handlers directly. The host adds each service's handlers."""

    def __init__(self) -> None:
        self.handlers: Handlers = {}

    def ask(self, call: Call[Q, A], request: Q) -> AsyncGenerator[A]:
        if call not in self.handlers:
            raise Unavailable(f"The {call.service} service is not running")
        return self.handlers[call](request)
