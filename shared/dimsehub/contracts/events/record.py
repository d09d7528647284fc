"""The form in which the event log stores an event."""

from typing import NamedTuple


class EventRecord(NamedTuple):
    """One entry of the event log. Records with the same topic and key keep their order."""

    topic: str
    key: str
    value: bytes
