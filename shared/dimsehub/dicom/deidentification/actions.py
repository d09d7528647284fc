"""What becomes of each attribute.

attributes.csv has the rows of PS3.15 Table E.1-1 (2026c), the options that keep each (2024e), and
the rows that either ARTIS or PETsyngo changes at its lowest level. safe_private.csv has the
numbers and code strings of Table E.3.10-1 (2020), and reduced_private.csv has the private
attributes that PETsyngo keeps at Reduced Privacy (Table 8.8-2 of its conformance statement).
"""

import csv
import re
from enum import Enum, auto
from functools import cache
from pathlib import Path

from dimsehub.dicom.attributes import keyword_of
from dimsehub.dicom.deidentification.descriptors import DESCRIPTORS
from dimsehub.dicom.deidentification.options import Options
from dimsehub.dicom.elements import Elements, tag_of, vr_of
from dimsehub.dicom.tags import PrivateTag, parse_attributes


class Action(Enum):
    """What is done with one attribute."""

    KEEP = auto()  # and of a sequence, treat what is in it
    REMOVE = auto()
    EMPTY = auto()
    DUMMY = auto()
    NEW_UID = auto()
    SHIFT = auto()
    CLEAN = auto()  # keep the words that identify nobody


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
# The table has most attributes that name one machine. These are the ones that it lacks.
_EQUIPMENT = re.compile(
    r"(Station|Machine|Printer|Subsystem)Name$|SerialNumber$|^(Device|Grid|Owner)ID$|^NTPSourceAddress$"
)
# Nor does it have these notes, and these names of issuers, documents and people.
_UNLISTED_TEXT = re.compile(
    r"Comments?(On|Trial$|$)|Notes$|EntityID$|^HL7InstanceIdentifier$|^ContactDisplayName$"
    r"|^DocumentTitle$|^ContentDescription$|^RTImage(Name|Description)$|^StorageMediaFileSetID$"
)
_IDENTITY = re.compile(r"Patient(Birth|MotherBirth)?(Name|ID|Date|Address|Tele)|^AccessionNumber")
_NEVER_KEPT = (tag_of("EncryptedAttributesSequence"), tag_of("EncapsulatedDocument"))


def names_equipment(keyword: str) -> bool:
    return bool(_EQUIPMENT.search(keyword))


class Actions(dict[int, Action]):
    """By public tag. One that the table lacks is judged by its keyword and its VR."""

    def __init__(self, options: Options) -> None:
        self._is_low = options.level == "low"
        is_reduced = options.level == "reduced"
        self.retained = {"dates", "patient"} if is_reduced else {*options.retain}
        self.replaces_uids = not (self._is_low or "uids" in self.retained)
        self.kept, self._removed = parse_attributes(options.keep), parse_attributes(options.remove)
        self._private = {*self.kept}
        self._private |= _private("reduced_private.csv") if is_reduced else set()
        self._private |= _private("safe_private.csv") if "safe-private" in self.retained else set()
        self.update(_table(self._is_low, frozenset(self.retained)))
        self.update(dict.fromkeys(_NEVER_KEPT, Action.REMOVE))
        public = [tag for tag in self.kept if isinstance(tag, int)]
        self.keeps_identity = any(_IDENTITY.search(keyword_of(tag)) for tag in public)
        self.update(dict.fromkeys(public, Action.KEEP))
        self.update({tag: Action.REMOVE for tag in self._removed if isinstance(tag, int)})

    def of_private(self, tag: int, elements: Elements) -> Action:
        private = PrivateTag.of(tag, elements)
        is_kept = (self._is_low or private in self._private) and private not in self._removed
        return Action.KEEP if is_kept else Action.REMOVE

    def __missing__(self, tag: int) -> Action:
        self[tag] = action = self._unlisted(tag)
        return action

    def _unlisted(self, tag: int) -> Action:
        keyword, vr = keyword_of(tag), vr_of(tag)
        if tag < 0x00080000:  # of a command, a file or a directory
            return Action.REMOVE
        if self._is_low:
            return Action.EMPTY if keyword == "RadiationMachineName" else Action.KEEP
        if not keyword:  # a curve, an overlay, or newer than our dictionary
            return Action.REMOVE
        if vr == "UI" and "uids" not in self.retained:
            return Action.KEEP if any(k in keyword for k in _KINDS_OF_THING) else Action.NEW_UID
        if vr in ("DA", "DT") and "dates" not in self.retained:
            return Action.SHIFT if "shifted-dates" in self.retained else Action.DUMMY
        if names_equipment(keyword):
            return Action.KEEP if "device" in self.retained else Action.EMPTY
        if vr in ("LO", "SH", "ST", "LT", "UT") and _UNLISTED_TEXT.search(keyword):
            return Action.CLEAN if "descriptors" in self.retained else Action.DUMMY
        is_place = keyword.endswith(_PLACES) and not keyword.startswith("CodingScheme")
        return Action.DUMMY if vr == "PN" else Action.REMOVE if is_place else Action.KEEP


@cache
def _private(name: str) -> frozenset[PrivateTag]:
    return frozenset(
        PrivateTag(row["creator"].encode(), int(row["group"], 16), int(element, 16))
        for row in _rows(name)
        for element in row["elements"].split()
    )


@cache
def _table(is_low: bool, retained: frozenset[str]) -> dict[int, Action]:
    table = {}
    for row in _rows("attributes.csv"):
        tag, kept_by = int(row["tag"], 16), {*row["kept_by"].split()}
        action = _BY_LAST_CODE[row["action"].rpartition("/")[2]]
        is_uid = "uids" in retained and action is Action.NEW_UID
        if kept_by & retained or is_uid or (is_low and not row["also_at"]):
            action = Action.KEEP
        elif "descriptors" in retained and tag in DESCRIPTORS:
            action = Action.CLEAN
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
