"""What every structured report of an exam has, and which events a dose report covers."""

from pydicom import uid

from dimsehub.dicom.attributes import Attributes, items, text
from dimsehub.dicom.worklist import PROCEDURE_CODES
from dimsehub_emulator.exam import Exam
from dimsehub_emulator.objects.headers import copy_values, step_reference
from dimsehub_emulator.objects.irradiation import Irradiation
from dimsehub_emulator.profiles.attribute_lists import parse_attribute_list, select_attributes
from dimsehub_emulator.profiles.loading import read_standard_templates
from dimsehub_emulator.profiles.objects import Document, DoseReport
from dimsehub_emulator.profiles.schema import Profile

_REQUEST_ATTRIBUTES = parse_attribute_list("""
    StudyInstanceUID ReferencedStudySequence AccessionNumber RequestedProcedureID
    PlacerOrderNumberImagingServiceRequest FillerOrderNumberImagingServiceRequest
    RequestedProcedureDescription RequestedProcedureCodeSequence""")


def reported_events(kind: str, exam: Exam) -> list[Irradiation] | None:
    """None if a dose report of this kind would have nothing to say."""
    if kind == "TID 10021":
        return [] if any(shots[0].series.kind == "PET" for shots in exam.planned_series) else None
    if not kind:
        return exam.irradiations
    return [each for each in exam.irradiations if each.is_ct == (kind == "TID 10011")] or None


def template_of(profile: Profile, made: Document) -> str | None:
    if made.template:
        return profile.templates[made.template]
    return read_standard_templates()[made.kind] if isinstance(made, DoseReport) else None


def report_header(profile: Profile, exam: Exam, header: Attributes, kind: str) -> Attributes:
    """`kind` is that of a dose report, and empty for another report."""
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
            {"MappingResource": "DCMR", "TemplateIdentifier": kind[4:]}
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
