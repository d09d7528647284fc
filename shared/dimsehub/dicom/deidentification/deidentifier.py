"""Change a data set so that it no longer says whose it is."""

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
from dimsehub.dicom.attributes import Attributes, coded, to_elements
from dimsehub.dicom.codecs.fragments import repair_encapsulation
from dimsehub.dicom.codecs.pixels import CannotTranscode
from dimsehub.dicom.codecs.transcode import inflated, with_changed_pixels
from dimsehub.dicom.deidentification import burned_in, pixel_data
from dimsehub.dicom.deidentification.actions import Action, Actions
from dimsehub.dicom.deidentification.burned_in import DOCUMENT, Withheld
from dimsehub.dicom.deidentification.identifiers import Identifiers, words_of
from dimsehub.dicom.deidentification.leaks import check_for_leaks
from dimsehub.dicom.deidentification.options import Options, Rectangle, Site
from dimsehub.dicom.deidentification.originals import Originals
from dimsehub.dicom.deidentification.treatment import Treatment
from dimsehub.dicom.element_text import set_text, text_of
from dimsehub.dicom.elements import Element, Elements, tag_of
from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.dicom.reader import read_data_set
from dimsehub.dicom.uids import EXPLICIT, is_standard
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
_IMAGE_REFERENCES = ("ReferencedImageSequence", "SourceImageSequence")


@dataclass(frozen=True)
class Deidentified:
    """A de-identified data set that is still to be written."""

    elements: Elements
    file: IO[bytes]  # holds its long values
    syntax: str  # of those values
    may_show_text: bool
    identifiers: Identifiers
    limits: Limits

    def check(self, written: IO[bytes], syntax: str) -> None:
        """Check the data set at the file's position, as it will leave. Raises `Withheld`."""
        with inflated(written, syntax, limits=self.limits) as (plain, syntax):
            check_for_leaks(
                read_data_set(plain, syntax, limits=self.limits), plain, self.identifiers
            )


