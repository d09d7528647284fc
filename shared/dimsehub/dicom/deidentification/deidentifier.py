"""De-identify one instance: its attributes, its pixels, and the record of what was done."""

import base64
import hmac
import tempfile
import uuid
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from typing import IO

from dimsehub import __version__
from dimsehub.dicom.attributes import Attributes, code_item, to_elements
from dimsehub.dicom.codecs.fragments import repair_encapsulation
from dimsehub.dicom.codecs.pixels import CannotTranscode
from dimsehub.dicom.codecs.transcode import inflated, with_changed_pixels
from dimsehub.dicom.deidentification import burned_in, pixel_data
from dimsehub.dicom.deidentification.actions import Action, Actions
from dimsehub.dicom.deidentification.attribute_cleaner import AttributeCleaner, shift_date
from dimsehub.dicom.deidentification.burned_in import DOCUMENT, Withheld
from dimsehub.dicom.deidentification.identifiers import IdentifierFinder, words_of
from dimsehub.dicom.deidentification.leaks import check_for_leaks
from dimsehub.dicom.deidentification.options import Options, Rectangle, Site
from dimsehub.dicom.deidentification.originals import Originals
from dimsehub.dicom.deidentification.restoration import (
    Substitutes,
    date_in,
    is_own_uid,
    text_elements,
)
from dimsehub.dicom.element_text import set_text, text_of
from dimsehub.dicom.elements import Element, Elements, tag_of
from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.dicom.reader import read_data_set
from dimsehub.dicom.uids import EXPLICIT, is_standard_uid
from dimsehub.errors import UsageError

_METHODS = {  # PS3.16 CID 7050
    "basic": ("113100", "Basic Application Confidentiality Profile"),
    "pixels": ("113101", "Clean Pixel Data Option"),
    "dose": ("113104", "Clean Structured Content Option"),
    "descriptors": ("113105", "Clean Descriptors Option"),
    "dates": ("113106", "Retain Longitudinal Temporal Information Full Dates Option"),
    "shifted-dates": ("113107", "Retain Longitudinal Temporal Information Modified Dates Option"),
    "patient": ("113108", "Retain Patient Characteristics Option"),
    "device": ("113109", "Retain Device Identity Option"),
    "uids": ("113110", "Retain UIDs Option"),
    "safe-private": ("113111", "Retain Safe Private Option"),
    "institution": ("113112", "Retain Institution Identity Option"),
}
_IN_MEMORY = 16 << 20
_STUDY_REFERENCE = tag_of("ReferencedStudySequence")
_METHOD_CODES = tag_of("DeidentificationMethodCodeSequence")
_OWN_UIDS = frozenset(map(tag_of, ("StudyInstanceUID", "SeriesInstanceUID", "SOPInstanceUID")))
_DUMMY_DATE = "19000101"
_IMAGE_REFERENCES = ("ReferencedImageSequence", "SourceImageSequence")


@dataclass(frozen=True)
class Deidentified:
    """A de-identified data set that has not been written yet."""

    elements: Elements
    file: IO[bytes]  # holds its long values
    syntax: str  # the transfer syntax of those values
    may_show_text: bool
    identifiers: IdentifierFinder  # the original values, which must not occur in the output
    limits: Limits

    def check(self, written: IO[bytes], syntax: str) -> None:
        """Search the written data set, at the file's position, for leaks. Raises `Withheld`."""
        with inflated(written, syntax, limits=self.limits) as (plain, syntax):
            check_for_leaks(
                read_data_set(plain, syntax, limits=self.limits), plain, self.identifiers
            )


