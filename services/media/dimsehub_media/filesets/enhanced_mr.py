"""This module splits an enhanced MR image into one classic MR image for each frame.

See PS3.3 A.4 and C.8.13.
"""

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
    integer_value,
    items,
    sop_reference_item,
    text,
    to_attributes,
    to_elements,
)
from dimsehub.dicom.codecs.pixels import CannotTranscode, PixelDescription
from dimsehub.dicom.elements import PIXEL_DATA, Element, Elements, FileSpan, tag_of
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
# The attributes in the functional groups that a classic image has under the same tag.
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
# For each numeric attribute of a classic image, its counterpart in an enhanced image.
_RENAMED_NUMBERS = {
    "EchoTime": "EffectiveEchoTime",
    "InversionTime": "InversionTimes",
    "ImagingFrequency": "TransmitterFrequency",
    "TriggerTime": "NominalCardiacTriggerDelayTime",
}


def split_frames(elements: Elements) -> Iterator[Elements]:
    """Yield each frame as a new instance in a new series.

    The data set must be in Explicit VR Little Endian.
    """
    image = PixelDescription.of(elements, EXPLICIT)
    pixels = elements.get(PIXEL_DATA, Element("OW", b""))
    value = pixels.value
    frames = _items(elements, _PER_FRAME)
    has_all_pixels = (
        isinstance(value, bytes | FileSpan) and length_of(value) >= image.frames * image.frame_size
    )
    if len(frames) != image.frames or not has_all_pixels:
        raise CannotTranscode("its pixel data does not match its per-frame functional groups")
    common = {tag: element for tag, element in elements.items() if tag not in _MULTI_FRAME_TAGS}
    header = to_attributes(common, EXPLICIT)
    first_number = max(integer_value(header, "InstanceNumber") - 1, 0) * image.frames + 1
    for index, frame_groups in enumerate(frames):
        groups = next(iter(_items(elements, _SHARED)), {}) | frame_groups
        # Flatten the standard functional groups. A tag with an odd group number is private.
        flattened: Elements = {}
        for tag in groups:
            if tag != _REFERENCES and not tag & 0x10000:
                flattened |= next(iter(_items(groups, tag)), {})
        legacy: Elements = {}
        for tag in _LEGACY:
            legacy |= next(iter(_items(groups, tag)), {})
        frame = common | {
            tag: element for tag, element in flattened.items() if tag in _COPIED_FROM_GROUPS
        }
        if _items(groups, _REFERENCES):
            frame[_REFERENCES] = groups[_REFERENCES]
        frame |= (
            to_elements(_classic_attributes(header | to_attributes(flattened, EXPLICIT))) | legacy
        )
        frame |= to_elements(_frame_identity(header, index, first_number + index))
        size = image.frame_size
        start = index * size
        if isinstance(value, FileSpan):
            frame[PIXEL_DATA] = Element(pixels.vr, FileSpan(value.offset + start, size))
        elif isinstance(value, bytes):
            frame[PIXEL_DATA] = Element(pixels.vr, value[start : start + size])
        yield _deep_copy(frame)


def _frame_identity(header: Attributes, index: int, number: int) -> Attributes:
    source = sop_reference_item(text(header, "SOPClassUID"), text(header, "SOPInstanceUID"))
    return {
        "SOPClassUID": MRImageStorage,
        "SOPInstanceUID": derived_uid("frame", text(header, "SOPInstanceUID"), str(index)),
        "SeriesInstanceUID": derived_uid("frames", text(header, "SeriesInstanceUID")),
        "InstanceNumber": str(number),
        "ConversionSourceAttributesSequence": [source | {"ReferencedFrameNumber": str(index + 1)}],
    }


def _classic_attributes(source: Attributes) -> Attributes:
    """Derive the attributes of the MR Image module (PS3.3 C.8.3.1) from the enhanced ones."""
    echo = text(source, "EchoPulseSequence")
    is_inverted = source.get("InversionRecovery") == "YES"
    sequence = {
        "SE": echo in ("SPIN", "BOTH"),
        "GR": echo in ("GRADIENT", "BOTH"),
        "IR": is_inverted,
        "EP": source.get("EchoPlanarPulseSequence") == "YES",
    }
    variant = {
        "SK": source.get("SegmentedKSpaceTraversal") in ("PARTIAL", "FULL"),
        "MTC": text(source, "MagnetizationTransfer").endswith("RESONANCE"),
        "SS": text(source, "SteadyStatePulseSequence") not in ("", "NONE"),
        "SP": text(source, "Spoiling") not in ("", "NONE"),
        "OSP": text(source, "OversamplingPhase") not in ("", "NONE"),
    }
    needed = """ScanOptions MRAcquisitionType RepetitionTime EchoTime EchoTrainLength SliceThickness
        PatientPosition""".split()  # noqa: SIM905
    classic: Attributes = {keyword: text(source, keyword) for keyword in needed}
    if is_inverted:
        classic["InversionTime"] = ""
    classic |= {
        "ImageType": text(source, "FrameType") or text(source, "ImageType"),
        "ScanningSequence": "\\".join(term for term, applies in sequence.items() if applies)
        or "RM",
        "SequenceVariant": "\\".join(term for term, applies in variant.items() if applies)
        or "NONE",
        "SequenceName": text(source, "PulseSequenceName").encode("ascii", "replace").decode(),
    }
    if source.get("InPlanePhaseEncodingDirection"):  # a classic image spells its terms differently
        direction = text(source, "InPlanePhaseEncodingDirection")
        terms = {"ROW": "ROW", "COLUMN": "COL"}
        classic["InPlanePhaseEncodingDirection"] = terms.get(direction, "")
    for keyword, enhanced in _RENAMED_NUMBERS.items():
        number = text(source, enhanced).partition("\\")[0]
        if re.fullmatch(r"-?\d[\d.e+\-]*", number):
            classic[keyword] = format_number_as_ds(float(number))
    if "TriggerTime" in classic:
        classic["ScanOptions"] = "CG"
    if when := re.match(r"(\d{8})([\d.]+)", text(source, "FrameAcquisitionDateTime")):
        classic |= {"AcquisitionDate": when[1], "AcquisitionTime": when[2]}
    if not items(source, "AnatomicRegionSequence") or source.get("FrameLaterality") in ("L", "R"):
        classic["Laterality"] = {"L": "L", "R": "R"}.get(text(source, "FrameLaterality"), "")
    return classic


def _items(elements: Elements, tag: int) -> list[Elements]:
    value = elements[tag].value if tag in elements else None
    return value if isinstance(value, list) else []


def _deep_copy(elements: Elements) -> Elements:
    """Copy all sequence items, because the frames share them and each may be edited later."""
    return {
        tag: Element(vr, [_deep_copy(item) for item in value] if isinstance(value, list) else value)
        for tag, (vr, value) in elements.items()
    }
