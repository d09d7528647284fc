"""The names that a site's hooks use. docs/guides/hooks.md explains how to write a hook.

A hook is a function of an item and a context. It may change the item in place, or return another.
"""

import re
from dataclasses import dataclass, field
from typing import Any

__all__ = ["Hl7Context", "Hold", "InstanceContext", "OrderContext", "WorklistContext"]

_MAX_TAGS = 20


class Hold(Exception):
    """A hook raises this to keep its item back for a person. The message is the reason."""


@dataclass
class InstanceContext:
    """Where an instance came from, and what the hook wants the hub to do with it."""

    calling_ae: str = ""
    """The AE title of the sender."""
    called_ae: str = ""
    """The AE title of the hub that the sender called."""
    is_result: bool = False
    """Whether the instance has come back from a de-identified peer."""
    tags: list[str] = field(default_factory=list)
    """The tags that `tag` has added, in this hook or an earlier one."""
    destinations: list[str] = field(default_factory=list)
    """The peers that `route_to` has added, in this hook or an earlier one."""
    skips_routes: bool = False
    """Whether `skip_routes` has been called."""

    def tag(self, name: str) -> None:
        """Label the instance in the hub. Its file does not change."""
        if not re.fullmatch(r"[\w.\-]{1,64}", name):
            raise ValueError("A tag has 1 to 64 letters, digits, dots, hyphens or underscores.")
        self.tags = list(dict.fromkeys([*self.tags, name]))
        if len(self.tags) > _MAX_TAGS:
            raise ValueError(f"An instance can have at most {_MAX_TAGS} tags.")

    def route_to(self, *peers: str) -> None:
        """Send the instance to the peers with these AE titles, in addition to the routes."""
        self.destinations = list(dict.fromkeys([*self.destinations, *peers]))

    def skip_routes(self) -> None:
        """Keep the routes in the settings from sending the instance. `route_to` still applies."""
        self.skips_routes = True


@dataclass
class WorklistContext:
    """Which device has asked for a worklist item."""

    calling_ae: str = ""
    """The AE title of the device."""
    is_hidden: bool = False
    """Whether `hide` has been called."""

    def hide(self) -> None:
        """Leave the item out of this response."""
        self.is_hidden = True


@dataclass
class Hl7Context:
    """Where an HL7 message came from."""

    host: str = ""
    """The IP address of the sender."""
    is_ignored: bool = False
    """Whether `ignore` has been called."""

    def ignore(self) -> None:
        """Acknowledge and log the message, but do not apply it."""
        self.is_ignored = True


@dataclass
class OrderContext:
    """The HL7 message from which an order was read."""

    text: str = ""
    """The message, with a carriage return between its segments."""

    @property
    def message(self) -> Any:
        """The message as an `hl7.Message` of the package python-hl7. Changes have no effect."""
        import hl7

        return hl7.parse(self.text)
