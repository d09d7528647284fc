"""An instance inside another, for a peer that refuses its class (docs/guides/forwarding.md)."""

import hashlib
import io
from typing import IO

from pydicom import uid

from dimsehub.dicom.attributes import Attributes, coded, to_elements
from dimsehub.dicom.codecs.transcode import inflated
from dimsehub.dicom.elements import PIXEL_DATA, Element, Elements, Layout, Span, tag_of
from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.dicom.part10 import FileMeta
from dimsehub.dicom.reader import read_data_set
from dimsehub.dicom.uids import derived_uid, is_usable
from dimsehub.dicom.writer import Writer, read_value

CREATOR_TAG, CREATOR = 0x00090010, b"DIMSEHUB WRAPPED"
_CLASS, _INSTANCE, _SYNTAX, _LENGTH, _SHA256, _PAYLOAD = range(0x00091001, 0x00091007)

_SHARED_KEYWORDS = """PatientName PatientID PatientBirthDate PatientSex StudyInstanceUID StudyDate
    StudyTime ReferringPhysicianName StudyID AccessionNumber""".split()  # noqa: SIM905
_COPIED = frozenset(map(tag_of, [*_SHARED_KEYWORDS, "SpecificCharacterSet", "IssuerOfPatientID"]))
_DESCRIPTION = "Wrapped by dimsehub"
_DATED: Attributes = {"ContentDate": "19700101", "ContentTime": "000000"}
# What each class needs beyond the common modules, in order of preference.
CARRIERS: dict[str, Attributes] = {
    uid.RawDataStorage: {
        "Modality": "OT",
        "CreatorVersionUID": derived_uid("wrapped, layout 1"),
        "AcquisitionContextSequence": [],
        "Laterality": "",
        **_DATED,
    },
    uid.BasicTextSRStorage: {
        "Modality": "SR",
        "ValueType": "CONTAINER",
        "ContinuityOfContent": "SEPARATE",
        "ConceptNameCodeSequence": [coded("1", _DESCRIPTION, "99DIMSEHUB")],
        "CompletionFlag": "COMPLETE",
        "VerificationFlag": "UNVERIFIED",
        "ReferencedPerformedProcedureStepSequence": [],
        "PerformedProcedureCodeSequence": [],
        **_DATED,
    },
    uid.SecondaryCaptureImageStorage: {
        "Modality": "OT",
        "ConversionType": "WSD",
        "PatientOrientation": "",
        "Laterality": "",
        "PhotometricInterpretation": "MONOCHROME2",
        **dict.fromkeys(("Rows", "Columns", "BitsAllocated", "BitsStored"), "8"),
        "SamplesPerPixel": "1",
        "HighBit": "7",
        "PixelRepresentation": "0",
    },
}


def wrap(
    file: IO[bytes],
    inner: FileMeta,
    carrier: str,
    output: IO[bytes],
    syntax: str,
    *,
    limits: Limits = DEFAULT_LIMITS,
) -> str:
    """Wrap the data set at the file's position. Returns the carrier's SOP Instance UID."""
    start = file.tell()
    wanted = _COPIED | {tag_of("SeriesInstanceUID")}
    found = read_data_set(
        file, inner.transfer_syntax, wanted=wanted, last_tag=max(wanted), limits=limits
    )
    payload = Span(start, file.seek(0, io.SEEK_END) - start)
    digest = _sha256(payload, file)
    series = found.pop(tag_of("SeriesInstanceUID"), Element("UI", inner.sop_instance_uid.encode()))
    own_uid = derived_uid(carrier, digest)  # the same each time, so that a resend is a duplicate
    described: Attributes = {
        **dict.fromkeys([*_SHARED_KEYWORDS, "Manufacturer"], ""),
        "StudyInstanceUID": derived_uid("study", inner.sop_instance_uid),  # if it has none
        "SeriesInstanceUID": derived_uid(carrier, repr(series.value)),
        "SeriesDescription": _DESCRIPTION,
        "SeriesNumber": "9999",
        "InstanceNumber": "1",
        "SOPClassUID": carrier,
        "SOPInstanceUID": own_uid,
    }
    elements = to_elements(described | CARRIERS[carrier]) | found
    elements |= {
        CREATOR_TAG: Element("LO", CREATOR),
        _CLASS: Element("UI", inner.sop_class_uid.encode()),
        _INSTANCE: Element("UI", inner.sop_instance_uid.encode()),
        _SYNTAX: Element("UI", inner.transfer_syntax.encode()),
        _LENGTH: Element("LO", str(payload.length).encode()),
        _SHA256: Element("LO", digest.encode()),
        _PAYLOAD: Element("OB", payload),
    }
    if "Rows" in CARRIERS[carrier]:
        elements[PIXEL_DATA] = Element("OB", bytes(64))
    output.writelines(Writer(Layout.of(syntax), source=file).data_set(elements))
    return own_uid


def unwrap(
    file: IO[bytes],
    syntax: str,
    output: IO[bytes] | None = None,
    *,
    limits: Limits = DEFAULT_LIMITS,
) -> FileMeta | None:
    """What the data set at the file's position holds, if it is whole. The bytes go to `output`."""
    tags = frozenset((CREATOR_TAG, *range(_CLASS, _PAYLOAD + 1)))
    with inflated(file, syntax, limits=limits) as (plain, plain_syntax):
        found = read_data_set(plain, plain_syntax, wanted=tags, last_tag=_PAYLOAD, limits=limits)
        meta = FileMeta(_text(found, _CLASS), _text(found, _INSTANCE), _text(found, _SYNTAX))
        payload, length = found.get(_PAYLOAD, Element("OB", b"")).value, _text(found, _LENGTH)
        uids = (meta.sop_class_uid, meta.sop_instance_uid, meta.transfer_syntax)
        if not (
            isinstance(payload, bytes | Span) and length.isdecimal() and all(map(is_usable, uids))
        ):
            return None
        # Without the byte that pads an odd length.
        if isinstance(payload, Span):
            payload = Span(payload.offset, min(int(length), payload.length))
        else:
            payload = payload[: int(length)]
        if _sha256(payload, plain) != _text(found, _SHA256):
            return None
        if output:
            output.writelines(read_value(payload, plain))
    return meta


def _text(elements: Elements, tag: int) -> str:
    value = elements[tag].value if tag in elements else b""
    return value.decode("ascii", "replace").strip(" \0") if isinstance(value, bytes) else ""


def _sha256(value: bytes | Span, file: IO[bytes]) -> str:
    digest = hashlib.sha256()
    for piece in read_value(value, file):
        digest.update(piece)
    return digest.hexdigest()
