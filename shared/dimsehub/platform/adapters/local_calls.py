"""Calls to a service in the same process."""

from collections.abc import AsyncGenerator

from dimsehub.contracts.call import A, Call, Handlers, Q
from dimsehub.errors import Unavailable


class LocalCalls:
    def __init__(self) -> None:
        self.handlers: Handlers = {}

    def ask(self, call: Call[Q, A], question: Q) -> AsyncGenerator[A]:
        if call not in self.handlers:
            raise Unavailable(f"The {call.service} service is not running")
        return self.handlers[call](question)
