"""Entries on their way to the audit trail. This event is between the services, and not public."""

from typing import Literal

from dimsehub.contracts.events.base import Event


class ActionsRecorded(Event):
    topic = "actions.recorded"

    name: Literal["ActionsRecorded"] = "ActionsRecorded"
    schema_version: Literal[1] = 1
    attachment: str  # the entries name patients
