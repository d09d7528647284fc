"""What becomes of each attribute.

attributes.csv has the rows of PS3.15 Table E.1-1 (2026c), the options that keep each (2024e), and
the rows that either ARTIS or PETsyngo changes at its lowest level. safe_private.csv has the
numbers and code strings of Table E.3.10-1 (2020).
"""

import csv
from enum import Enum, auto
from functools import cache
from pathlib import Path

from dimsehub.dicom.attributes import keyword_of
from dimsehub.dicom.elements import tag_of, vr_of
from dimsehub.settings.deidentification import Confidentiality


class Action(Enum):
    KEEP = auto()  # and of a sequence, treat what is in it
    REMOVE = auto()
    EMPTY = auto()
    DUMMY = auto()
    NEW_UID = auto()
    SHIFT = auto()


# Where the table leaves the choice to the IOD, the one that is valid in any.
_BY_LAST_CODE = {
    "X": Action.REMOVE,
    "Z": Action.EMPTY,
    "D": Action.DUMMY,
    "U": Action.NEW_UID,
    "U*": Action.KEEP,
}
_KINDS_OF_THING = ("Class", "TransferSyntax", "CodingScheme", "ContextUID", "MappingResource")
_PLACES = ("URL", "URI", "FilenameInContainer")
# The table removes them, but a presentation state is not valid without.
_NEEDED = (tag_of("PresentationCreationDate"), tag_of("PresentationCreationTime"))


class Actions(dict[int, Action]):
    """By public tag. One that the table lacks is judged by its VR."""

    def __init__(self, confidentiality: Confidentiality) -> None:
        self._is_low = confidentiality.level == "low"
        is_reduced = confidentiality.level == "reduced"
        self.retained = {"dates", "patient"} if is_reduced else {*confidentiality.retain}
        self.update(_table(self._is_low, frozenset(self.retained)))

    def __missing__(self, tag: int) -> Action:
        self[tag] = action = self._unlisted(tag)
        return action

    def _unlisted(self, tag: int) -> Action:
        keyword, vr = keyword_of(tag), vr_of(tag)
        if tag < 0x00080000:  # of a command, a file or a directory
            return Action.REMOVE
        if self._is_low:
            return Action.KEEP
        if not keyword:  # a curve, an overlay, or newer than our dictionary
            return Action.REMOVE
        if vr == "UI" and "uids" not in self.retained:
            return Action.KEEP if any(k in keyword for k in _KINDS_OF_THING) else Action.NEW_UID
        if vr in ("DA", "DT") and "dates" not in self.retained:
            return Action.SHIFT if "shifted-dates" in self.retained else Action.DUMMY
        is_place = keyword.endswith(_PLACES) and not keyword.startswith("CodingScheme")
        return Action.DUMMY if vr == "PN" else Action.REMOVE if is_place else Action.KEEP


@cache
def safe_private() -> frozenset[tuple[bytes, int, int]]:
    """Creator, group, and the element's place in its block."""
    return frozenset(
        (row["creator"].encode(), int(row["group"], 16), int(element, 16))
        for row in _rows("safe_private.csv")
        for element in row["elements"].split()
    )


@cache
def _table(is_low: bool, retained: frozenset[str]) -> dict[int, Action]:
    table = {}
    for row in _rows("attributes.csv"):
        tag, kept_by = int(row["tag"], 16), {*row["kept_by"].split()}
        action = _BY_LAST_CODE[row["action"].rpartition("/")[2]]
        if kept_by & retained or (is_low and not row["also_at"]):
            action = Action.KEEP
        elif "dates" in kept_by and "shifted-dates" in retained:
            action = {"DA": Action.SHIFT, "DT": Action.SHIFT, "TM": Action.KEEP}.get(
                vr_of(tag), action
            )
        elif tag in _NEEDED:
            action = Action.DUMMY
        table[tag] = action
    return table


def _rows(name: str) -> list[dict[str, str]]:
    return list(csv.DictReader(Path(__file__).with_name(name).read_text("ascii").splitlines()))
