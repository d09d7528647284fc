"""Ask several services at once. One that is away costs only its own part of the answer."""

import asyncio
from collections.abc import Collection
from contextlib import aclosing

from dimsehub.contracts.call import A, Call, Calls, Q
from dimsehub.contracts.calls.exams import Remedy
from dimsehub.errors import DimsehubError


class Consultation:
    def __init__(self, calls: Calls, deployed: Collection[str], patience: float = 20) -> None:
        self._calls, self._patience = calls, patience
        self.deployed = deployed
        self.failures: dict[str, str] = {}  # by service

    async def ask(self, call: Call[Q, A], question: Q) -> list[A]:
        if call.service not in self.deployed or call.service in self.failures:
            return []
        try:
            async with asyncio.timeout(self._patience):
                async with aclosing(self._calls.ask(call, question)) as answers:
                    return [each async for each in answers]
        except (DimsehubError, TimeoutError) as error:
            self.failures[call.service] = str(error) or f"No answer in {self._patience:g} s"
            return []


def remedy(label: str, call: Call[Q, A], question: Q) -> Remedy:
    values = question.model_dump(mode="json", exclude_unset=True)
    return Remedy(label=label, route=call.route, question=values)
