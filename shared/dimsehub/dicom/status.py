"""DIMSE status codes and their meanings (PS3.7 Annex C, PS3.4 B.2.3 and C.4)."""

from collections.abc import Sequence
from functools import lru_cache

from pynetdicom.status import code_to_category

from dimsehub.dicom.printing.classes import MEANINGS as PRINT_MEANINGS
from dimsehub.errors import DimsehubError

SUCCESS = 0x0000
INVALID_ATTRIBUTE_VALUE = 0x0106
ATTRIBUTE_LIST_ERROR = 0x0107
PROCESSING_FAILURE = 0x0110
DUPLICATE_INSTANCE = 0x0111
NO_SUCH_INSTANCE = 0x0112
INVALID_INSTANCE = 0x0117
NO_SUCH_CLASS = 0x0118
MISSING_ATTRIBUTE = 0x0120
MISSING_ATTRIBUTE_VALUE = 0x0121
SOP_CLASS_NOT_SUPPORTED = 0x0122
NO_SUCH_ACTION = 0x0123
NOT_AUTHORIZED = 0x0124
UNRECOGNIZED_OPERATION = 0x0211
RESOURCE_LIMITATION = 0x0213
OUT_OF_RESOURCES = 0xA700
CANNOT_CALCULATE_MATCHES = 0xA701
CANNOT_PERFORM_SUB_OPERATIONS = 0xA702
MOVE_DESTINATION_UNKNOWN = 0xA801
DOES_NOT_MATCH_SOP_CLASS = 0xA900
WRONG_STUDY = 0xA901  # our own code for STOW-RS, in the range of PS3.18 Table I.2-2
SUB_OPERATIONS_INCOMPLETE = 0xB000
CANNOT_UNDERSTAND = 0xC000
TRANSFER_SYNTAX_NOT_SUPPORTED = 0xC122  # PS3.18 Table I.2-2
CANCELLED = 0xFE00
PENDING = 0xFF00
PENDING_WITH_UNSUPPORTED_KEYS = 0xFF01

_MEANINGS = {
    **PRINT_MEANINGS,
    0x0105: "no such attribute",
    ATTRIBUTE_LIST_ERROR: "some attributes were ignored",
    0x0116: "a value is out of range",
    INVALID_ATTRIBUTE_VALUE: "invalid attribute value",
    PROCESSING_FAILURE: "processing failure",
    DUPLICATE_INSTANCE: "the instance already exists",
    NO_SUCH_INSTANCE: "no such instance",
    MISSING_ATTRIBUTE: "an attribute is missing",
    MISSING_ATTRIBUTE_VALUE: "an attribute has no value",
    RESOURCE_LIMITATION: "resource limitation",
    SOP_CLASS_NOT_SUPPORTED: "SOP class not supported",
    NOT_AUTHORIZED: "not authorised",
    UNRECOGNIZED_OPERATION: "operation not recognised",
    CANNOT_PERFORM_SUB_OPERATIONS: "no instance could be sent",
    TRANSFER_SYNTAX_NOT_SUPPORTED: "transfer syntax not supported",
    MOVE_DESTINATION_UNKNOWN: "the destination is unknown; register that AE title there",
}
_MEANINGS_BY_HIGH_BYTE = {
    0xA7: "out of resources",
    0xA9: "the data does not match the SOP class",
    **dict.fromkeys(range(0xB0, 0xC0), "done, but with failures or warnings"),
    **dict.fromkeys(range(0xC0, 0xD0), "the peer could not process the request"),
    0xFE: "cancelled",
}


@lru_cache(maxsize=256)
def category(status: int) -> str:
    """Return "success", "pending", "cancel", "warning" or "failure"."""
    name = code_to_category(status).lower()
    return "failure" if name == "unknown" else name


def explain_status(code: int, comment: str | None = None) -> str:
    """Describe a status for a message, such as "status A700 (out of resources)"."""
    meaning = _MEANINGS.get(code) or _MEANINGS_BY_HIGH_BYTE.get(code >> 8, category(code))
    return f"status {code:04X} ({meaning})" + (f": {comment}" if comment else "")


def is_out_of_resources(status: int) -> bool:
    """Return whether the peer was out of resources, so that the same request may succeed later."""
    return status == RESOURCE_LIMITATION or status >> 8 == OUT_OF_RESOURCES >> 8


def is_pending(status: int) -> bool:
    return status in (PENDING, PENDING_WITH_UNSUPPORTED_KEYS)


class DimseFailure(DimsehubError):
    """A provider raises this to respond with a failure status. The association stays open.

    The message becomes the Error Comment, which is limited to 64 characters.
    """

    def __init__(
        self,
        status: int,
        comment: str,
        offending_tags: Sequence[int] = (),
        *,
        error_id: int | None = None,
    ) -> None:
        super().__init__(comment)
        self.status = status
        self.error_id = error_id
        self.offending_tags = tuple(offending_tags)
