"""This module builds the patient, study, series and equipment attributes of an exam's instances."""

from dimsehub import __version__
from dimsehub.dicom.attributes import CHARACTER_SET, Attributes, sop_reference_item, text
from dimsehub.dicom.mpps import MPPS
from dimsehub.dicom.uids import derived_uid, new_uid
from dimsehub_emulator.exam import Exam, date_and_time
from dimsehub_emulator.profiles.attribute_lists import select_attributes
from dimsehub_emulator.profiles.objects import DoseReport, ObjectDefinition
from dimsehub_emulator.profiles.schema import Profile

OPERATOR = "Emulator^Operator"
DEFAULT_DESCRIPTION = "Emulated exam"

_REQUIRED_KEYWORDS = (
    *(CHARACTER_SET, "PatientName", "PatientID", "PatientBirthDate", "PatientSex"),
    *("StudyInstanceUID", "AccessionNumber"),
)


def copy_values(order: Attributes, copies: dict[str, str]) -> Attributes:
    """Return the order's non-empty values under new keywords. `copies` maps target to source."""
    values = {target: _without_empty_values(order).get(source) for target, source in copies.items()}
    return {target: value for target, value in values.items() if value}


def study_header(profile: Profile, exam: Exam) -> Attributes:
    order = exam.order
    mapping = profile.mapping
    header: Attributes = {keyword: text(order, keyword) for keyword in _REQUIRED_KEYWORDS}
    header |= {"ReferringPhysicianName": "", "StudyID": (exam.earlier or exam).step_id}
    header |= date_and_time("Study", (exam.earlier or exam).began)
    header["StudyDescription"] = DEFAULT_DESCRIPTION
    return header | copy_values(
        order, {keyword: keyword for keyword in mapping.copied} | mapping.copies
    )


def request_header(profile: Profile, exam: Exam) -> Attributes:
    """Return the attributes that link an image's series to its order and its MPPS."""
    header = {"PerformedProcedureStepID": exam.step_id} | step_reference(profile, exam)
    header |= date_and_time("PerformedProcedureStepStart", exam.began)
    if exam.is_scheduled and (
        request := _without_empty_values(select_attributes(profile.mapping.request, exam.order))
    ):
        header["RequestAttributesSequence"] = [request]
    return header


def step_reference(profile: Profile, exam: Exam) -> Attributes:
    step: Attributes = {
        "ReferencedPerformedProcedureStepSequence": [sop_reference_item(MPPS, exam.step_uid)]
    }
    return step if profile.mapping.refers_to_step else {}


def series_header(
    profile: Profile, exam: Exam, definition: ObjectDefinition, station: str
) -> Attributes:
    number = definition.number
    if number is None:
        earlier_series = exam.earlier.by_series() if exam.earlier else []
        number = len(earlier_series) + len(exam.by_series()) + 1
    elif number and exam.earlier and isinstance(definition, DoseReport):
        number += 1  # the first exam's dose report already has this number
    return {
        **date_and_time("Series", exam.now()),
        **date_and_time("Content", exam.now()),
        "SeriesInstanceUID": new_uid(),
        "SeriesNumber": str(number),
        "SeriesDescription": definition.description,
        "Manufacturer": profile.manufacturer,
        "ManufacturerModelName": profile.model,
        "StationName": station,
        "DeviceSerialNumber": "EMULATED",
        "SoftwareVersions": f"dimsehub {__version__}",
    }


def device_uid(profile: Profile, station: str) -> str:
    return derived_uid("device", profile.model, station)


def _without_empty_values(attributes: Attributes) -> Attributes:
    """Remove empty attributes and items.

    A worklist may return them, but an image must not have them.
    """
    values = {
        keyword: value
        if isinstance(value, str)
        else [*filter(None, map(_without_empty_values, value))]
        for keyword, value in attributes.items()
    }
    return {keyword: value for keyword, value in values.items() if value}
