"""An enhanced MR image as classic MR images, one for each frame (PS3.3 A.4, C.8.13)."""

import re
from collections.abc import Iterator

from pydicom.uid import (
    EnhancedMRImageStorage,
    LegacyConvertedEnhancedMRImageStorage,
    MRImageStorage,
)
from pydicom.valuerep import format_number_as_ds

from dimsehub.dicom.attributes import (
    Attributes,
    items,
    reference,
    text,
    to_attributes,
    to_elements,
    whole_number,
)
from dimsehub.dicom.codecs.pixels import CannotTranscode, Image
from dimsehub.dicom.elements import PIXEL_DATA, Element, Elements, Span, tag_of
from dimsehub.dicom.uids import EXPLICIT, derived_uid
from dimsehub.dicom.writer import length_of

SPLITTABLE_CLASSES = (EnhancedMRImageStorage, LegacyConvertedEnhancedMRImageStorage)


def _tags(keywords: str) -> frozenset[int]:
    return frozenset(map(tag_of, keywords.split()))


_SHARED = tag_of("SharedFunctionalGroupsSequence")
_PER_FRAME = tag_of("PerFrameFunctionalGroupsSequence")
_MULTI_FRAME_TAGS = {_SHARED, _PER_FRAME} | _tags("""
    NumberOfFrames DimensionOrganizationSequence DimensionIndexSequence DimensionOrganizationType
    ConcatenationUID ConcatenationFrameOffsetNumber InConcatenationNumber
    InConcatenationTotalNumber SOPInstanceUIDOfConcatenationSource RepresentativeFrameNumber
    AcquisitionContextSequence ReferencedImageEvidenceSequence SourceImageEvidenceSequence
    IconImageSequence DigitalSignaturesSequence MACParametersSequence
""")
_REFERENCES = tag_of("ReferencedImageSequence")
# What the functional groups hold under the same tag as a classic image.
_COPIED_FROM_GROUPS = _tags("""
    PixelSpacing SliceThickness SpacingBetweenSlices ImagePositionPatient ImageOrientationPatient
    WindowCenter WindowWidth WindowCenterWidthExplanation VOILUTFunction RescaleIntercept
    RescaleSlope RescaleType RepetitionTime FlipAngle EchoTrainLength NumberOfAverages
    PixelBandwidth PercentSampling PercentPhaseFieldOfView InPlanePhaseEncodingDirection
    ReceiveCoilName TransmitCoilName AnatomicRegionSequence DiffusionBValue SourceImageSequence
""")
_LEGACY = _tags("""
    UnassignedSharedConvertedAttributesSequence UnassignedPerFrameConvertedAttributesSequence
""")
_RENAMED_NUMBERS = {
    "EchoTime": "EffectiveEchoTime",
    "InversionTime": "InversionTimes",
    "ImagingFrequency": "TransmitterFrequency",
    "TriggerTime": "NominalCardiacTriggerDelayTime",
}


def split_frames(elements: Elements) -> Iterator[Elements]:
    """Of a data set in Explicit VR Little Endian. They are new instances, in a new series."""
    image, pixels = Image.of(elements, EXPLICIT), elements.get(PIXEL_DATA, Element("OW", b""))
    frames, value = _items(elements, _PER_FRAME), pixels.value
    is_whole = (
        isinstance(value, bytes | Span) and length_of(value) >= image.frames * image.frame_size
    )
    if len(frames) != image.frames or not is_whole:
        raise CannotTranscode("its frames do not fit their description")
    common = {tag: element for tag, element in elements.items() if tag not in _MULTI_FRAME_TAGS}
    header = to_attributes(common, EXPLICIT)
    first = max(whole_number(header, "InstanceNumber") - 1, 0) * image.frames + 1
    for index, own in enumerate(frames):
        groups = next(iter(_items(elements, _SHARED)), {}) | own
        inside: Elements = {}
        for tag in (tag for tag in groups if tag != _REFERENCES and not tag & 0x10000):
            inside |= next(iter(_items(groups, tag)), {})
        legacy = {t: e for tag in _LEGACY for i in _items(groups, tag)[:1] for t, e in i.items()}
        frame = common | {
            tag: element for tag, element in inside.items() if tag in _COPIED_FROM_GROUPS
        }
        frame |= {tag: groups[tag] for tag in (_REFERENCES,) if _items(groups, tag)}
        frame |= to_elements(_classic_attributes(header | to_attributes(inside, EXPLICIT))) | legacy
        frame |= to_elements(_frame_identity(header, index, first + index))
        start, size = index * image.frame_size, image.frame_size
        if isinstance(value, Span):
            frame[PIXEL_DATA] = Element(pixels.vr, Span(value.offset + start, size))
        elif isinstance(value, bytes):
            frame[PIXEL_DATA] = Element(pixels.vr, value[start : start + size])
        yield _deep_copy(frame)


