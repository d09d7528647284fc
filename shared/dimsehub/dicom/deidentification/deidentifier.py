"""Change a data set so that it no longer says whose it is."""

import base64
import hmac
import re
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, timedelta
from typing import IO

from pydantic import SecretStr

from dimsehub import __version__
from dimsehub.dicom.attributes import Attributes, coded, to_elements
from dimsehub.dicom.deidentification.actions import Action, Actions, safe_private
from dimsehub.dicom.deidentification.burned_in import Withheld, drop_codec_remarks, may_show_text
from dimsehub.dicom.elements import Element, Elements, Span, tag_of, vr_of
from dimsehub.dicom.rules import set_text, text_of
from dimsehub.dicom.uids import is_standard
from dimsehub.errors import UsageError
from dimsehub.settings.deidentification import Confidentiality

_FREE_TEXT = frozenset({"PN", "LO", "SH", "ST", "LT", "UT", "UC"})
_DUMMIES = {
    **dict.fromkeys((*_FREE_TEXT, "AE", "CS", "UR"), b"REMOVED"),
    "PN": b"REMOVED^",
    "DA": b"19000101",
    "DT": b"19000101000000",
    "TM": b"000000",
    "AS": b"000D",
    "DS": b"0",
    "IS": b"0",
}
_METHODS = {  # PS3.16 CID 7050
    "": ("113100", "Basic Application Confidentiality Profile"),
    "dates": ("113106", "Retain Longitudinal Temporal Information Full Dates Option"),
    "shifted-dates": ("113107", "Retain Longitudinal Temporal Information Modified Dates Option"),
    "patient": ("113108", "Retain Patient Characteristics Option"),
    "device": ("113109", "Retain Device Identity Option"),
    "uids": ("113110", "Retain UIDs Option"),
    "safe-private": ("113111", "Retain Safe Private Option"),
    "institution": ("113112", "Retain Institution Identity Option"),
}
_CONTENT, _DOCUMENT = tag_of("ContentSequence"), tag_of("EncapsulatedDocument")
_REFERENCE, _STUDY_REFERENCE = tag_of("ReferencedSOPSequence"), tag_of("ReferencedStudySequence")
_OF_A_REFERENCE = (tag_of("RelationshipType"), tag_of("ValueType"), _REFERENCE)
_IMAGE_REFERENCES = ("ReferencedImageSequence", "SourceImageSequence")
_SHORTEST_TELLTALE = 5


@dataclass(frozen=True)
class _Person:
    shift: timedelta
    telltales: re.Pattern[bytes] | None  # the name and ID, for where no table expects them


