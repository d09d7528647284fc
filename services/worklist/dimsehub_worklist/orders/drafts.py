"""An order as its source gave it, and what can be wrong with one."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto

from dimsehub.dicom.attributes import CHARACTER_SET, Attributes
from dimsehub.errors import UsageError

_LISTED = 10


class Intent(Enum):
    PLACE = auto()  # make it or update it, and bring it back if it was cancelled
    ADD = auto()  # make it, even if there is one like it
    IMPORT = auto()  # make it, or apply what has changed since it was last imported
    EDIT = auto()  # change the order that a person has picked
    CHANGE = auto()  # as PLACE, but any value may differ except the numbers that name it
    REPORT = auto()  # only its status
    MIRROR = auto()  # as an upstream provider lists it, however incomplete


class Fault(Enum):
    """Numbered as in HL7 table 0357."""

    STRUCTURE = 100
    MISSING = 101
    VALUE = 102
    UNKNOWN_CODE = 103
    MESSAGE_TYPE = 200
    EVENT = 201
    PROCESSING_ID = 202
    UNKNOWN_ORDER = 204
    CLASH = 205
    INTERNAL = 207


class BadOrder(UsageError):
    """Its text may quote a value, so it goes to whoever sent the order and never to the log."""

    def __init__(self, text: str, fault: Fault = Fault.VALUE, field: str = "") -> None:
        super().__init__(text)
        self.fault, self.field = fault, field

    @classmethod
    def of_all(cls, problems: "list[BadOrder]") -> "BadOrder":
        lines = [str(each) for each in problems[:_LISTED]]
        if len(problems) > _LISTED:
            lines.append(f"And {len(problems) - _LISTED:,} more.")
        return cls("\n".join(lines), problems[0].fault, problems[0].field)


@dataclass(slots=True)
class Draft:
    """An empty value clears what an earlier draft of the same order set."""

    where: str
    attributes: Attributes
    fields: Mapping[str, str] = field(default_factory=dict)  # what the source calls each keyword
    is_held: bool | None = None  # whether it holds or releases the order, if it does either

    def problem(self, keyword: str, text: str, fault: Fault = Fault.VALUE) -> BadOrder:
        name = self.fields.get(keyword, keyword)
        return BadOrder(f"{', '.join(filter(None, (self.where, name)))}: {text}", fault, name)


@dataclass(slots=True)
class Batch:
    """Drafts that are told apart from each other: a file's, or a message's."""

    intent: Intent
    source: str
    drafts: list[Draft]


def valued(attributes: Attributes) -> Attributes:
    """Without the empty values, which only clear, and the character set of their source."""
    return {k: value for k, value in attributes.items() if value and k != CHARACTER_SET}


def raise_any(problems: Iterable[BadOrder]) -> None:
    if found := list(problems):
        raise BadOrder.of_all(found)
