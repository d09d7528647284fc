"""Dose reports: PS3.16 TID 10001 for projection X-ray, 10011 for CT and 10021 for a tracer."""

from datetime import datetime, timedelta
from typing import NamedTuple

from pydicom import uid
from pydicom.sr.coding import Code

from dimsehub.dicom.attributes import Attributes, items, text
from dimsehub.dicom.uids import derived_uid
from dimsehub.dicom.worklist import PROCEDURE_CODES
from dimsehub_emulator.exam import Exam
from dimsehub_emulator.objects.content import (
    CONTEXT,
    DCM,
    MODIFIER,
    PROPERTY,
    SCT,
    coded,
    container,
    item,
    moment,
    number,
    related,
    uid_item,
    words,
)
from dimsehub_emulator.objects.headers import OPERATOR, copied
from dimsehub_emulator.objects.irradiation import PULSES_A_SECOND, SLICE, Irradiation
from dimsehub_emulator.profiles.outlines import filled, parse_outline
from dimsehub_emulator.profiles.schema import DoseKind

_REQUEST = parse_outline("""
    StudyInstanceUID ReferencedStudySequence AccessionNumber RequestedProcedureID
    PlacerOrderNumberImagingServiceRequest FillerOrderNumberImagingServiceRequest
    RequestedProcedureDescription RequestedProcedureCodeSequence""")


class Administration(NamedTuple):
    agent: Code
    nuclide: Code
    half_life: float  # s
    becquerels: float
    given: datetime


def administration(exam: Exam) -> Administration:
    given = (exam.earlier or exam).began - timedelta(hours=1)
    return Administration(SCT.FluorodeoxyglucoseF18, SCT._18Fluorine, 6586.2, 250e6, given)


def dose_report(kind: DoseKind, exam: Exam, header: Attributes, device: str) -> Attributes:
    """What it has beside `header`. Empty if there is nothing for it to report."""
    spirals = [each for each in exam.irradiations if each.kind == "spiral"]
    others = [each for each in exam.irradiations if each.kind != "spiral"]
    if not {"TID 10001": others, "TID 10011": spirals, "TID 10021": exam.instances}[kind]:
        return {}
    context, sop_class = _observer(header, device), uid.XRayRadiationDoseSRStorage
    if kind == "TID 10001":
        root = _projection(exam, others, context)
    elif kind == "TID 10011":
        root = _ct(exam, spirals, context)
    else:
        root, sop_class = _tracer(exam), uid.RadiopharmaceuticalRadiationDoseSRStorage
    del root["RelationshipType"]
    report: Attributes = {
        **root,
        "ContentTemplateSequence": [{"MappingResource": "DCMR", "TemplateIdentifier": kind[4:]}],
        "SOPClassUID": sop_class,
        "Modality": "SR",
        "InstanceNumber": "1",
        "CompletionFlag": "COMPLETE",
        "VerificationFlag": "UNVERIFIED",
        "ReferencedPerformedProcedureStepSequence": [],
        "PerformedProcedureCodeSequence": items(header, "ProcedureCodeSequence"),
    }
    if exam.is_scheduled:
        codes = copied(exam.order, {PROCEDURE_CODES: PROCEDURE_CODES})
        report["ReferencedRequestSequence"] = [filled(_REQUEST, exam.order) | codes]
    if kind == "TID 10001":
        report["CurrentRequestedProcedureEvidenceSequence"] = [_evidence(exam)]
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


def _observer(header: Attributes, device: str) -> list[Attributes]:
    """TID 1002 and 1004."""
    found = [
        coded(DCM.ObserverType, DCM.Device),
        uid_item(DCM.DeviceObserverUID, device),
        words(DCM.DeviceObserverName, text(header, "StationName")),
        words(DCM.DeviceObserverManufacturer, text(header, "Manufacturer")),
        words(DCM.DeviceObserverModelName, text(header, "ManufacturerModelName")),
    ]
    return [related(CONTEXT, each) for each in found]


