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


class ErrorCode(Enum):
    """Numbered as in HL7 table 0357."""

    STRUCTURE = 100
    MISSING = 101
    VALUE = 102
    UNKNOWN_CODE = 103
    MESSAGE_TYPE = 200
    EVENT = 201
    PROCESSING_ID = 202
    UNKNOWN_ORDER = 204
    DUPLICATE_KEY = 205
    INTERNAL = 207


class InvalidOrder(UsageError):
    """Its text may quote a value, so it goes to whoever sent the order and never to the log."""

    def __init__(self, text: str, error_code: ErrorCode = ErrorCode.VALUE, field: str = "") -> None:
        super().__init__(text)
        self.error_code, self.field = error_code, field

    @classmethod
    def combine(cls, problems: "list[InvalidOrder]") -> "InvalidOrder":
        lines = [str(each) for each in problems[:_LISTED]]
        if len(problems) > _LISTED:
            lines.append(f"And {len(problems) - _LISTED:,} more.")
        return cls("\n".join(lines), problems[0].error_code, problems[0].field)


@dataclass(slots=True)
class Draft:
    """An empty value clears what an earlier draft of the same order set."""

    where: str
    attributes: Attributes
    fields: Mapping[str, str] = field(default_factory=dict)  # what the source calls each keyword
    is_held: bool | None = None  # whether it holds or releases the order, if it does either

    def problem(
        self, keyword: str, text: str, error_code: ErrorCode = ErrorCode.VALUE
    ) -> InvalidOrder:
        name = self.fields.get(keyword, keyword)
        return InvalidOrder(
            f"{', '.join(filter(None, (self.where, name)))}: {text}", error_code, name
        )


@dataclass(slots=True)
class Batch:
    """Drafts that are told apart from each other: a file's, or a message's."""

    intent: Intent
    source: str
    drafts: list[Draft]


def non_empty_values(attributes: Attributes) -> Attributes:
    """Without the empty values, which only clear, and the character set of their source."""
    return {k: value for k, value in attributes.items() if value and k != CHARACTER_SET}


def raise_any(problems: Iterable[InvalidOrder]) -> None:
    if found := list(problems):
        raise InvalidOrder.combine(found)
