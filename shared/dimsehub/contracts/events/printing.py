"""Events about printing."""

from typing import Literal

from pydantic import Field

from dimsehub.contracts.events.base import Event


class PrintRequested(Event):
    """A device has had a film box or a film session printed."""

    topic = "prints.requested"

    name: Literal["PrintRequested"] = "PrintRequested"
    schema_version: Literal[1] = 1
    print_id: str
    calling_ae: str
    called_ae: str
    films: int
    attachment: str = Field(description="The key of a blob, which is deleted once it is handled.")
