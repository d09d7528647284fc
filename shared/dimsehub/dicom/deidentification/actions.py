"""The de-identification action for each attribute, from the tables beside this module.

attributes.csv has the rows of PS3.15 Table E.1-1 (2026c), the options that keep each one (2024e),
and marks the rows that Siemens ARTIS or PETsyngo changes at its lowest level.

safe_private.csv has the numbers and code strings of Table E.3.10-1 (2020).

reduced_private.csv has the private attributes that PETsyngo keeps at Reduced Privacy (Table 8.8-2
of its conformance statement).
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

    KEEP = auto()  # the items of a kept sequence are still processed
    REMOVE = auto()
    EMPTY = auto()
    DUMMY = auto()
    NEW_UID = auto()
    SHIFT = auto()  # move a date by the patient's offset
    CLEAN = auto()  # keep the words that identify nobody


# Where the table gives a choice such as X/Z/D, the last code is the one that is valid in any IOD.
_BY_LAST_CODE = {
    "X": Action.REMOVE,
    "Z": Action.EMPTY,
    "D": Action.DUMMY,
    "U": Action.NEW_UID,
    "U*": Action.KEEP,
}
# A UID with one of these in its keyword names a kind of thing, not a single one, so it is kept.
_NON_IDENTIFYING_UIDS = ("Class", "TransferSyntax", "CodingScheme", "ContextUID", "MappingResource")
_LOCATION_SUFFIXES = ("URL", "URI", "FilenameInContainer")
# The table removes these, but a presentation state is not valid without them.
_REQUIRED = (tag_of("PresentationCreationDate"), tag_of("PresentationCreationTime"))
# The table lists most attributes that identify one machine. This matches those that it lacks.
_EQUIPMENT = re.compile(
    r"(Station|Machine|Printer|Subsystem)Name$|SerialNumber$|^(Device|Grid|Owner)ID$|^NTPSourceAddress$"
)
# The table also lacks these notes, and these names of issuers, documents and people.
_UNLISTED_TEXT = re.compile(
    r"Comments?(On|Trial$|$)|Notes$|EntityID$|^HL7InstanceIdentifier$|^ContactDisplayName$"
    r"|^DocumentTitle$|^ContentDescription$|^RTImage(Name|Description)$|^StorageMediaFileSetID$"
)
_IDENTITY = re.compile(r"Patient(Birth|MotherBirth)?(Name|ID|Date|Address|Tele)|^AccessionNumber")
_NEVER_KEPT = (tag_of("EncryptedAttributesSequence"), tag_of("EncapsulatedDocument"))


def names_equipment(keyword: str) -> bool:
    """Return whether an attribute identifies one particular machine."""
    return bool(_EQUIPMENT.search(keyword))


class Actions(dict[int, Action]):
    """Maps each public tag to its action, for one set of options.

    A tag that the table does not list is judged by its keyword and its VR.
    """

    def __init__(self, options: Options) -> None:
        self._is_low = options.level == "low"
        is_reduced = options.level == "reduced"
        self.retained = {"dates", "patient"} if is_reduced else {*options.retain}
        self.replaces_uids = not (self._is_low or "uids" in self.retained)
        self.kept = parse_attributes(options.keep)
        self._removed = parse_attributes(options.remove)
        self._kept_private = {*self.kept}
        if is_reduced:
            self._kept_private |= _load_private_tags("reduced_private.csv")
        if "safe-private" in self.retained:
            self._kept_private |= _load_private_tags("safe_private.csv")
        self.update(_load_actions(self._is_low, frozenset(self.retained)))
        self.update(dict.fromkeys(_NEVER_KEPT, Action.REMOVE))
        public = [tag for tag in self.kept if isinstance(tag, int)]
        self.keeps_identity = any(_IDENTITY.search(keyword_of(tag)) for tag in public)
        self.update(dict.fromkeys(public, Action.KEEP))
        self.update({tag: Action.REMOVE for tag in self._removed if isinstance(tag, int)})

    def for_private(self, tag: int, elements: Elements) -> Action:
        """Return the action for a private tag of the data set `elements`."""
        private = PrivateTag.of(tag, elements)
        is_kept = (self._is_low or private in self._kept_private) and private not in self._removed
        return Action.KEEP if is_kept else Action.REMOVE

    def __missing__(self, tag: int) -> Action:
        self[tag] = action = self._unlisted_action(tag)
        return action

    def _unlisted_action(self, tag: int) -> Action:
        keyword, vr = keyword_of(tag), vr_of(tag)
        if tag < 0x00080000:  # a command, file meta or directory element
            return Action.REMOVE
        if self._is_low:
            return Action.EMPTY if keyword == "RadiationMachineName" else Action.KEEP
        if not keyword:  # a curve, an overlay, or newer than our dictionary
            return Action.REMOVE
        if vr == "UI" and "uids" not in self.retained:
            return (
                Action.KEEP
                if any(part in keyword for part in _NON_IDENTIFYING_UIDS)
                else Action.NEW_UID
            )
        if vr in ("DA", "DT") and "dates" not in self.retained:
            return Action.SHIFT if "shifted-dates" in self.retained else Action.DUMMY
        if names_equipment(keyword):
            return Action.KEEP if "device" in self.retained else Action.EMPTY
        if vr in ("LO", "SH", "ST", "LT", "UT") and _UNLISTED_TEXT.search(keyword):
            return Action.CLEAN if "descriptors" in self.retained else Action.DUMMY
        is_location = keyword.endswith(_LOCATION_SUFFIXES) and not keyword.startswith(
            "CodingScheme"
        )
        if vr == "PN":
            return Action.DUMMY
        return Action.REMOVE if is_location else Action.KEEP


@cache
def _load_private_tags(name: str) -> frozenset[PrivateTag]:
    return frozenset(
        PrivateTag(row["creator"].encode(), int(row["group"], 16), int(element, 16))
        for row in _read_csv(name)
        for element in row["elements"].split()
    )


@cache
def _load_actions(is_low: bool, retained: frozenset[str]) -> dict[int, Action]:
    """Return the action for each tag in attributes.csv, given the level and retain options."""
    table = {}
    for row in _read_csv("attributes.csv"):
        tag = int(row["tag"], 16)
        kept_by = {*row["kept_by"].split()}
        action = _BY_LAST_CODE[row["action"].rpartition("/")[2]]
        is_retained_uid = "uids" in retained and action is Action.NEW_UID
        if kept_by & retained or is_retained_uid or (is_low and not row["also_at"]):
            action = Action.KEEP
        elif "descriptors" in retained and tag in DESCRIPTORS:
            action = Action.CLEAN
        elif "dates" in kept_by and "shifted-dates" in retained:
            by_vr = {"DA": Action.SHIFT, "DT": Action.SHIFT, "TM": Action.KEEP}
            action = by_vr.get(vr_of(tag), action)
        elif tag in _REQUIRED:
            action = Action.DUMMY
        table[tag] = action
    return table


def _read_csv(name: str) -> list[dict[str, str]]:
    return list(csv.DictReader(Path(__file__).with_name(name).read_text("ascii").splitlines()))
