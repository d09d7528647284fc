"""Carry out the action of each attribute of one instance, at every depth."""

import re
from collections.abc import Callable, Iterable
from datetime import date, timedelta
from typing import IO

from dimsehub.dicom.attributes import declared_set
from dimsehub.dicom.charsets import CharacterSet, character_set
from dimsehub.dicom.deidentification import structured_content as content
from dimsehub.dicom.deidentification.actions import Action, Actions
from dimsehub.dicom.deidentification.descriptors import cleaned_text
from dimsehub.dicom.deidentification.identifiers import Occurrence
from dimsehub.dicom.deidentification.leaks import occurrences
from dimsehub.dicom.deidentification.originals import Originals
from dimsehub.dicom.elements import Element, Elements, Span, tag_of, vr_of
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
_LONGEST_PRIVATE = 16 << 20  # a longer one is not cleaned in memory; the last check still reads it
_ANY_UID = re.compile(rb"(?!1\.2\.840\.10008\.)(?<![\d.])(?:[12](?:\.\d+){6,}|2\.25\.\d{20,})")
_UIDS = re.compile(rb"[12](?:\.\d+){2,}(?:\\[12](?:\.\d+){2,})*[ \0]?")
_SOP_CLASS = tag_of("SOPClassUID")


class Treatment:
    """The changes to one instance. `file` holds its long values."""

    def __init__(
        self,
        actions: Actions,
        originals: Originals,
        file: IO[bytes],
        uid_for: Callable[[str], str],
        shift: timedelta,
    ) -> None:
        self._actions, self._originals, self._file = actions, originals, file
        self._uid_for, self._shift = uid_for, shift
        self._patient, self._others = originals.of_the_patient(), originals.of_others()
        self._clean: set[tuple[int, bytes]] = set()  # a long report repeats most of its values
        self.keeps_dose = False

    def apply(self, elements: Elements) -> None:
        self.keeps_dose = "dose" in self._actions.retained and content.is_dose_report(elements)
        self._treat(elements, character_set(""), is_blank=False)

    def _treat(self, elements: Elements, charset: CharacterSet, *, is_blank: bool) -> None:
        """With `is_blank`, we are inside a sequence of which no text may stay."""
        charset = declared_set(elements, charset)
        actions = {tag: self._action(tag, elements) for tag in elements}
        for tag, action in list(actions.items()):
            if tag & 0x10000 and not is_creator(tag) and action is not Action.REMOVE:
                actions[creator_tag(tag)] = Action.KEEP
        for tag, element in list(elements.items()):
            if changed := self._changed(tag, element, actions[tag], charset, is_blank):
                elements[tag] = changed
            else:
                del elements[tag]

    def _action(self, tag: int, elements: Elements) -> Action:
        if tag & 0x10000:
            return self._actions.of_private(tag, elements)
        action = self._actions[tag]
        if self.keeps_dose and tag == content.TEXT and action is Action.KEEP:
            return Action.CLEAN if content.is_technical_text(elements) else action
        return action

    def _changed(
        self, tag: int, element: Element, action: Action, charset: CharacterSet, is_blank: bool
    ) -> Element | None:
        written_vr, value = element
        vr = written_vr if tag & 0x10000 else vr_of(tag)[:2]  # senders get it wrong, or send UN
        if action is Action.REMOVE or (vr == "SQ" and not isinstance(value, list)):
            return None  # a sequence that cannot be read cannot be cleaned either
        if isinstance(value, list):
            items = [] if action is Action.EMPTY else value
            if tag == content.CONTENT and action is Action.DUMMY and self.keeps_dose:
                items, action = content.dose_content(items, self._actions.retained), Action.KEEP
            elif tag == content.CONTENT and action is Action.DUMMY:
                items = content.references_in(items)
            for item in items:
                self._treat(item, charset, is_blank=is_blank or action is Action.DUMMY)
            return Element("SQ", items) if items or tag != content.CONTENT else None
        if action is Action.EMPTY or value == b"":
            return element if action is Action.KEEP else Element(vr, b"")
        if is_blank and vr in _FREE_TEXT and not is_creator(tag):
            action = Action.DUMMY
        if action is Action.CLEAN and isinstance(value, bytes):
            return Element(vr, self._cleaned(tag, vr, value, charset))
        if action is Action.KEEP:
            return self._kept(tag, vr, element)
        parts = value.strip(b" \0").split(b"\\") if isinstance(value, bytes) else []
        if vr == "UI":
            return Element(vr, self._new_uids(parts))
        if action is Action.SHIFT:
            return Element(vr, b"\\".join(_shifted(part, self._shift) for part in parts))
        return Element(vr, _DUMMIES.get(vr, bytes(8 if vr == "FD" else 4)))

    def _kept(self, tag: int, vr: str, element: Element) -> Element:
        """Identifiers turn up where no table expects them. The last check finds what stays."""
        value, is_private = element.value, tag & 0x10000 and not is_creator(tag)
        if isinstance(value, Span) and (vr in _TEXT or is_private):
            if value.length > _LONGEST_PRIVATE:
                return element
            value = b"".join(read_value(value, self._file))
        is_treated = is_private or vr in _TEXT or (vr == "UI" and tag != _SOP_CLASS)
        if not (isinstance(value, bytes) and is_treated) or (tag, value) in self._clean:
            return element
        replaces_uids = is_private and self._actions.replaces_uids
        if replaces_uids and vr in ("UI", "UN") and _UIDS.fullmatch(value):
            return Element(vr, self._new_uids(value.strip(b" \0").split(b"\\")))
        spans = [each[1:3] for each in self._occurrences(tag, vr, value)]
        # A vendor's own header also names the instances that it was planned on.
        spans += [each.span() for each in _ANY_UID.finditer(value)] if replaces_uids else []
        if not spans:
            self._clean.add((tag, value))
            return element
        if vr == "UI":
            return Element(vr, self._new_uids(value.strip(b" \0").split(b"\\")))
        return Element(vr, _DUMMIES.get(vr) or _overwritten(value, spans, b"X"))

    def _occurrences(self, tag: int, vr: str, value: bytes) -> list[Occurrence]:
        found = list(occurrences(self._patient, tag, vr, value))
        if tag not in self._actions.kept and vr not in ("UI", "DS", "IS", "DA", "DT", "TM"):
            found += occurrences(self._others, tag, vr, value)
        return found

    def _cleaned(self, tag: int, vr: str, value: bytes, charset: CharacterSet) -> bytes:
        words = set(self._originals.name_words)
        for _, start, end, _ in self._occurrences(tag, vr, value):
            words.add(charset.decode(value[start:end], vr))
        try:
            text = cleaned_text(charset.decode(value, vr), words)
            cleaned = charset.encode(text, vr)
        except UnicodeEncodeError:
            return _DUMMIES[vr]
        return cleaned if cleaned and not self._occurrences(tag, vr, cleaned) else _DUMMIES[vr]

    def _new_uids(self, parts: Iterable[bytes]) -> bytes:
        uids = (self._uid_for(part.decode("latin_1").strip(" \0")) for part in parts)
        return "\\".join(uids).encode("latin_1")


def _overwritten(value: bytes, spans: Iterable[tuple[int, int]], filler: bytes) -> bytes:
    """Every length and offset inside the value stays right."""
    changed = bytearray(value)
    for start, end in spans:
        changed[start:end] = re.sub(rb"[^\0]", filler, value[start:end])
    return bytes(changed)


def _shifted(value: bytes, shift: timedelta) -> bytes:
    found = re.fullmatch(rb"(\d{4})\.?(\d\d)\.?(\d\d)([\d.+\-]*)", value.strip())
    try:
        day = date(*map(int, found.groups()[:3])) - shift if found else None
    except (ValueError, OverflowError):
        day = None
    return day.isoformat().replace("-", "").encode() + found[4] if day and found else _DUMMIES["DA"]
