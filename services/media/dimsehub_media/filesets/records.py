"""This module chooses the directory record type of an instance, and its keys (PS3.3 F.5).

Every media profile gets the additional keys of PS3.11 H.3.3, which include those of the other
annexes.
"""

import hashlib
import re
from functools import lru_cache

from pydicom import config
from pydicom.uid import UID
from pydicom.valuerep import MAX_VALUE_LEN, validate_value

from dimsehub.dicom.attributes import (
    CHARACTER_SET,
    Attributes,
    Value,
    code_item,
    first_item,
    items,
    text,
    vr_of_keyword,
)
from dimsehub.dicom.elements import tag_of

NO_DATE = "19000101"
ROOT_RECORD_TYPES = ("HANGING PROTOCOL", "PALETTE", "IMPLANT", "IMPLANT ASSY", "IMPLANT GROUP")

_CONTENT = "ContentDate! ContentTime!"
_CONTENT_IDENTIFICATION = "InstanceNumber! ContentLabel! ContentDescription ContentCreatorName"
_GEOMETRY = """ReferencedImageSequence? FrameOfReferenceUID? SynchronizationFrameOfReferenceUID?
    AcquisitionTimeSynchronized? AcquisitionDateTime? ImagePositionPatient?
    ImageOrientationPatient? PixelSpacing?"""
