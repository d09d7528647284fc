"""This module reads the user's own files, which the emulator sends instead of phantom images.

A DICOM file keeps its SOP class. A picture becomes a Secondary Capture.
"""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
from PIL import Image, ImageOps, ImageSequence, UnidentifiedImageError

from dimsehub.dicom import uids
from dimsehub.dicom.attributes import Attributes, to_elements
from dimsehub.dicom.codecs.transcode import inflated, transcode
from dimsehub.dicom.element_text import set_attributes, text_of
from dimsehub.dicom.elements import PIXEL_DATA, Element, Elements, tag_of
from dimsehub.dicom.part10 import NotADicomFile, NotAnInstance, identify_instance
from dimsehub.dicom.reader import read_data_set
from dimsehub.errors import DimsehubError
from dimsehub_emulator.objects.images import SECONDARY_CAPTURE, pixel_module

_FORMATS = ("PNG", "JPEG", "TIFF", "BMP")
_GREY_BITS = {"1": 8, "L": 8, "LA": 8, "I": 16, "I;16": 16, "I;16B": 16}
_REPLACED_UID_TAGS = {
    *map(
        tag_of, ("SOPInstanceUID", "SeriesInstanceUID", "StudyInstanceUID", "FrameOfReferenceUID")
    ),
    *map(tag_of, ("ReferencedSOPInstanceUID", "ReferencedFrameOfReferenceUID")),
}
# The groups of the patient, clinical trial, study and visit.
_REMOVED_GROUPS = (0x0010, 0x0012, 0x0032, 0x0038)
_REMOVED_KEYWORDS = """
    ReferringPhysicianName PhysiciansOfRecord NameOfPhysiciansReadingStudy ProcedureCodeSequence
    AdmittingDiagnosesDescription ReferencedStudySequence ReferencedPatientSequence
    ReferencedPerformedProcedureStepSequence RequestAttributesSequence ReferencedRequestSequence
    IssuerOfAccessionNumberSequence PerformedProcedureStepDescription OriginalAttributesSequence
    DigitalSignaturesSequence"""

# A data set, the file that holds its bulk values, and its transfer syntax.
SourceDataSet = tuple[Elements, IO[bytes], str]


def read_data_sets(path: Path) -> Iterator[SourceDataSet]:
    """Yield the data set of a DICOM file, or one for each page of a picture.

    Any other kind of file yields nothing.
    """
    with path.open("rb") as file:
        try:
            meta, _ = identify_instance(file)
        except NotAnInstance:
            return
        except NotADicomFile:
            yield from ((each, file, uids.EXPLICIT) for each in _read_pictures(file))
            return
        with _little_endian(file, meta.transfer_syntax) as (plain, syntax):
            yield read_data_set(plain, syntax), plain, syntax


def assign_to_exam(elements: Elements, header: Attributes, step_uid: str) -> None:
    """Give a data set the exam's patient and study, and new UIDs.

    The same old UID always gets the same new one, so references between the files stay valid.
    """
    old_study = text_of(elements, "StudyInstanceUID")
    removed_tags = {*map(tag_of, _REMOVED_KEYWORDS.split())}
    for tag in [tag for tag in elements if tag >> 16 in _REMOVED_GROUPS or tag in removed_tags]:
        del elements[tag]
    _replace_uids(elements, step_uid, {old_study: str(header["StudyInstanceUID"])})
    set_attributes(elements, header)


def _replace_uids(elements: Elements, step_uid: str, fixed_uids: dict[str, str]) -> None:
    for tag, (vr, value) in elements.items():
        for item in value if isinstance(value, list) else ():
            _replace_uids(item, step_uid, fixed_uids)
        old = value.decode("latin_1").strip(" \0") if isinstance(value, bytes) else ""
        if tag in _REPLACED_UID_TAGS and old and not uids.is_standard_uid(old):
            elements[tag] = Element(
                vr, (fixed_uids.get(old) or uids.derived_uid(step_uid, old)).encode()
            )


@contextmanager
def _little_endian(file: IO[bytes], syntax: str) -> Iterator[tuple[IO[bytes], str]]:
    if syntax != uids.BIG_ENDIAN:
        with inflated(file, syntax) as plain:
            yield plain
        return
    with tempfile.TemporaryFile() as swapped:
        transcode(file, syntax, swapped, uids.EXPLICIT)
        swapped.seek(0)
        yield swapped, uids.EXPLICIT


def _read_pictures(file: IO[bytes]) -> Iterator[Elements]:
    file.seek(0)
    try:
        with Image.open(file, formats=_FORMATS) as opened:
            pages = ImageSequence.Iterator(opened) if opened.format == "TIFF" else [opened]
            for page in pages:
                yield _to_secondary_capture(
                    ImageOps.exif_transpose(page), was_lossy=_is_jpeg(opened)
                )
    except UnidentifiedImageError:
        return
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError):
        raise DimsehubError("The picture is damaged or too large") from None


def _is_jpeg(picture: Image.Image) -> bool:
    return picture.format in ("JPEG", "MPO") or "jpeg" in str(picture.info.get("compression"))


def _to_secondary_capture(picture: Image.Image, *, was_lossy: bool) -> Elements:
    bits = _GREY_BITS.get(picture.mode, 24)
    if picture.mode == "F" or max(picture.size) > 0xFFFF:
        raise ValueError
    pixels = np.asarray(picture if bits == 16 else picture.convert("L" if bits == 8 else "RGB"))
    if bits == 16 and not 0 <= pixels.min() <= pixels.max() <= 0xFFFF:
        raise ValueError
    header = SECONDARY_CAPTURE | pixel_module(picture.height, picture.width, bits)
    header |= {"SOPInstanceUID": uids.new_uid(), "SeriesInstanceUID": "1", "SeriesNumber": "1"}
    header |= {"Laterality": "", "LossyImageCompression": "01" if was_lossy else "00"}
    data = pixels.astype("<u2" if bits == 16 else "u1").tobytes()
    return to_elements(header) | {PIXEL_DATA: Element("OW" if bits == 16 else "OB", data)}
