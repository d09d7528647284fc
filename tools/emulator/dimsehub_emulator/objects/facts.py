"""This module computes the facts of an exam and of its doses.

A fact is a named value that a profile can use as a placeholder, such as `{kvp}`. The names are part
of the profile format.
"""

import io
import math
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from PIL import Image

from dimsehub.dicom.attributes import Attributes, code_item, sop_reference_item, text
from dimsehub.dicom.mpps import MPPS
from dimsehub.dicom.uids import derived_uid, new_uid
from dimsehub.dicom.value_formats import format_person_name
from dimsehub_emulator.exam import Exam
from dimsehub_emulator.objects.irradiation import Irradiation
from dimsehub_emulator.objects.pixels import text_page

DGY_CM2_PER_GY_M2 = 1e5
EXPOSURE_INDEX = 260
_TARGET_INDEX = 250
_PLANES = {"": "SinglePlane", "A": "PlaneA", "B": "PlaneB"}
_EVENT_TYPES = {
    "fluoroscopy": "SCT.Fluoroscopy",
    "acquisition": "StationaryAcquisition",
    "rotation": "RotationalAcquisition",
    "topogram": "ConstantAngleAcquisition",
    "spiral": "SCT.SpiralAcquisition",
}
_DEFAULT_WEIGHT = 70  # kg


class Administration(NamedTuple):
    """An Administration is the injection of FDG for a PET exam."""

    given_at: datetime
    uid: str
    becquerels: float = 250e6
    half_life: float = 6586.2  # s


def administration(exam: Exam) -> Administration:
    """Return the exam's injection. An appended exam has the same one, with the same UID."""
    first = exam.earlier or exam
    given = first.began - timedelta(hours=1)
    return Administration(given, derived_uid("administration", first.step_uid))


def concentration(exam: Exam) -> float:
    """Return the activity in Bq/ml that equals a standardised uptake value of 1 at this time."""
    given, _, becquerels, half_life = administration(exam)
    remaining = becquerels * 0.5 ** ((exam.now() - given).total_seconds() / half_life)
    grams = (_number_in_range(exam.order, "PatientWeight", 1, 1000) or _DEFAULT_WEIGHT) * 1000
    return float(remaining / grams)


def exam_facts(exam: Exam, header: Attributes, device_uid: str) -> dict[str, Any]:
    """Return the facts that every instance has. They include the attributes of header and order."""
    now = exam.now()
    injection = administration(exam)
    years = _age(exam)
    calibrated = now - timedelta(days=1)
    height = _number_in_range(exam.order, "PatientSize", 0.1, 3) or 1.75
    sex = {"M": "Male", "F": "Female"}.get(text(header, "PatientSex"), "OtherSex")
    return {
        **exam.order,
        **header,
        **_time_facts("", now),
        **_time_facts("calibration_", calibrated),
        **_time_facts("injection_", injection.given_at),
        "minute": f"{now:%Y%m%d%H%M}",
        "timezone": f"{now:%z}",
        "new_uid": new_uid,
        "device_uid": device_uid,
        "step_uid": exam.step_uid,
        "step": [sop_reference_item(MPPS, exam.step_uid)],
        "step_id": exam.step_id,
        "frame_of_reference": exam.frame_of_reference,
        "years": years,
        "age": f"{years:03}Y",
        "sex": sex,
        "height": height,
        "centimetres": height * 100,
        "weight": _number_in_range(exam.order, "PatientWeight", 1, 1000) or _DEFAULT_WEIGHT,
        "injection_uid": injection.uid,
        "becquerels": injection.becquerels,
        "megabecquerels": injection.becquerels / 1e6,
        "half_life": injection.half_life,
        "fdg": [code_item("35321007", "Fluorodeoxyglucose F^18^", "SCT")],
        "fluorine": [code_item("77004003", "^18^Fluorine", "SCT")],
    }


def event_facts(event: Irradiation) -> dict[str, Any]:
    """Return the facts of one irradiation event."""
    view = event.view
    height, width = event.size
    top, bottom = (event.region.centre[2] + sign * height / 2 for sign in (1, -1))
    return {
        **_time_facts("event_", event.began),
        "event_uid": event.uid,
        "event_type": _EVENT_TYPES[event.kind],
        "protocol": event.protocol or "Unnamed",
        "fluoroscopy": event.kind == "fluoroscopy",
        "radiograph": view.from_front,
        "spiral": event.kind == "spiral",
        "radiation_setting": "SC" if event.kind == "fluoroscopy" else "GR",
        "plane": _PLANES[event.plane],
        "region": [event.region.code],
        "body_part": event.region.name,
        "laterality": event.region.laterality or None,
        "image": [event.image] if event.image else None,
        "kvp": event.kvp,
        "ma": event.milliamperes,
        "ua": event.milliamperes * 1000,
        "ms": event.milliseconds,
        "us": event.milliseconds * 1000,
        "exposure_seconds": event.milliseconds / 1000,
        "mas": event.charge,
        "slice_mas": event.charge / event.pulses,
        "kilowatts": event.kvp * event.milliamperes / 1000,
        "uas": event.charge * 1000,
        "pulses": event.pulses,
        "pulse_width": event.pulse_width,
        "pulse_rate": event.pulse_rate,
        "seconds": event.seconds,
        "grays": event.grays,
        "mgy": event.grays * 1000,
        "dgy": event.grays * 10,
        "area_dose": event.area_dose,
        "dap": event.area_dose * DGY_CM2_PER_GY_M2,
        "dose_comment": dose_line(event),
        "exposure_index": EXPOSURE_INDEX,
        "target_index": _TARGET_INDEX,
        "deviation_index": round(10 * math.log10(EXPOSURE_INDEX / _TARGET_INDEX), 2),
        "primary": view.primary,
        "secondary": view.secondary,
        "primary_end": view.primary + event.sweep,
        "sweep": event.sweep,
        "source_to_detector": view.source_to_detector,
        "source_to_isocentre": view.source_to_centre,
        "source_to_reference": event.source_to_reference,
        "magnification": view.magnification,
        "field_height": height * view.magnification,
        "field_width": width * view.magnification,
        "field_area": height * width * view.magnification**2 / 1e6,
        "field_diagonal": math.hypot(height, width) * view.magnification,
        "table_lateral": -view.centre[0],
        "table_height": 150 + view.centre[1],
        "table_longitudinal": -view.centre[2],
        "table_position": [-10 * each for each in view.centre],
        "ctdi": event.ctdi,
        "ssde": event.ctdi * 1.3,
        "dlp": event.dose_length,
        "length": height,
        "top": top,
        "middle": event.region.centre[2],
        "bottom": bottom,
    }


