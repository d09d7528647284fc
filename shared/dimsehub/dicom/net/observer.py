"""Where a process can learn how its peers answer, whichever service asks them."""

from typing import Literal, Protocol

from dimsehub.dicom.net.commands import Operation

CallResult = Literal["accepted", "rejected", "unreachable"]


class Watcher(Protocol):
    def note_call(self, title: str, result: CallResult) -> None: ...

    def note_answer(
        self, title: str, sop_class: str, operation: Operation, code: int | None, seconds: float
    ) -> None:
        """`code` is the final status, or None if the association ended first."""


WATCHERS: list[Watcher] = []