class Deidentifier:
    """De-identifies instances with one set of options.

    The same site secret gives the same UIDs, pseudonyms and date shifts in every process.
    """

    def __init__(
        self,
        options: Options,
        site: Site | None,
        pseudonym: str = "",
        *,
        limits: Limits = DEFAULT_LIMITS,
    ) -> None:
        self._limits = limits
        if not (site and site.secret):
            raise UsageError(
                "De-identification needs `deidentification.secret`, the same for all services."
            )
        self._key = site.secret.get_secret_value().encode()
        self._pseudonym = pseudonym
        self._level = options.level
        self._includes_burned_in = options.include_burned_in
        self._actions = Actions(options)
        self._blanking_rules = site.blank

    @contextmanager
    def applied(self, elements: Elements, file: IO[bytes], syntax: str) -> Iterator[Deidentified]:
        """De-identify elements that were read from `file`, and provide the result.

        The elements are changed in place. Raises `Withheld` if the instance must not be released.
        """
        syntax = repair_encapsulation(elements, file, syntax, self._limits)
        risk, rectangles = self._assess_burned_in(elements, file, syntax)
        overlay_bits = pixel_data.embedded_overlay_bits(elements, syntax)
        changes_pixels = bool(rectangles) or (
            self._level != "low"
            and pixel_data.has_data_in_unused_bits(
                elements, file, syntax, overlay_bits, self._limits
            )
        )
        identifiers = self._change_header(elements, file, is_blanked=bool(rectangles))
        with ExitStack() as stack:
            if changes_pixels:
                changed = stack.enter_context(tempfile.SpooledTemporaryFile(_IN_MEMORY))
                change = partial(pixel_data.clean_frame, rectangles=rectangles)
                try:
                    for piece in with_changed_pixels(elements, file, syntax, change, self._limits):
                        changed.write(piece)
                except CannotTranscode as error:
                    raise Withheld(f"Left out, since {error}.") from None
                changed.seek(0)
                elements, file, syntax = (
                    read_data_set(changed, EXPLICIT, limits=self._limits),
                    changed,
                    EXPLICIT,
                )
            burned_in.blank_codec_comments(elements, file)
            # Check now as well, because compression could hide a leak from the final check.
            check_for_leaks(elements, file, identifiers)
            yield Deidentified(elements, file, syntax, bool(risk), identifiers, self._limits)

    def instance_uid(self, original: str) -> str:
        """Return the SOP Instance UID that an instance has after de-identification."""
        is_new = self._actions[tag_of("SOPInstanceUID")] is Action.NEW_UID
        return self.uid_for(original) if is_new else original

    def uid_for(self, original: str) -> str:
        """Return the replacement for a UID. Standard UIDs identify nobody, so they are kept."""
        if not original or is_standard_uid(original):
            return original
        return f"2.25.{uuid.UUID(bytes=self._digest('uid', original)[:16], version=4).int}"

    def substitutes(self, elements: Elements) -> Substitutes:
        """Return what de-identification would put in place of the Patient ID, UIDs and dates.

        The instance's own UIDs are included even if they are kept.
        """
        derived, shift = self._pseudonym_and_shift(elements)
        found = Substitutes(patient_id=self._pseudonym or derived, originals={derived: ""})
        if tag_of("PatientID") in self._actions.kept:
            found.patient_id = text_of(elements, "PatientID")
        for data_set, tag, vr, values in text_elements(elements):
            action = Action.NEW_UID if tag & 0x10000 else self._actions[tag]
            if vr == "UI" and action in (Action.NEW_UID, Action.DUMMY):
                found.originals |= {self.uid_for(uid): uid for uid in filter(is_own_uid, values)}
            elif data_set is elements and tag in _OWN_UIDS:
                found.originals[values[0]] = values[0]
            elif action is Action.SHIFT:
                dates = filter(None, map(date_in, values))
                found.originals |= {shift_date(day.encode(), shift).decode(): day for day in dates}
        found.originals.pop(_DUMMY_DATE, None)  # it stands for any invalid date
        study_uid = text_of(elements, "StudyInstanceUID")
        is_new = self._actions[tag_of("StudyInstanceUID")] is Action.NEW_UID
        found.study_uid = self.uid_for(study_uid) if is_new else study_uid
        return found

    def _pseudonym_and_shift(self, elements: Elements) -> tuple[str, timedelta]:
        identity = _patient_identity(elements)
        pseudonym = "ANON" + base64.b32encode(self._digest("patient", identity)).decode()[:12]
        days = 30 + int.from_bytes(self._digest("shift", identity)[:4]) % 3650
        return pseudonym, timedelta(days=days)

    def _digest(self, purpose: str, value: str) -> bytes:
        """Return a keyed hash, which cannot be reversed or recomputed without the secret."""
        return hmac.digest(self._key, f"{purpose} {value}".encode(), "sha256")

    def _assess_burned_in(
        self, elements: Elements, file: IO[bytes], syntax: str
    ) -> tuple[str, list[Rectangle]]:
        """Return any risk that remains after blanking, and the rectangles to blank.

        Raises `Withheld` if a risk remains, unless the options include those instances.
        """
        risk = burned_in.burned_in_risk(elements)
        rectangles = []
        if risk:  # only then, so that a rule for a CT's dose screen leaves its slices alone
            rectangles = pixel_data.rectangles_for(
                self._blanking_rules, elements, file, syntax, self._limits
            )
        if rectangles and not (
            burned_in.shows_a_person(elements) or burned_in.is_document(elements)
        ):
            risk = ""
        if risk and not self._includes_burned_in:
            raise Withheld(f"Left out, since {risk}. Use --include-burned-in to include it.")
        return risk, rectangles

    def _change_header(
        self, elements: Elements, file: IO[bytes], *, is_blanked: bool
    ) -> IdentifierFinder:
        """De-identify the attributes, and return the original values that must no longer occur."""
        originals = Originals.of(elements, self._actions)
        # Its name may already be the pseudonym, which must not count as a leak.
        if text_of(elements, "PatientIdentityRemoved") == "YES":
            pseudonym_words = words_of(self._pseudonym)
            originals.terms = [
                term for term in originals.terms if not {*term.words} <= {*pseudonym_words}
            ]
        # Keep the document of a document SOP class, since the user chose to include it. In any
        # other SOP class a document is unexpected, and is removed.
        document = elements.get(DOCUMENT) if burned_in.is_document(elements) else None
        if is_blanked:
            set_text(elements, "BurnedInAnnotation", "NO")
            elements.pop(tag_of("IconImageSequence"), None)
        is_marked = text_of(elements, "BurnedInAnnotation").upper() == "YES"
        options = self._change_attributes(elements, file, originals)
        if is_blanked:
            options.add("pixels")
        if document:
            elements[DOCUMENT] = document
        else:
            burned_in.drop_document(elements)
        self._record_method(elements, options, is_anonymous=not (is_marked or document))
        return originals.patient_identifiers()

    def _change_attributes(
        self, elements: Elements, file: IO[bytes], originals: Originals
    ) -> set[str]:
        """Apply each attribute's action, and return the profile options that were used."""
        derived, shift = self._pseudonym_and_shift(elements)
        cleaner = AttributeCleaner(self._actions, originals, file, self.uid_for, shift)
        cleaner.apply(elements)
        # Referenced Study Sequence must not be empty at the top level.
        if elements.get(_STUDY_REFERENCE) == Element("SQ", []):
            del elements[_STUDY_REFERENCE]
        for tag in map(tag_of, _IMAGE_REFERENCES if self._level == "high" else ()):
            if tag not in self._actions.kept:
                elements.pop(tag, None)
        for keyword, generated in (("PatientName", f"{derived}^"), ("PatientID", derived)):
            if tag_of(keyword) not in self._actions.kept:
                set_text(elements, keyword, self._pseudonym or generated)
        return self._actions.retained - (set() if cleaner.keeps_dose else {"dose"})

    def _record_method(
        self, elements: Elements, options: Collection[str], *, is_anonymous: bool
    ) -> None:
        """Record the method, and keep any earlier record (PS3.15 E.1.1, PS3.3 C.7.1.1)."""
        is_low = self._level == "low"
        earlier = text_of(elements, "DeidentificationMethod")
        methods = earlier.split("\\") if earlier else []
        warning = ", not anonymous" if is_low else ""
        methods.append(f"dimsehub {__version__}, level {self._level}{warning}")
        if self._actions.kept:
            methods.append("Some attributes were kept on request")
        set_text(elements, "DeidentificationMethod", "\\".join(dict.fromkeys(methods)))
        was_removed = text_of(elements, "PatientIdentityRemoved") == "YES"
        is_removed = is_anonymous and (was_removed or not (is_low or self._actions.keeps_identity))
        record: Attributes = {"PatientIdentityRemoved": "YES" if is_removed else "NO"}
        if not is_low:
            _add_codes(
                elements,
                [_METHODS[option] for option in _METHODS if option in options or option == "basic"],
            )
        if not is_low and "dates" not in options:
            keyword = "LongitudinalTemporalInformationModified"
            is_shifted = "shifted-dates" in options and text_of(elements, keyword) != "REMOVED"
            record[keyword] = "MODIFIED" if is_shifted else "REMOVED"
        elements |= to_elements(record)


def _add_codes(elements: Elements, codes: list[tuple[str, str]]) -> None:
    earlier = elements.get(_METHOD_CODES, Element("SQ", [])).value
    items = earlier if isinstance(earlier, list) else []
    known = {text_of(item, "CodeValue") for item in items}
    items += [to_elements(code_item(*code)) for code in codes if code[0] not in known]
    elements[_METHOD_CODES] = Element("SQ", items)


def _patient_identity(elements: Elements) -> str:
    """Return the text from which a patient's pseudonym and date shift are derived.

    Two people must never share a pseudonym, so without a Patient ID each study counts as a person.
    """
    patient_id = text_of(elements, "PatientID")
    qualifier = text_of(elements, "IssuerOfPatientID" if patient_id else "StudyInstanceUID")
    return f"{patient_id}\\{qualifier}"