def _procedure(name: Code, procedure: Code) -> Attributes:
    intent = related(MODIFIER, coded(SCT.HasIntent, SCT.DiagnosticIntent))
    return related(MODIFIER, coded(name, procedure, intent))


def _scope(exam: Exam) -> Attributes:
    step = related(PROPERTY, uid_item(DCM.PerformedProcedureStepSOPInstanceUID, exam.step_uid))
    return related(CONTEXT, coded(DCM.ScopeOfAccumulation, DCM.PerformedProcedureStep, step))


def _projection(exam: Exam, events: list[Irradiation], context: list[Attributes]) -> Attributes:
    screened = [each for each in events if each.kind == "fluoroscopy"]
    taken = [each for each in events if each.kind != "fluoroscopy"]

    def totals(
        some: list[Irradiation], area: Code, point: Code, time: Code | None
    ) -> list[Attributes]:
        return [
            number(area, sum(each.area_dose for each in some), "Gy.m2"),
            number(point, sum(each.grays for each in some), "Gy"),
            *([number(time, sum(each.seconds for each in some), "s")] if time else []),
        ]

    fluoro = DCM.FluoroDoseAreaProductTotal, DCM.FluoroDoseRPTotal, DCM.TotalFluoroTime
    rest = DCM.AcquisitionDoseAreaProductTotal, DCM.AcquisitionDoseRPTotal, DCM.TotalAcquisitionTime
    accumulated = container(
        DCM.AccumulatedXRayDoseData,
        _PLANE,
        *totals(events, DCM.DoseAreaProductTotal, DCM.DoseRPTotal, None),
        *(totals(screened, *fluoro) if screened else ()),
        *totals(taken, *rest),
        _REFERENCE_POINT,
    )
    return container(
        DCM.XRayRadiationDoseReport,
        _procedure(DCM.ProcedureReported, DCM.ProjectionXRay),
        *context,
        _scope(exam),
        accumulated,
        *map(_projection_event, events),
        _SOURCE,
    )


def _projection_event(event: Irradiation) -> Attributes:
    """TID 10003."""
    is_fluoroscopy = event.kind == "fluoroscopy"
    pulsed = coded(DCM.FluoroMode, DCM.Pulsed), number(DCM.PulseRate, PULSES_A_SECOND, "{pulse}/s")
    return container(
        DCM.IrradiationEventXRayData,
        _PLANE,
        uid_item(DCM.IrradiationEventUID, event.uid),
        moment(DCM.DatetimeStarted, event.began),
        coded(
            DCM.IrradiationEventType,
            SCT.Fluoroscopy if is_fluoroscopy else DCM.StationaryAcquisition,
        ),
        words(DCM.AcquisitionProtocol, event.protocol or "Unnamed"),
        coded(DCM.TargetRegion, SCT.Chest),
        number(DCM.DoseAreaProduct, event.area_dose, "Gy.m2"),
        item(DCM.AcquiredImage, "IMAGE", {"ReferencedSOPSequence": [event.image]}),
        number(DCM.DoseRP, event.grays, "Gy"),
        _REFERENCE_POINT,
        *(pulsed if is_fluoroscopy else ()),
        number(DCM.NumberOfPulses, event.pulses, "1"),
        number(DCM.IrradiationDuration, event.seconds, "s"),
        number(DCM.KVP, event.kvp, "kV"),
        number(DCM.XRayTubeCurrent, event.milliamperes, "mA"),
        number(DCM.ExposureTime, event.milliseconds, "ms"),
    )


