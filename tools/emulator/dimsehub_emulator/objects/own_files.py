"""The user's files in place of the phantom: DICOM instances, and pictures as Secondary Capture."""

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
from dimsehub.dicom.part10 import NoInstance, NotADicomFile, identify
from dimsehub.dicom.reader import read_data_set
from dimsehub.errors import DimsehubError
from dimsehub_emulator.objects.images import CAPTURE, pixel_module

_FORMATS = ("PNG", "JPEG", "TIFF", "BMP")
_GREY = {"1": 8, "L": 8, "LA": 8, "I": 16, "I;16": 16, "I;16B": 16}
_RENEWED = {
    *map(
        tag_of, ("SOPInstanceUID", "SeriesInstanceUID", "StudyInstanceUID", "FrameOfReferenceUID")
    ),
    *map(tag_of, ("ReferencedSOPInstanceUID", "ReferencedFrameOfReferenceUID")),
}
_GROUPS_OF_THE_EXAM = (0x0010, 0x0012, 0x0032, 0x0038)  # patient, trial, study and visit
_OF_THE_EXAM = """
    ReferringPhysicianName PhysiciansOfRecord NameOfPhysiciansReadingStudy ProcedureCodeSequence
    AdmittingDiagnosesDescription ReferencedStudySequence ReferencedPatientSequence
    ReferencedPerformedProcedureStepSequence RequestAttributesSequence ReferencedRequestSequence
    IssuerOfAccessionNumberSequence PerformedProcedureStepDescription OriginalAttributesSequence
    DigitalSignaturesSequence"""

Source = tuple[Elements, IO[bytes], str]  # with the file that holds its long values, and its syntax


def sources(path: Path) -> Iterator[Source]:
    """None for a file of another kind."""
    with path.open("rb") as file:
        try:
            meta, _ = identify(file)
        except NoInstance:
            return
        except NotADicomFile:
            yield from ((each, file, uids.EXPLICIT) for each in _pictures(file))
            return
        with _little_endian(file, meta.transfer_syntax) as (plain, syntax):
            yield read_data_set(plain, syntax), plain, syntax


def adopt(elements: Elements, header: Attributes, step_uid: str) -> None:
    """Give it this exam's patient and study, and new UIDs that keep its references whole."""
    old_study, gone = text_of(elements, "StudyInstanceUID"), {*map(tag_of, _OF_THE_EXAM.split())}
    for tag in [tag for tag in elements if tag >> 16 in _GROUPS_OF_THE_EXAM or tag in gone]:
        del elements[tag]
    _renew(elements, step_uid, {old_study: str(header["StudyInstanceUID"])})
    set_attributes(elements, header)


def _renew(elements: Elements, step_uid: str, known: dict[str, str]) -> None:
    for tag, (vr, value) in elements.items():
        for item in value if isinstance(value, list) else ():
            _renew(item, step_uid, known)
        old = value.decode("latin_1").strip(" \0") if isinstance(value, bytes) else ""
        if tag in _RENEWED and old and not uids.is_standard(old):
            elements[tag] = Element(
                vr, (known.get(old) or uids.derived_uid(step_uid, old)).encode()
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


def _pictures(file: IO[bytes]) -> Iterator[Elements]:
    file.seek(0)
    try:
        with Image.open(file, formats=_FORMATS) as opened:
            pages = ImageSequence.Iterator(opened) if opened.format == "TIFF" else [opened]
            for page in pages:
                yield _capture(ImageOps.exif_transpose(page), was_lossy=_is_jpeg(opened))
    except UnidentifiedImageError:
        return
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError):
        raise DimsehubError("It is a picture that is damaged, or too large") from None


def _is_jpeg(picture: Image.Image) -> bool:
    return picture.format in ("JPEG", "MPO") or "jpeg" in str(picture.info.get("compression"))


def _capture(picture: Image.Image, *, was_lossy: bool) -> Elements:
    bits = _GREY.get(picture.mode, 24)
    if picture.mode == "F" or max(picture.size) > 0xFFFF:
        raise ValueError
    pixels = np.asarray(picture if bits == 16 else picture.convert("L" if bits == 8 else "RGB"))
    if bits == 16 and not 0 <= pixels.min() <= pixels.max() <= 0xFFFF:
        raise ValueError
    header = CAPTURE | pixel_module(picture.height, picture.width, bits)
    header |= {"SOPInstanceUID": uids.new_uid(), "SeriesInstanceUID": "1", "SeriesNumber": "1"}
    header |= {"Laterality": "", "LossyImageCompression": "01" if was_lossy else "00"}
    data = pixels.astype("<u2" if bits == 16 else "u1").tobytes()
    return to_elements(header) | {PIXEL_DATA: Element("OW" if bits == 16 else "OB", data)}
