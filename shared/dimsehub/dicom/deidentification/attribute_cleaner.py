"""Apply the de-identification action of each attribute of one instance, at every depth."""

import re
from collections.abc import Callable, Iterable
from datetime import date, timedelta
from typing import IO

from dimsehub.dicom.attributes import character_set_of
from dimsehub.dicom.charsets import CharacterSet, character_set
from dimsehub.dicom.deidentification import structured_content as content
from dimsehub.dicom.deidentification.actions import Action, Actions
from dimsehub.dicom.deidentification.descriptors import clean_text
from dimsehub.dicom.deidentification.identifiers import Occurrence
from dimsehub.dicom.deidentification.leaks import occurrences
from dimsehub.dicom.deidentification.originals import Originals
from dimsehub.dicom.elements import Element, Elements, FileSpan, tag_of, vr_of
from dimsehub.dicom.tags import creator_tag, is_creator
from dimsehub.dicom.writer import read_value

_FREE_TEXT = frozenset({"PN", "LO", "SH", "ST", "LT", "UT", "UC"})
_TEXT = _FREE_TEXT | {"AE", "UR"}
_DUMMIES = {
    **dict.fromkeys((*_TEXT, "CS"), b"REMOVED"),
    "PN": b"REMOVED^",
    "DA": b"19000101",
    "DT": b"19000101000000",
    "TM": b"000000",
    "AS": b"000D",
    "DS": b"0",
    "IS": b"0",
}
# A longer private value is not cleaned, but the final check for leaks still reads it.
_MAX_PRIVATE_LENGTH = 16 << 20
_ANY_UID = re.compile(rb"(?!1\.2\.840\.10008\.)(?<![\d.])(?:[12](?:\.\d+){6,}|2\.25\.\d{20,})")
_UIDS = re.compile(rb"[12](?:\.\d+){2,}(?:\\[12](?:\.\d+){2,})*[ \0]?")
_SOP_CLASS = tag_of("SOPClassUID")


