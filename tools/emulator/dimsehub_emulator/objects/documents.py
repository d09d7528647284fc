"""This module builds the header of a structured report, and selects the events of a dose report.

The kinds of dose report are TID 10001 (projection X-ray), TID 10011 (CT) and TID 10021
(radiopharmaceutical).
"""

from pydicom import uid

from dimsehub.dicom.attributes import Attributes, items, text
from dimsehub.dicom.worklist import PROCEDURE_CODES
from dimsehub_emulator.exam import Exam
from dimsehub_emulator.objects.headers import copy_values, step_reference
from dimsehub_emulator.objects.irradiation import Irradiation
from dimsehub_emulator.profiles.attribute_lists import parse_attribute_list, select_attributes
from dimsehub_emulator.profiles.loader import read_standard_templates
from dimsehub_emulator.profiles.objects import Document, DoseReport
from dimsehub_emulator.profiles.schema import Profile

_REQUEST_ATTRIBUTES = parse_attribute_list("""
    StudyInstanceUID ReferencedStudySequence AccessionNumber RequestedProcedureID
    PlacerOrderNumberImagingServiceRequest FillerOrderNumberImagingServiceRequest
    RequestedProcedureDescription RequestedProcedureCodeSequence""")


def reported_events(kind: str, exam: Exam) -> list[Irradiation] | None:
    """Return the irradiation events for a document, or None if it would be an empty dose report."""
    if kind == "TID 10021":
        return [] if any(images[0].series.kind == "PET" for images in exam.planned_series) else None
    if not kind:
        return exam.irradiations
    is_ct_report = kind == "TID 10011"
    return [each for each in exam.irradiations if each.is_ct == is_ct_report] or None


def template_of(profile: Profile, document: Document) -> str | None:
    """Return the document's SR template, or None if it is not a structured report."""
    if document.template:
        return profile.templates[document.template]
    return read_standard_templates()[document.kind] if isinstance(document, DoseReport) else None


def report_header(profile: Profile, exam: Exam, header: Attributes, kind: str) -> Attributes:
    """Return the SR attributes of a report. `kind` is empty unless it is a dose report."""
    report: Attributes = {
        "SOPClassUID": uid.ComprehensiveSRStorage,
        "Modality": "SR",
        "CompletionFlag": "COMPLETE",
        "VerificationFlag": "UNVERIFIED",
        "ReferencedPerformedProcedureStepSequence": [],
        "PerformedProcedureCodeSequence": items(header, "ProcedureCodeSequence"),
        **step_reference(profile, exam),
    }
    if kind:
        is_tracer = kind == "TID 10021"
        report["SOPClassUID"] = (
            uid.RadiopharmaceuticalRadiationDoseSRStorage
            if is_tracer
            else uid.XRayRadiationDoseSRStorage
        )
        report["ContentTemplateSequence"] = [
            {"MappingResource": "DCMR", "TemplateIdentifier": kind.removeprefix("TID ")}
        ]
    if kind == "TID 10001":
        report["CurrentRequestedProcedureEvidenceSequence"] = [_evidence(exam)]
    if exam.is_scheduled:
        codes = copy_values(exam.order, {PROCEDURE_CODES: PROCEDURE_CODES})
        report["ReferencedRequestSequence"] = [
            select_attributes(_REQUEST_ATTRIBUTES, exam.order) | codes
        ]
    return report


def _evidence(exam: Exam) -> Attributes:
    series: list[Attributes] = [
        {
            "SeriesInstanceUID": text(each[0].header, "SeriesInstanceUID"),
            "ReferencedSOPSequence": [instance.reference for instance in each],
        }
        for each in exam.by_series()
    ]
    return {"StudyInstanceUID": exam.order["StudyInstanceUID"], "ReferencedSeriesSequence": series}