_DOCUMENT = f"InstanceNumber! {_CONTENT} ConceptNameCodeSequence! ContentSequence?"
# The keys of each record type. A key with ! needs a value (type 1). A key with ? is included only
# if the instance has a value. The other keys may be empty (type 2).
_KEYS = {
    "PATIENT": "PatientName PatientID! IssuerOfPatientID? PatientBirthDate? PatientSex?",
    "STUDY": "StudyDate! StudyTime! StudyDescription StudyInstanceUID! StudyID! AccessionNumber",
    "SERIES": """Modality! SeriesInstanceUID! SeriesNumber! SeriesDescription? InstitutionName?
        InstitutionAddress? PerformingPhysicianName?""",
    "IMAGE": f"""InstanceNumber! ImageType? CalibrationImage? LossyImageCompressionRatio? Rows?
        Columns? NumberOfFrames? {_GEOMETRY}""",
    "RT DOSE": "InstanceNumber! DoseSummationType!",
    "RT STRUCTURE SET": "InstanceNumber! StructureSetLabel! StructureSetDate StructureSetTime",
    "RT PLAN": "InstanceNumber! RTPlanLabel! RTPlanDate RTPlanTime",
    "RT TREAT RECORD": "InstanceNumber! TreatmentDate TreatmentTime",
    "PRESENTATION": f"""PresentationCreationDate! PresentationCreationTime!
        {_CONTENT_IDENTIFICATION} ReferencedSeriesSequence? BlendingSequence?""",
    "WAVEFORM": f"InstanceNumber! {_CONTENT}",
    "SR DOCUMENT": f"{_DOCUMENT} CompletionFlag! VerificationFlag! VerificationDateTime?",
    "KEY OBJECT DOC": _DOCUMENT,
    "SPECTROSCOPY": f"""ImageType! {_CONTENT} InstanceNumber! ReferencedImageEvidenceSequence?
        NumberOfFrames! Rows! Columns! DataPointRows! DataPointColumns! {_GEOMETRY}""",
    "RAW DATA": f"{_CONTENT} InstanceNumber",
    **dict.fromkeys(
        ("REGISTRATION", "FIDUCIAL", "VALUE MAP", "MEASUREMENT", "SURFACE", "TRACT", "ANNOTATION"),
        f"{_CONTENT} {_CONTENT_IDENTIFICATION}",
    ),
    "ENCAP DOC": """ContentDate ContentTime InstanceNumber! DocumentTitle HL7InstanceIdentifier?
        ConceptNameCodeSequence MIMETypeOfEncapsulatedDocument!""",
    "STEREOMETRIC": _CONTENT_IDENTIFICATION,
    "PLAN": "",
    "SURFACE SCAN": _CONTENT,
    "ASSESSMENT": "InstanceNumber! InstanceCreationDate! InstanceCreationTime",
    "RADIOTHERAPY": """InstanceNumber! UserContentLabel? UserContentLongLabel? ContentDescription
        ContentCreatorName""",
    "HANGING PROTOCOL": """HangingProtocolName! HangingProtocolDescription! HangingProtocolLevel!
        HangingProtocolCreator! HangingProtocolCreationDateTime! HangingProtocolDefinitionSequence?
        NumberOfPriorsReferenced! HangingProtocolUserIdentificationCodeSequence""",
    "PALETTE": "ContentLabel! ContentDescription",
    "IMPLANT": "Manufacturer! ImplantName! ImplantSize? ImplantPartNumber!",
    "IMPLANT ASSY": "ImplantAssemblyTemplateName! Manufacturer! ProcedureTypeCodeSequence!",
    "IMPLANT GROUP": "ImplantTemplateGroupName! ImplantTemplateGroupIssuer!",
    "PRIVATE": "",
}
# These patterns are matched with the keyword of the SOP class. The first match decides.
_RECORD_TYPES = {
    "PresentationState|StructuredDisplay": "PRESENTATION",
    "KeyObjectSelection": "KEY OBJECT DOC",
    "SRStorage|ProcedureLog|ReportStorage": "SR DOCUMENT",
    "Waveform": "WAVEFORM",
    "Encapsulated": "ENCAP DOC",
    "MRSpectroscopy": "SPECTROSCOPY",
    "RawData": "RAW DATA",
    "SpatialRegistration": "REGISTRATION",
    "SpatialFiducials": "FIDUCIAL",
    "RealWorldValueMapping": "VALUE MAP",
    "Stereometric": "STEREOMETRIC",
    "Measurements|IntraocularLens": "MEASUREMENT",
    "SurfaceSegmentation": "SURFACE",
    "SurfaceScan": "SURFACE SCAN",
    "Tractography": "TRACT",
    "ContentAssessment": "ASSESSMENT",
    "BulkSimpleAnnotations": "ANNOTATION",
    "RTDose": "RT DOSE",
    "RTStructureSet": "RT STRUCTURE SET",
    "RT(Ion)?Plan": "RT PLAN",
    "Treatment(Summary)?Record": "RT TREAT RECORD",
    "(Beams|Setup)DeliveryInstruction": "PLAN",
    "^RT(?!Image)|Radiation(Record)?Storage": "RADIOTHERAPY",
    "HangingProtocol": "HANGING PROTOCOL",
    "ColorPalette": "PALETTE",
    "GenericImplant": "IMPLANT",
    "ImplantAssembly": "IMPLANT ASSY",
    "ImplantTemplateGroup": "IMPLANT GROUP",
    "Image|Segmentation|Volume|Map": "IMAGE",
}
_DATES = ("StudyDate", "SeriesDate", "ContentDate", "AcquisitionDate", "InstanceCreationDate")
_DEFAULTS: Attributes = {
    "Modality": "OT",
    "CompletionFlag": "PARTIAL",
    "VerificationFlag": "UNVERIFIED",
    "DoseSummationType": "PLAN",
    "HangingProtocolLevel": "SITE",
    "ImageType": "DERIVED\\PRIMARY\\SPECTROSCOPY\\NONE",
    "MIMETypeOfEncapsulatedDocument": "application/octet-stream",
}
_DEFAULTS_BY_VR: Attributes = {
    **dict.fromkeys(("IS", "US", "UL"), "1"),
    "DA": NO_DATE,
    "DT": NO_DATE,
    "TM": "000000",
    "SQ": [code_item("0", "Unknown", "99DIMSEHUB")],
}
_ENUMERATED_VALUES = {
    "PatientSex": ("M", "F", "O"),
    "CompletionFlag": ("PARTIAL", "COMPLETE"),
    "VerificationFlag": ("UNVERIFIED", "VERIFIED"),
    "CalibrationImage": ("YES", "NO"),
}
_SHARED_GROUPS = "SharedFunctionalGroupsSequence"
_SERIES_REFERENCES = ("ReferencedSeriesSequence", "SeriesInstanceUID", "ReferencedImageSequence")

KEY_TAGS = frozenset(
    tag_of(keyword.rstrip("!?"))
    for keyword in (
        *" ".join(_KEYS.values()).split(),
        *_DATES,
        *(date.replace("Date", "Time") for date in _DATES),
        *(CHARACTER_SET, _SHARED_GROUPS, "VerifyingObserverSequence"),
        *("SOPClassUID", "SOPInstanceUID", "RelatedGeneralSOPClassUID"),
    )
)


def record_type_of(header: Attributes) -> str:
    """Return the Directory Record Type. An unknown SOP class gets IMAGE or PRIVATE."""
    known = _record_type_of_class(text(header, "SOPClassUID"))
    return known or ("IMAGE" if text(header, "Rows") else "PRIVATE")