def _frame_identity(header: Attributes, index: int, number: int) -> Attributes:
    source = reference(text(header, "SOPClassUID"), text(header, "SOPInstanceUID"))
    return {
        "SOPClassUID": MRImageStorage,
        "SOPInstanceUID": derived_uid("frame", text(header, "SOPInstanceUID"), str(index)),
        "SeriesInstanceUID": derived_uid("frames", text(header, "SeriesInstanceUID")),
        "InstanceNumber": str(number),
        "ConversionSourceAttributesSequence": [source | {"ReferencedFrameNumber": str(index + 1)}],
    }


def _classic_attributes(found: Attributes) -> Attributes:
    """What the MR Image module needs (PS3.3 C.8.3.1), from its enhanced counterparts."""
    echo, is_inverted = text(found, "EchoPulseSequence"), found.get("InversionRecovery") == "YES"
    sequence = {
        "SE": echo in ("SPIN", "BOTH"),
        "GR": echo in ("GRADIENT", "BOTH"),
        "IR": is_inverted,
        "EP": found.get("EchoPlanarPulseSequence") == "YES",
    }
    variant = {
        "SK": found.get("SegmentedKSpaceTraversal") in ("PARTIAL", "FULL"),
        "MTC": text(found, "MagnetizationTransfer").endswith("RESONANCE"),
        "SS": text(found, "SteadyStatePulseSequence") not in ("", "NONE"),
        "SP": text(found, "Spoiling") not in ("", "NONE"),
        "OSP": text(found, "OversamplingPhase") not in ("", "NONE"),
    }
    needed = """ScanOptions MRAcquisitionType RepetitionTime EchoTime EchoTrainLength SliceThickness
        PatientPosition""".split()  # noqa: SIM905
    classic: Attributes = {keyword: text(found, keyword) for keyword in needed}
    classic |= {"InversionTime": ""} if is_inverted else {}
    classic |= {
        "ImageType": text(found, "FrameType") or text(found, "ImageType"),
        "ScanningSequence": "\\".join(term for term, is_so in sequence.items() if is_so) or "RM",
        "SequenceVariant": "\\".join(term for term, is_so in variant.items() if is_so) or "NONE",
        "SequenceName": text(found, "PulseSequenceName").encode("ascii", "replace").decode(),
    }
    if found.get("InPlanePhaseEncodingDirection"):  # spelt otherwise in a classic image
        direction = text(found, "InPlanePhaseEncodingDirection")
        classic["InPlanePhaseEncodingDirection"] = {"ROW": "ROW", "COLUMN": "COL"}.get(
            direction, ""
        )
    for keyword, enhanced in _RENAMED_NUMBERS.items():
        if re.fullmatch(r"-?\d[\d.e+\-]*", number := text(found, enhanced).partition("\\")[0]):
            classic[keyword] = format_number_as_ds(float(number))
    if "TriggerTime" in classic:
        classic["ScanOptions"] = "CG"
    if when := re.match(r"(\d{8})([\d.]+)", text(found, "FrameAcquisitionDateTime")):
        classic |= {"AcquisitionDate": when[1], "AcquisitionTime": when[2]}
    if not items(found, "AnatomicRegionSequence") or found.get("FrameLaterality") in ("L", "R"):
        classic["Laterality"] = {"L": "L", "R": "R"}.get(text(found, "FrameLaterality"), "")
    return classic


def _items(elements: Elements, tag: int) -> list[Elements]:
    value = elements[tag].value if tag in elements else None
    return value if isinstance(value, list) else []


def _deep_copy(elements: Elements) -> Elements:
    """The frames share their items, and each may be changed in place later."""
    return {
        tag: Element(vr, [_deep_copy(item) for item in value] if isinstance(value, list) else value)
        for tag, (vr, value) in elements.items()
    }
