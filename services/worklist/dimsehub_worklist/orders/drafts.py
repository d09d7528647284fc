"""Drafts, which are orders as their source sent them, and the errors that they can have."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto

from dimsehub.dicom.attributes import CHARACTER_SET, Attributes
from dimsehub.errors import UsageError

_MAX_LISTED_ERRORS = 10


class Intent(Enum):
    """What the source of a draft wants done with the order."""

    PLACE = auto()  # create or update it, and schedule it again if it was cancelled
    ADD = auto()  # create it, even if a similar order exists
    IMPORT = auto()  # create it, or apply what has changed in the file since the last import
    EDIT = auto()  # change the order that a person has selected
    CHANGE = auto()  # like PLACE, but any value may differ except the numbers that identify it
    REPORT = auto()  # change only its status
    MIRROR = auto()  # copy it from an upstream worklist, even if it is incomplete


class ErrorCode(Enum):
    """The error codes of HL7 table 0357, which an acknowledgement reports in its ERR segment."""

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
    """An order or an HL7 message is refused.

    The text may quote patient data. It goes to the sender of the order, and never to the hub's own
    log.
    """

    def __init__(self, text: str, error_code: ErrorCode = ErrorCode.VALUE, field: str = "") -> None:
        super().__init__(text)
        self.error_code = error_code
        self.field = field

    @classmethod
    def combine(cls, problems: "list[InvalidOrder]") -> "InvalidOrder":
        """Return one error that lists the first few problems, with the code of the first."""
        lines = [str(each) for each in problems[:_MAX_LISTED_ERRORS]]
        if len(problems) > _MAX_LISTED_ERRORS:
            lines.append(f"And {len(problems) - _MAX_LISTED_ERRORS:,} more.")
        return cls("\n".join(lines), problems[0].error_code, problems[0].field)


@dataclass(slots=True)
class Draft:
    """One scheduled step as its source sent it.

    An empty value clears the value that an earlier draft of the same order set.
    """

    where: str  # its position for error messages, such as "orders.csv, row 3"
    attributes: Attributes
    fields: Mapping[str, str] = field(default_factory=dict)  # the source's name for each keyword
    is_held: bool | None = None  # True puts the order on hold, False releases it

    def problem(
        self, keyword: str, text: str, error_code: ErrorCode = ErrorCode.VALUE
    ) -> InvalidOrder:
        """Return an error that names the draft's position and the source's field or column."""
        name = self.fields.get(keyword, keyword)
        position = ", ".join(filter(None, (self.where, name)))
        return InvalidOrder(f"{position}: {text}", error_code, name)


@dataclass(slots=True)
class Batch:
    """The drafts of one file or one message. Different drafts in it are different orders."""

    intent: Intent
    source: str
    drafts: list[Draft]


def non_empty_values(attributes: Attributes) -> Attributes:
    """Return the attributes without empty values and without the source's character set."""
    return {k: value for k, value in attributes.items() if value and k != CHARACTER_SET}


def raise_any(problems: Iterable[InvalidOrder]) -> None:
    """Raise the problems as one error, if there are any."""
    if found := list(problems):
        raise InvalidOrder.combine(found)
