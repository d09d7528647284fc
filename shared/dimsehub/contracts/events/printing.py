"""Events about printing."""

from typing import Literal

from dimsehub.contracts.events.base import Event


class PrintRequested(Event):
    """A device has printed a film box or a film session to the hub (N-ACTION)."""

    topic = "prints.requested"

    name: Literal["PrintRequested"] = "PrintRequested"
    """The type of the event."""
    schema_version: Literal[1] = 1
    """The version of this schema. New fields may be added without a new version."""
    print_id: str
    """The ID of the print in the API."""
    calling_ae: str
    """The AE title of the device."""
    called_ae: str
    """The AE title that the device called, which selects the virtual printer."""
    films: int
    """The number of films, not counting copies."""
    attachment: str
    """The key of a blob that describes the films. The hub deletes it after handling."""