def record_keys(record_type: str, header: Attributes) -> Attributes:
    """Return the keys of a record. The instance itself is not changed.

    A missing or invalid value is replaced with a default if the key needs one, and otherwise left
    empty or omitted.
    """
    header = _with_nested_keys(header)
    keys: Attributes = {}
    for keyword, requirement in _key_requirements(record_type):
        value = header.get(keyword, "")
        value = _valid_value(keyword, value) if isinstance(value, str) else value
        if requirement == "!":
            keys[keyword] = value or _default_value(keyword, header)
        elif value or not requirement:
            empty: Value = [] if vr_of_keyword(keyword) == "SQ" else ""
            keys[keyword] = value or empty
    if keys.get("VerificationFlag") == "VERIFIED":
        keys.setdefault("VerificationDateTime", NO_DATE)
    else:
        keys.pop("VerificationDateTime", None)
    return keys


@lru_cache(maxsize=256)
def _record_type_of_class(sop_class: str) -> str:
    keyword = UID(sop_class, config.IGNORE).keyword
    return next(
        (
            record_type
            for pattern, record_type in _RECORD_TYPES.items()
            if re.search(pattern, keyword)
        ),
        "",
    )


@lru_cache
def _key_requirements(record_type: str) -> list[tuple[str, str]]:
    """Return each keyword of the record type with its mark: "!", "?" or ""."""
    return re.findall(r"(\w+)([!?]?)", _KEYS[record_type])


def _with_nested_keys(header: Attributes) -> Attributes:
    """Add the keys that the instance has only inside sequences, and trim those sequences."""
    if not header.keys() & {_SHARED_GROUPS, "ContentSequence", "BlendingSequence"}:
        return header
    extended = dict(header)
    for shared in items(header, _SHARED_GROUPS)[:1]:
        for macro in ("PlanePositionSequence", "PlaneOrientationSequence", "PixelMeasuresSequence"):
            extended |= first_item(shared, macro)
        extended.setdefault("ReferencedImageSequence", items(shared, "ReferencedImageSequence"))
    extended["ContentSequence"] = [
        {keyword: value for keyword, value in item.items() if keyword != "ContentSequence"}
        for item in items(header, "ContentSequence")
        if item.get("RelationshipType") == "HAS CONCEPT MOD"
    ]
    extended["BlendingSequence"] = [
        {k: v for k, v in item.items() if k in ("StudyInstanceUID", *_SERIES_REFERENCES)}
        for item in items(header, "BlendingSequence")
    ]
    observers = items(header, "VerifyingObserverSequence")
    times = (text(each, "VerificationDateTime") for each in observers)
    extended["VerificationDateTime"] = max(times, default="")
    return extended


@lru_cache(maxsize=4096)
def _valid_value(keyword: str, value: str) -> str:
    """Return the value, with a simple repair if needed, or "" if it is invalid for its VR."""
    vr = vr_of_keyword(keyword)
    if vr == "UI" or not value:  # even an invalid UID must match that of its instance
        return value
    if vr in ("SH", "LO", "PN"):
        first_value = re.sub(r"[\x00-\x1f]", " ", value.partition("\\")[0])
        groups = first_value.split("=", 2) if vr == "PN" else [first_value]
        return "=".join(group[: MAX_VALUE_LEN.get(vr, 64)] for group in groups)
    value = {"DA": value.replace(".", ""), "TM": value.replace(":", "")}.get(vr, value)
    value = value.upper() if vr == "CS" else value
    # Some devices write a date such as 99990101 for "unknown".
    is_placeholder_date = vr in ("DA", "DT") and value[0] not in "12"
    if is_placeholder_date or value not in _ENUMERATED_VALUES.get(keyword, (value,)):
        return ""
    try:
        for part in value.split("\\") if vr not in ("US", "UL") else ():
            validate_value(vr, part, config.RAISE)
    except ValueError:
        return ""
    return value


def _default_value(keyword: str, header: Attributes) -> Value:
    """Return a value for a required key that the instance lacks."""
    vr = vr_of_keyword(keyword)
    # The ID is derived from the name and the birth date, so two patients never share it.
    if keyword == "PatientID":
        name = text(header, "PatientName").strip("^=")
        born = text(header, "PatientBirthDate")
        identity = f"{name}\\{born}" if name else text(header, "StudyInstanceUID")
        return f"NO_ID_{hashlib.sha256(identity.encode()).hexdigest()[:10].upper()}"
    if vr in ("DA", "TM"):
        others = _DATES if vr == "DA" else (date.replace("Date", "Time") for date in _DATES)
        if found := next(filter(None, (_valid_value(k, text(header, k)) for k in others)), ""):
            return found
    return _DEFAULTS.get(keyword) or _DEFAULTS_BY_VR.get(vr, "UNKNOWN")
