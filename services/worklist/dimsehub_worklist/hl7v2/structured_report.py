"""Build a Basic Text SR (PS3.3 A.35.1) from an HL7 report."""

from datetime import datetime

from highdicom import sr
from pydicom import Dataset
from pydicom.filebase import DicomBytesIO
from pydicom.filewriter import write_dataset
from pydicom.sr.coding import Code
from pydicom.uid import BasicTextSRStorage

from dimsehub import __version__
from dimsehub.dicom import uids
from dimsehub.dicom.attributes import CHARACTER_SET, Attributes, decode_attributes, text
from dimsehub.dicom.limits import DEFAULT_LIMITS
from dimsehub.dicom.worklist import ACCESSION, FILLER, PLACER, PROCEDURE_ID, STUDY
from dimsehub_worklist.hl7v2.reports import Report

_TITLE = Code("18748-4", "LN", "Diagnostic Imaging Report")
# For each heading: its code (PS3.16 CID 7001), and the code and meaning of its text (CID 7002).
_SECTIONS = {
    "Findings": ("121070", "121071", "Finding"),
    "Impressions": ("121072", "121073", "Impression"),
    "Recommendations": ("121074", "121075", "Recommendation"),
    "History": ("121060", "121060", "History"),
    "Addendum": ("121078", "121071", "Finding"),
}
_PRESENT_EVEN_IF_EMPTY = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "StudyDate", "StudyTime"),
    *("ReferringPhysicianName", "StudyID", ACCESSION),
)
_SERIES_NUMBER = "9000"  # sorts the report after the images in a viewer


def structured_report(report: Report, study: Attributes) -> Attributes:
    """Return the document, with the patient and study attributes of `study`.

    The same report always gets the same UIDs.
    """
    numbers = [text(report.numbers.attributes, each) for each in (ACCESSION, FILLER, PLACER)]
    series = uids.derived_uid("HL7 report", *(text(study, k) for k in (STUDY, "PatientID")))
    identity = numbers, report.sections, report.is_final, report.author, report.reported_at
    now = datetime.now().astimezone()
    day, time = report.reported_at
    if not day:
        day = f"{now:%Y%m%d}"
        time = f"{now:%H%M%S}"
    is_verified = report.is_final and bool(report.author)
    document: Attributes = {
        **dict.fromkeys(_PRESENT_EVEN_IF_EMPTY, ""),
        **{keyword: value for keyword, value in study.items() if value},
        **_content_tree(report),
        "SOPClassUID": BasicTextSRStorage,
        "SOPInstanceUID": uids.derived_uid(series, ascii(identity)),
        "Modality": "SR",
        "SeriesInstanceUID": series,
        "SeriesNumber": _SERIES_NUMBER,
        "SeriesDescription": "Report",
        "InstanceNumber": "1",
        "Manufacturer": "dimsehub",
        "SoftwareVersions": __version__,
        "ContentDate": day,
        "ContentTime": time or "000000",
        "PreliminaryFlag": "FINAL" if report.is_final else "PRELIMINARY",
        "CompletionFlag": "COMPLETE" if report.is_final else "PARTIAL",
        "VerificationFlag": "VERIFIED" if is_verified else "UNVERIFIED",
        "ReferencedPerformedProcedureStepSequence": [],
        "PerformedProcedureCodeSequence": [],
        "ReferencedRequestSequence": [_referenced_request(report, study)],
    }
    if is_verified:
        observer: Attributes = {
            "VerifyingObserverName": report.author,
            "VerifyingOrganization": report.organization or "Unknown",
            "VerificationDateTime": day + time,
            "VerifyingObserverIdentificationCodeSequence": [],
        }
        document["VerifyingObserverSequence"] = [observer]
    document.pop(CHARACTER_SET, None)  # the encoder chooses a character set that fits the text
    return document


def _referenced_request(report: Report, study: Attributes) -> Attributes:
    numbers = report.numbers.attributes
    return {
        **{keyword: text(numbers, keyword) for keyword in (PLACER, FILLER, PROCEDURE_ID)},
        ACCESSION: text(numbers, ACCESSION) or text(study, ACCESSION),
        STUDY: text(study, STUDY),
        "ReferencedStudySequence": [],
        "RequestedProcedureDescription": "",
        "RequestedProcedureCodeSequence": [],
    }


def _content_tree(report: Report) -> Attributes:
    """Return the content tree.

    highdicom builds only the tree, because its document classes require a referenced image, and
    none of them is a Basic Text SR.
    """
    contains = sr.RelationshipTypeValues.CONTAINS
    items = sr.ContentSequence()
    if report.author:
        context = sr.RelationshipTypeValues.HAS_OBS_CONTEXT
        author = sr.PnameContentItem(Code("121008", "DCM", "Person Observer Name"), "^", context)
        # Set the name afterwards, because highdicom warns about a name with one component.
        author["PersonName"].value = report.author
        items.append(author)
    for heading, content in report.sections:
        heading_code, text_code, meaning = _SECTIONS[heading]
        section = sr.ContainerContentItem(
            Code(heading_code, "DCM", heading), False, relationship_type=contains
        )
        lines = content.replace("\r\n", "\n").replace("\n", "\r\n")
        paragraph = sr.TextContentItem(Code(text_code, "DCM", meaning), lines, contains)
        section.ContentSequence = sr.ContentSequence([paragraph])
        items.append(section)
    root = sr.ContainerContentItem(_TITLE, is_content_continuous=False)
    root.ContentSequence = items
    return _attributes_of(root)


def _attributes_of(dataset: Dataset) -> Attributes:
    dataset.SpecificCharacterSet = "ISO_IR 192"
    buffer = DicomBytesIO()
    buffer.is_little_endian = True
    buffer.is_implicit_VR = False
    write_dataset(buffer, dataset)
    return decode_attributes(buffer.getvalue(), uids.EXPLICIT, limits=DEFAULT_LIMITS)