def dose_facts(events: list[Irradiation]) -> dict[str, Any]:
    """Return the total doses, the list `events`, and the list `planes` with each plane's totals."""
    # If the exam has a biplane acquisition, its single-plane events count as plane A.
    default_plane = "PlaneA" if any(each.plane for each in events) else "SinglePlane"
    plane_names = [_PLANES[each.plane] if each.plane else default_plane for each in events]
    all_event_facts = [
        event_facts(each) | {"plane": name, "label": number}
        for number, (each, name) in enumerate(zip(events, plane_names, strict=True), 1)
    ]
    planes = [
        _totals([e for e, plane in zip(events, plane_names, strict=True) if plane == name])
        | {"plane": name}
        for name in dict.fromkeys(plane_names)
    ]
    began = min((each.began for each in events), default=None)
    times = _time_facts("first_", began) if began else {}
    return _totals(events) | times | {"events": all_event_facts, "planes": planes}


def dose_line(event: Irradiation) -> str:
    """Describe one irradiation event in a line of text."""
    if event.is_ct:
        dose = f"CTDIvol {event.ctdi:.2f} mGy, DLP {event.dose_length:.1f} mGy cm"
    else:
        dose = f"{event.grays * 1000:.2f} mGy, {event.area_dose * 1e6:.2f} uGy m2"
    line = f"{event.protocol} {event.plane}: {event.kvp} kV, {event.charge:.1f} mAs, {dose}"
    return line.replace(" :", ":")  # when there is no plane


def dose_page_lines(exam: Exam, title: str, *, names_patient: bool) -> list[str]:
    """Return the text of a dose summary page."""
    events = exam.irradiations
    patient = [format_person_name(text(exam.order, "PatientName")), text(exam.order, "PatientID")]
    lines = [title, *(patient if names_patient else ()), "", *map(dose_line, events), ""]
    if any(each.is_ct for each in events):
        return [*lines, f"Total DLP {sum(each.dose_length for each in events):.1f} mGy cm"]
    return [*lines, f"Total {sum(each.grays for each in events) * 1000:.2f} mGy"]


def as_pdf(lines: list[str]) -> bytes:
    """Render lines of text as a PDF of one page."""
    ink = text_page(1100, 850, lines)
    file = io.BytesIO()
    Image.fromarray(ink < 0.5).convert("L").save(file, "PDF", resolution=100)
    return file.getvalue()


def _totals(events: list[Irradiation]) -> dict[str, Any]:
    fluoroscopy = [each for each in events if each.kind == "fluoroscopy"]
    acquisitions = [each for each in events if each.kind != "fluoroscopy"]
    totals: dict[str, Any] = {
        "event_count": len(events),
        "has_fluoroscopy": bool(fluoroscopy),
        "total_frames": sum(each.pulses for each in acquisitions),
        "total_dlp": sum(each.dose_length for each in events),
        "total_mas": sum(each.charge for each in events),
        "total_comment": "\r\n".join(map(dose_line, events)),
        "source_to_reference": events[0].source_to_reference if events else None,
    }
    for name, group in (("total", events), ("fluoro", fluoroscopy), ("acquisition", acquisitions)):
        totals[f"{name}_area_dose"] = sum(each.area_dose for each in group)
        totals[f"{name}_grays"] = sum(each.grays for each in group)
        totals[f"{name}_seconds"] = sum(each.seconds for each in group)
    return totals


def _time_facts(prefix: str, when: datetime) -> dict[str, str]:
    date, time = f"{when:%Y%m%d}", f"{when:%H%M%S}"
    return {f"{prefix}date": date, f"{prefix}time": time, f"{prefix}datetime": date + time}


def _age(exam: Exam) -> int:
    """Return the patient's age in whole years, or 50 if the birth date is missing or invalid."""
    born = text(exam.order, "PatientBirthDate")
    years = (int(f"{exam.began:%Y%m%d}") - int(born)) // 10_000 if born.isdecimal() else -1
    return years if 0 <= years < 1000 else 50


def _number_in_range(
    order: Attributes, keyword: str, minimum: float, maximum: float
) -> float | None:
    with suppress(ValueError):
        if minimum <= (value := float(text(order, keyword))) <= maximum:
            return value
    return None