class Deidentifier:
    """The same secret gives the same UIDs, pseudonyms and date shifts, in any process."""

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
        self._key, self._pseudonym = site.secret.get_secret_value().encode(), pseudonym
        self._level, self._takes_text = options.level, options.include_burned_in
        self._actions, self._blanking_rules = Actions(options), site.blank

    @contextmanager
    def applied(self, elements: Elements, file: IO[bytes], syntax: str) -> Iterator[Deidentified]:
        """Change elements that were read from `file`. Raises `Withheld` for what must stay here."""
        syntax = repair_encapsulation(elements, file, syntax, self._limits)
        risk, rectangles = self._burned_in(elements, file, syntax)
        overlay_bits = pixel_data.embedded_overlay_bits(elements, syntax)
        changes_pixels = bool(rectangles) or (
            self._level != "low"
            and pixel_data.hides_data(elements, file, syntax, overlay_bits, self._limits)
        )
        identifiers = self._change_header(elements, file, is_blanked=bool(rectangles))
        with ExitStack() as stack:
            if changes_pixels:
                changed = stack.enter_context(tempfile.SpooledTemporaryFile(_IN_MEMORY))
                change = partial(pixel_data.cleaned, rectangles=rectangles)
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
            burned_in.drop_codec_remarks(elements, file)
            check_for_leaks(elements, file, identifiers)  # compression may hide what this can see
            yield Deidentified(elements, file, syntax, bool(risk), identifiers, self._limits)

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

    def _burned_in(
        self, elements: Elements, file: IO[bytes], syntax: str
    ) -> tuple[str, list[Rectangle]]:
        """Why the picture may identify the patient even after the rectangles are blanked."""
        risk, rectangles = burned_in.may_show_text(elements), []
        if risk:  # so a rule for a CT's dose screen leaves its slices alone
            rectangles = pixel_data.rectangles_for(
                self._blanking_rules, elements, file, syntax, self._limits
            )
        if rectangles and not (
            burned_in.shows_a_person(elements) or burned_in.is_document(elements)
        ):
            risk = ""
        if risk and not self._takes_text:
            raise Withheld(f"Left out, since {risk}. --include-burned-in takes it.")
        return risk, rectangles

    def _change_header(
        self, elements: Elements, file: IO[bytes], *, is_blanked: bool
    ) -> Identifiers:
        originals = Originals.of(elements, self._actions)
        if text_of(elements, "PatientIdentityRemoved") == "YES":  # it may get its pseudonym again
            own = words_of(self._pseudonym)
            originals.terms = [each for each in originals.terms if not {*each.words} <= {*own}]
        # Whoever includes a document wants it. In any other class nobody expects one.
        document = elements.get(DOCUMENT) if burned_in.is_document(elements) else None
        if is_blanked:
            set_text(elements, "BurnedInAnnotation", "NO")
            elements.pop(tag_of("IconImageSequence"), None)
        is_marked = text_of(elements, "BurnedInAnnotation").upper() == "YES"
        options = self._change_attributes(elements, file, originals)
        options |= {"pixels"} if is_blanked else set()
        if document:
            elements[DOCUMENT] = document
        else:
            burned_in.drop_document(elements)
        self._record(elements, options, is_anonymous=not (is_marked or document))
        return originals.of_the_patient()

    def _change_attributes(
        self, elements: Elements, file: IO[bytes], originals: Originals
    ) -> set[str]:
        """Return the options of the profile that bore on this instance."""
        identity = _identity(elements)
        derived = "ANON" + base64.b32encode(self._digest("patient", identity)).decode()[:12]
        shift = timedelta(days=30 + int.from_bytes(self._digest("shift", identity)[:4]) % 3650)
        treatment = Treatment(self._actions, originals, file, self.uid_for, shift)
        treatment.apply(elements)
        if elements.get(_STUDY_REFERENCE) == Element("SQ", []):  # at the top it may not be empty
            del elements[_STUDY_REFERENCE]
        for tag in map(tag_of, _IMAGE_REFERENCES if self._level == "high" else ()):
            if tag not in self._actions.kept:
                elements.pop(tag, None)
        for keyword, made_up in (("PatientName", f"{derived}^"), ("PatientID", derived)):
            if tag_of(keyword) not in self._actions.kept:
                set_text(elements, keyword, self._pseudonym or made_up)
        return self._actions.retained - (set() if treatment.keeps_dose else {"dose"})

    def _record(self, elements: Elements, options: Collection[str], *, is_anonymous: bool) -> None:
        """Add to what an earlier de-identification has recorded (PS3.15 E.1.1, PS3.3 C.7.1.1)."""
        is_low, earlier = self._level == "low", text_of(elements, "DeidentificationMethod")
        methods = [*earlier.split("\\")] if earlier else []
        methods.append(f"dimsehub {__version__}, level {self._level}{', not anonymous' * is_low}")
        methods += ["Some attributes were kept on request"] if self._actions.kept else []
        set_text(elements, "DeidentificationMethod", "\\".join(dict.fromkeys(methods)))
        was_removed = text_of(elements, "PatientIdentityRemoved") == "YES"
        is_removed = is_anonymous and (was_removed or not (is_low or self._actions.keeps_identity))
        record: Attributes = {"PatientIdentityRemoved": "YES" if is_removed else "NO"}
        if not is_low:
            _add_codes(elements, [_METHODS[o] for o in _METHODS if o in options or o == "basic"])
        if not is_low and "dates" not in options:
            keyword = "LongitudinalTemporalInformationModified"
            is_shifted = "shifted-dates" in options and text_of(elements, keyword) != "REMOVED"
            record[keyword] = "MODIFIED" if is_shifted else "REMOVED"
        elements |= to_elements(record)


def _add_codes(elements: Elements, codes: list[tuple[str, str]]) -> None:
    earlier = elements.get(_METHOD_CODES, Element("SQ", [])).value
    items = earlier if isinstance(earlier, list) else []
    known = {text_of(item, "CodeValue") for item in items}
    items += [to_elements(coded(*code)) for code in codes if code[0] not in known]
    elements[_METHOD_CODES] = Element("SQ", items)


def _identity(elements: Elements) -> str:
    """Two people must never share a pseudonym, so with no ID each study is a person of its own."""
    patient_id = text_of(elements, "PatientID")
    other = text_of(elements, "IssuerOfPatientID" if patient_id else "StudyInstanceUID")
    return f"{patient_id}\\{other}"
