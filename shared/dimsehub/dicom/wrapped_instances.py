"""Wrap an instance inside another, for a peer that does not accept its SOP class.

The original data set becomes a private attribute of a *wrapper*, which is a new instance of a
common SOP class. That SOP class is called the *carrier* class. See docs/guides/forwarding.md.
"""

import hashlib
import io
from typing import IO

from pydicom import uid

from dimsehub.dicom.attributes import Attributes, code_item, to_elements
from dimsehub.dicom.codecs.transcode import inflated
from dimsehub.dicom.elements import PIXEL_DATA, Element, Elements, Encoding, FileSpan, tag_of
from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.dicom.part10 import FileMeta
from dimsehub.dicom.reader import read_data_set
from dimsehub.dicom.uids import derived_uid, is_usable_uid
from dimsehub.dicom.writer import Writer, read_value

CREATOR_TAG, CREATOR = 0x00090010, b"DIMSEHUB WRAPPED"
# The private attributes that describe and hold the wrapped data set.
_CLASS, _INSTANCE, _SYNTAX, _LENGTH, _SHA256, _PAYLOAD = range(0x00091001, 0x00091007)

_SHARED_KEYWORDS = """PatientName PatientID PatientBirthDate PatientSex StudyInstanceUID StudyDate
    StudyTime ReferringPhysicianName StudyID AccessionNumber""".split()  # noqa: SIM905
_COPIED = frozenset(map(tag_of, [*_SHARED_KEYWORDS, "SpecificCharacterSet", "IssuerOfPatientID"]))
_DESCRIPTION = "Wrapped by dimsehub"
_FIXED_DATE: Attributes = {"ContentDate": "19700101", "ContentTime": "000000"}
# The carrier SOP classes in order of preference, each with the further attributes that it needs.
CARRIERS: dict[str, Attributes] = {
    uid.RawDataStorage: {
        "Modality": "OT",
        "CreatorVersionUID": derived_uid("wrapped, layout 1"),
        "AcquisitionContextSequence": [],
        "Laterality": "",
        **_FIXED_DATE,
    },
    uid.BasicTextSRStorage: {
        "Modality": "SR",
        "ValueType": "CONTAINER",
        "ContinuityOfContent": "SEPARATE",
        "ConceptNameCodeSequence": [code_item("1", _DESCRIPTION, "99DIMSEHUB")],
        "CompletionFlag": "COMPLETE",
        "VerificationFlag": "UNVERIFIED",
        "ReferencedPerformedProcedureStepSequence": [],
        "PerformedProcedureCodeSequence": [],
        **_FIXED_DATE,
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
    carrier_class: str,
    output: IO[bytes],
    syntax: str,
    *,
    limits: Limits = DEFAULT_LIMITS,
) -> str:
    """Wrap the data set at the file's position, and return the wrapper's SOP Instance UID."""
    start = file.tell()
    wanted = _COPIED | {tag_of("SeriesInstanceUID")}
    copied = read_data_set(
        file, inner.transfer_syntax, wanted=wanted, last_tag=max(wanted), limits=limits
    )
    payload = FileSpan(start, file.seek(0, io.SEEK_END) - start)
    digest = _sha256(payload, file)
    series = copied.pop(tag_of("SeriesInstanceUID"), Element("UI", inner.sop_instance_uid.encode()))
    wrapper_uid = derived_uid(
        carrier_class, digest
    )  # reproducible, so that sending again is a duplicate
    attributes: Attributes = {
        **dict.fromkeys([*_SHARED_KEYWORDS, "Manufacturer"], ""),
        # Only if it has none to copy.
        "StudyInstanceUID": derived_uid("study", inner.sop_instance_uid),
        "SeriesInstanceUID": derived_uid(carrier_class, repr(series.value)),
        "SeriesDescription": _DESCRIPTION,
        "SeriesNumber": "9999",
        "InstanceNumber": "1",
        "SOPClassUID": carrier_class,
        "SOPInstanceUID": wrapper_uid,
    }
    elements = to_elements(attributes | CARRIERS[carrier_class]) | copied
    elements |= {
        CREATOR_TAG: Element("LO", CREATOR),
        _CLASS: Element("UI", inner.sop_class_uid.encode()),
        _INSTANCE: Element("UI", inner.sop_instance_uid.encode()),
        _SYNTAX: Element("UI", inner.transfer_syntax.encode()),
        _LENGTH: Element("LO", str(payload.length).encode()),
        _SHA256: Element("LO", digest.encode()),
        _PAYLOAD: Element("OB", payload),
    }
    if "Rows" in CARRIERS[carrier_class]:
        elements[PIXEL_DATA] = Element("OB", bytes(64))
    output.writelines(Writer(Encoding.of(syntax), source=file).data_set(elements))
    return wrapper_uid


def unwrap(
    file: IO[bytes],
    syntax: str,
    output: IO[bytes] | None = None,
    *,
    limits: Limits = DEFAULT_LIMITS,
) -> FileMeta | None:
    """Return the UIDs of the instance wrapped in the data set at the file's position.

    The wrapped data set is written to `output`. The result is None if there is none or it is
    damaged.
    """
    tags = frozenset((CREATOR_TAG, *range(_CLASS, _PAYLOAD + 1)))
    with inflated(file, syntax, limits=limits) as (plain, plain_syntax):
        elements = read_data_set(plain, plain_syntax, wanted=tags, last_tag=_PAYLOAD, limits=limits)
        meta = FileMeta(
            _read_ascii(elements, _CLASS),
            _read_ascii(elements, _INSTANCE),
            _read_ascii(elements, _SYNTAX),
        )
        payload, length = (
            elements.get(_PAYLOAD, Element("OB", b"")).value,
            _read_ascii(elements, _LENGTH),
        )
        uids = (meta.sop_class_uid, meta.sop_instance_uid, meta.transfer_syntax)
        if not (
            isinstance(payload, bytes | FileSpan)
            and length.isdecimal()
            and all(map(is_usable_uid, uids))
        ):
            return None
        # Drop the byte that pads an odd length.
        if isinstance(payload, FileSpan):
            payload = FileSpan(payload.offset, min(int(length), payload.length))
        else:
            payload = payload[: int(length)]
        if _sha256(payload, plain) != _read_ascii(elements, _SHA256):
            return None
        if output:
            output.writelines(read_value(payload, plain))
    return meta


def _read_ascii(elements: Elements, tag: int) -> str:
    value = elements[tag].value if tag in elements else b""
    return value.decode("ascii", "replace").strip(" \0") if isinstance(value, bytes) else ""


def _sha256(value: bytes | FileSpan, file: IO[bytes]) -> str:
    digest = hashlib.sha256()
    for piece in read_value(value, file):
        digest.update(piece)
    return digest.hexdigest()