class AttributeCleaner:
    """De-identifies the attributes of one instance in place. `file` holds its long values."""

    def __init__(
        self,
        actions: Actions,
        originals: Originals,
        file: IO[bytes],
        uid_for: Callable[[str], str],
        shift: timedelta,
    ) -> None:
        self._actions = actions
        self._originals = originals
        self._file = file
        self._uid_for = uid_for
        self._shift = shift
        self._patient = originals.patient_identifiers()
        self._others = originals.other_identifiers()
        # Values already found to be clean, since a long report repeats most of them.
        self._known_clean: set[tuple[int, bytes]] = set()
        self.keeps_dose = False

    def apply(self, elements: Elements) -> None:
        self.keeps_dose = "dose" in self._actions.retained and content.is_dose_report(elements)
        self._clean_data_set(elements, character_set(""), replaces_text=False)

    def _clean_data_set(
        self, elements: Elements, charset: CharacterSet, *, replaces_text: bool
    ) -> None:
        """Clean a data set or an item. With `replaces_text`, all free text becomes a dummy."""
        charset = character_set_of(elements, charset)
        actions = {tag: self._action(tag, elements) for tag in elements}
        for tag, action in list(actions.items()):
            if tag & 0x10000 and not is_creator(tag) and action is not Action.REMOVE:
                actions[creator_tag(tag)] = Action.KEEP
        for tag, element in list(elements.items()):
            if changed := self._apply_action(tag, element, actions[tag], charset, replaces_text):
                elements[tag] = changed
            else:
                del elements[tag]

    def _action(self, tag: int, elements: Elements) -> Action:
        if tag & 0x10000:
            return self._actions.for_private(tag, elements)
        action = self._actions[tag]
        if self.keeps_dose and tag == content.TEXT and action is Action.KEEP:
            return Action.CLEAN if content.is_technical_text(elements) else action
        return action

    def _apply_action(
        self, tag: int, element: Element, action: Action, charset: CharacterSet, replaces_text: bool
    ) -> Element | None:
        """Return the element after its action, or None to remove it."""
        written_vr, value = element
        vr = written_vr if tag & 0x10000 else vr_of(tag)[:2]  # senders write a wrong VR, or UN
        if action is Action.REMOVE or (vr == "SQ" and not isinstance(value, list)):
            return None  # a sequence that cannot be read cannot be cleaned either
        if isinstance(value, list):
            items = [] if action is Action.EMPTY else value
            if tag == content.CONTENT and action is Action.DUMMY and self.keeps_dose:
                items, action = content.dose_content(items, self._actions.retained), Action.KEEP
            elif tag == content.CONTENT and action is Action.DUMMY:
                items = content.references_in(items)
            for item in items:
                self._clean_data_set(
                    item, charset, replaces_text=replaces_text or action is Action.DUMMY
                )
            return Element("SQ", items) if items or tag != content.CONTENT else None
        if action is Action.EMPTY or value == b"":
            return element if action is Action.KEEP else Element(vr, b"")
        if replaces_text and vr in _FREE_TEXT and not is_creator(tag):
            action = Action.DUMMY
        if action is Action.CLEAN and isinstance(value, bytes):
            return Element(vr, self._clean_description(tag, vr, value, charset))
        if action is Action.KEEP:
            return self._clean_kept(tag, vr, element)
        parts = value.strip(b" \0").split(b"\\") if isinstance(value, bytes) else []
        if vr == "UI":
            return Element(vr, self._new_uids(parts))
        if action is Action.SHIFT:
            return Element(vr, b"\\".join(shift_date(part, self._shift) for part in parts))
        return Element(vr, _DUMMIES.get(vr, bytes(8 if vr == "FD" else 4)))

    def _clean_kept(self, tag: int, vr: str, element: Element) -> Element:
        """Return a kept element, with any identifier in it replaced.

        Identifiers also occur where no table expects them. The final check finds those that remain.
        """
        value = element.value
        is_private = tag & 0x10000 and not is_creator(tag)
        if isinstance(value, FileSpan) and (vr in _TEXT or is_private):
            if value.length > _MAX_PRIVATE_LENGTH:
                return element
            value = b"".join(read_value(value, self._file))
        is_searched = is_private or vr in _TEXT or (vr == "UI" and tag != _SOP_CLASS)
        if not (isinstance(value, bytes) and is_searched) or (tag, value) in self._known_clean:
            return element
        replaces_uids = is_private and self._actions.replaces_uids
        if replaces_uids and vr in ("UI", "UN") and _UIDS.fullmatch(value):
            return Element(vr, self._new_uids(value.strip(b" \0").split(b"\\")))
        spans = [(found.start, found.end) for found in self._occurrences(tag, vr, value)]
        # A vendor's private header may also hold the UIDs of the instances used for planning.
        if replaces_uids:
            spans += [match.span() for match in _ANY_UID.finditer(value)]
        if not spans:
            self._known_clean.add((tag, value))
            return element
        if vr == "UI":
            return Element(vr, self._new_uids(value.strip(b" \0").split(b"\\")))
        return Element(vr, _DUMMIES.get(vr) or _overwritten(value, spans, b"X"))

    def _occurrences(self, tag: int, vr: str, value: bytes) -> list[Occurrence]:
        found = list(occurrences(self._patient, tag, vr, value))
        if tag not in self._actions.kept and vr not in ("UI", "DS", "IS", "DA", "DT", "TM"):
            found += occurrences(self._others, tag, vr, value)
        return found

    def _clean_description(self, tag: int, vr: str, value: bytes, charset: CharacterSet) -> bytes:
        """Remove identifying words from a description, or return a dummy if that is not enough."""
        words = set(self._originals.name_words)
        for _, start, end, _ in self._occurrences(tag, vr, value):
            words.add(charset.decode(value[start:end], vr))
        try:
            text = clean_text(charset.decode(value, vr), words)
            cleaned = charset.encode(text, vr)
        except UnicodeEncodeError:
            return _DUMMIES[vr]
        return cleaned if cleaned and not self._occurrences(tag, vr, cleaned) else _DUMMIES[vr]

    def _new_uids(self, parts: Iterable[bytes]) -> bytes:
        uids = (self._uid_for(part.decode("latin_1").strip(" \0")) for part in parts)
        return "\\".join(uids).encode("latin_1")


def _overwritten(value: bytes, spans: Iterable[tuple[int, int]], filler: bytes) -> bytes:
    """Overwrite the spans, so that every length and offset inside the value stays right."""
    changed = bytearray(value)
    for start, end in spans:
        changed[start:end] = re.sub(rb"[^\0]", filler, value[start:end])
    return bytes(changed)


def shift_date(value: bytes, shift: timedelta) -> bytes:
    """Move a DA or DT value back by `shift`. An invalid value becomes the dummy date."""
    match = re.fullmatch(rb"(\d{4})\.?(\d\d)\.?(\d\d)([\d.+\-]*)", value.strip())
    if not match:
        return _DUMMIES["DA"]
    year, month, day, time = match.groups()
    try:
        shifted = date(int(year), int(month), int(day)) - shift
    except (ValueError, OverflowError):
        return _DUMMIES["DA"]
    return shifted.isoformat().replace("-", "").encode() + time