class Deidentifier:
    """The same secret gives the same UIDs, pseudonyms and date shifts, in any process."""

    def __init__(
        self, confidentiality: Confidentiality, secret: SecretStr | None, pseudonym: str = ""
    ) -> None:
        if not secret:
            raise UsageError(
                "De-identification needs `deidentification.secret`, the same for all services."
            )
        self._key, self._pseudonym = secret.get_secret_value().encode(), pseudonym
        self._level, self._takes_text = confidentiality.level, confidentiality.include_burned_in
        self._actions = Actions(confidentiality)

    def apply(self, elements: Elements, file: IO[bytes]) -> bool:
        """Change it in place, and say whether its picture may still show text.

        `file` holds its long values. Raises `Withheld` for what has to be left out.
        """
        if (risk := may_show_text(elements)) and not self._takes_text:
            raise Withheld(f"Left out, since {risk}. --include-burned-in takes it.")
        identity = _identity(elements)
        derived = "ANON" + base64.b32encode(self._digest("patient", identity)).decode()[:12]
        shift = timedelta(days=30 + int.from_bytes(self._digest("shift", identity)[:4]) % 3650)
        is_marked = text_of(elements, "BurnedInAnnotation").upper() == "YES"
        document = elements.get(_DOCUMENT)
        self._treat(elements, _Person(shift, _telltales(elements)))
        if elements.get(_STUDY_REFERENCE) == Element("SQ", []):  # at the top it may not be empty
            del elements[_STUDY_REFERENCE]
        if document:  # who includes a document wants it
            elements[_DOCUMENT] = document
        if self._level == "high":
            for keyword in _IMAGE_REFERENCES:
                elements.pop(tag_of(keyword), None)
        set_text(elements, "PatientName", self._pseudonym or f"{derived}^")
        set_text(elements, "PatientID", self._pseudonym or derived)
        elements |= to_elements(self._record(is_anonymous=not (is_marked or document)))
        drop_codec_remarks(elements, file)
        return bool(risk)

    def instance_uid(self, original: str) -> str:
        is_new = self._actions[tag_of("SOPInstanceUID")] is Action.NEW_UID
        return self.uid_for(original) if is_new else original

    def uid_for(self, original: str) -> str:
        """The standard's own UIDs, such as a well-known frame of reference, identify nobody."""
        if not original or is_standard(original):
            return original
        return f"2.25.{uuid.UUID(bytes=self._digest('uid', original)[:16], version=4).int}"

    def _digest(self, purpose: str, value: str) -> bytes:
        return hmac.digest(self._key, f"{purpose} {value}".encode(), "sha256")

    def _treat(self, elements: Elements, person: _Person, blank: bool = False) -> None:
        """With `blank`, we are inside a sequence of which no text may stay."""
        kept_private = self._kept_private(elements)
        for tag, element in list(elements.items()):
            if tag & 0x10000:
                action = Action.KEEP if kept_private(tag) else Action.REMOVE
            else:
                action = self._actions[tag]
            if changed := self._changed(tag, element, action, person, blank):
                elements[tag] = changed
            else:
                del elements[tag]

    def _changed(
        self, tag: int, element: Element, action: Action, person: _Person, blank: bool
    ) -> Element | None:
        written_vr, value = element
        vr = written_vr if tag & 0x10000 else vr_of(tag)[:2]  # senders get it wrong, or send UN
        if action is Action.REMOVE or (vr == "SQ" and not isinstance(value, list)):
            return None  # a sequence that cannot be read cannot be cleaned either
        if isinstance(value, list):
            items = [] if action is Action.EMPTY else value
            if tag == _CONTENT and action is Action.DUMMY:
                items = _references_in(items)
            for item in items:
                self._treat(item, person, blank or action is Action.DUMMY)
            return Element("SQ", items) if items or tag != _CONTENT else None
        if action is Action.KEEP:
            is_creator = tag & 0x10000 and tag & 0xFFFF <= 0xFF
            is_text = vr in _FREE_TEXT and not is_creator
            if not (is_text and (blank or _tells(value, person))):
                return element
            action = Action.DUMMY
        if action is Action.EMPTY or value == b"":
            return Element(vr, b"")
        parts = value.strip(b" \0").split(b"\\") if isinstance(value, bytes) else []
        if vr == "UI":
            uids = (self.uid_for(part.decode("latin_1").strip(" \0")) for part in parts)
            return Element(vr, "\\".join(uids).encode("latin_1"))
        if action is Action.SHIFT:
            return Element(vr, b"\\".join(_shifted(part, person.shift) for part in parts))
        return Element(vr, _DUMMIES.get(vr, bytes(8 if vr == "FD" else 4)))

    def _kept_private(self, elements: Elements) -> Callable[[int], bool]:
        if self._level == "low":
            return lambda _: True
        kept: set[int] = set()
        for tag in elements if "safe-private" in self._actions.retained else ():
            block = tag & 0xFFFF0000 | tag >> 8 & 0xFF
            creator = elements[block].value if tag & 0x10000 and block in elements else None
            name = creator.strip(b" \0") if isinstance(creator, bytes) else b""
            if (name, tag >> 16, tag & 0xFF) in safe_private():
                kept |= {block, tag}
        return kept.__contains__

    def _record(self, *, is_anonymous: bool) -> Attributes:
        """PS3.15 E.1.1 and PS3.3 C.7.1.1."""
        retained, is_low = self._actions.retained, self._level == "low"
        method = f"dimsehub {__version__}, level {self._level}{', not anonymous' * is_low}"
        record: Attributes = {
            "PatientIdentityRemoved": "YES" if is_anonymous and not is_low else "NO",
            "DeidentificationMethod": method,
        }
        if not is_low:
            record["DeidentificationMethodCodeSequence"] = [
                coded(code, meaning)
                for option, (code, meaning) in _METHODS.items()
                if option in retained or not option
            ]
        if not is_low and "dates" not in retained:
            state = "MODIFIED" if "shifted-dates" in retained else "REMOVED"
            record["LongitudinalTemporalInformationModified"] = state
        return record


def _identity(elements: Elements) -> str:
    """Two people must never share a pseudonym, so with no ID each study is a person of its own."""
    patient_id = text_of(elements, "PatientID")
    other = text_of(elements, "IssuerOfPatientID" if patient_id else "StudyInstanceUID")
    return f"{patient_id}\\{other}"


def _telltales(elements: Elements) -> re.Pattern[bytes] | None:
    values = (
        elements.get(tag_of(keyword), (0, b""))[1] for keyword in ("PatientName", "PatientID")
    )
    bare = [value.strip(b" ^=\0") for value in values if isinstance(value, bytes)]
    patterns = [
        rb"[\^ ,]+".join(map(re.escape, re.split(rb"[\^ ,]+", value)))
        for value in bare
        if len(value) >= _SHORTEST_TELLTALE
    ]
    whole_words = rb"(?<![A-Za-z0-9])(?:%b)(?![A-Za-z0-9])" % b"|".join(patterns)
    return re.compile(whole_words, re.IGNORECASE) if patterns else None


def _tells(value: object, person: _Person) -> bool:
    if isinstance(value, Span):
        return True  # too long to have been read
    return isinstance(value, bytes) and bool(person.telltales and person.telltales.search(value))


def _references_in(content: list[Elements]) -> list[Elements]:
    """All that stays of a report's content, which a key object selection cannot do without."""
    return [
        {tag: item[tag] for tag in _OF_A_REFERENCE if tag in item}
        for item in content
        if _REFERENCE in item
    ]


def _shifted(value: bytes, shift: timedelta) -> bytes:
    found = re.fullmatch(rb"(\d{4})\.?(\d\d)\.?(\d\d)([\d.+\-]*)", value.strip())
    try:
        day = date(*map(int, found.groups()[:3])) - shift if found else None
    except (ValueError, OverflowError):
        day = None
    return day.isoformat().replace("-", "").encode() + found[4] if day and found else _DUMMIES["DA"]