def _ct(exam: Exam, events: list[Irradiation], context: list[Attributes]) -> Attributes:
    return container(
        DCM.XRayRadiationDoseReport,
        _procedure(DCM.ProcedureReported, SCT.ComputedTomography),
        *context,
        related(CONTEXT, moment(DCM.StartOfXRayIrradiation, events[0].began)),
        related(CONTEXT, moment(DCM.EndOfXRayIrradiation, exam.now())),
        _scope(exam),
        container(
            DCM.CTAccumulatedDoseData,
            number(DCM.TotalNumberOfIrradiationEvents, len(events), "{events}"),
            number(DCM.CTDoseLengthProductTotal, sum(e.dose_length for e in events), "mGy.cm"),
        ),
        *map(_ct_event, events),
        _SOURCE,
    )


def _ct_event(event: Irradiation) -> Attributes:
    """TID 10013."""
    return container(
        DCM.CTAcquisition,
        words(DCM.AcquisitionProtocol, event.protocol or "Unnamed"),
        coded(DCM.TargetRegion, SCT.Chest),
        coded(DCM.CTAcquisitionType, SCT.SpiralAcquisition),
        uid_item(DCM.IrradiationEventUID, event.uid),
        container(
            DCM.CTAcquisitionParameters,
            number(DCM.ExposureTime, event.milliseconds / 1000, "s"),
            number(DCM.ScanningLength, event.pulses * SLICE, "mm"),
            number(DCM.NominalSingleCollimationWidth, 0.6, "mm"),
            number(DCM.NominalTotalCollimationWidth, 19.2, "mm"),
            number(DCM.PitchFactor, 1.3, "{ratio}"),
            number(DCM.NumberOfXRaySources, 1, "{X-Ray sources}"),
            container(
                DCM.CTXRaySourceParameters,
                words(DCM.IdentificationOfTheXRaySource, "A"),
                number(DCM.KVP, event.kvp, "kV"),
                number(DCM.MaximumXRayTubeCurrent, event.milliamperes, "mA"),
                number(DCM.XRayTubeCurrent, event.milliamperes, "mA"),
                number(DCM.ExposureTimePerRotation, 0.5, "s"),
            ),
        ),
        container(
            DCM.CTDose,
            number(DCM.MeanCtdivol, event.ctdi, "mGy"),
            coded(DCM.CtdiwPhantomType, DCM.IECBodyDosimetryPhantom),
            number(DCM.DLP, event.dose_length, "mGy.cm"),
        ),
    )


def _tracer(exam: Exam) -> Attributes:
    """An appended step repeats the administration, under the same UID."""
    agent, nuclide, half_life, becquerels, given = administration(exam)
    event = derived_uid("administration", (exam.earlier or exam).step_uid)
    role = related(PROPERTY, coded(DCM.PersonRoleInProcedure, DCM.IrradiationAdministering))
    return container(
        DCM.RadiopharmaceuticalRadiationDoseReport,
        _procedure(SCT.AssociatedProcedure, SCT.PETStudyForLocalizationOfTumor),
        container(
            DCM.RadiopharmaceuticalAdministration,
            coded(
                _AGENT,
                agent,
                related(PROPERTY, coded(_NUCLIDE, nuclide)),
                related(PROPERTY, number(SCT.HalfLifeOfRadiopharmaceutical, half_life, "s")),
            ),
            uid_item(DCM.RadiopharmaceuticalAdministrationEventUID, event),
            moment(DCM.RadiopharmaceuticalStartDatetime, given),
            number(DCM.AdministeredActivity, becquerels / 1e6, "MBq"),
            coded(SCT.RouteOfAdministration, SCT.IntravenousRoute),
            item(DCM.PersonName, "PNAME", {"PersonName": OPERATOR}, role),
        ),
    )


_AGENT = Code("417881006", "SCT", "Radiopharmaceutical agent")
_NUCLIDE = Code("89457008", "SCT", "Radionuclide")
_PLANE = related(MODIFIER, coded(DCM.AcquisitionPlane, DCM.SinglePlane))
_REFERENCE_POINT = coded(DCM.ReferencePointDefinition, DCM._15cmFromIsocenterTowardSource)
_SOURCE = coded(DCM.SourceOfDoseInformation, DCM.AutomatedDataCollection)
