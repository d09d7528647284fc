"""The internal event that carries audit entries to the console. It is not public."""

from typing import Literal

from dimsehub.contracts.events.base import Event


class ActionsRecorded(Event):
    """A process has recorded a batch of audit entries and associations."""

    topic = "actions.recorded"

    name: Literal["ActionsRecorded"] = "ActionsRecorded"
    schema_version: Literal[1] = 1
    attachment: str
    """The key of a blob with the `AuditBatch`, which names patients and so must not be inline."""
