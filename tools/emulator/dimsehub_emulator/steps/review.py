"""This module makes a workstation's presentation states and captures of the images that it has."""

import asyncio
from contextlib import suppress
from typing import Any

import numpy as np

from dimsehub.dicom.attributes import CHARACTER_SET, Attributes, integer_value, text
from dimsehub.dicom.display import NotDisplayable, render_frames
from dimsehub.errors import DimsehubError
from dimsehub.util.wording import count
from dimsehub_emulator.exam import Exam, Instance, by_series
from dimsehub_emulator.objects.acquisition import Acquisition
from dimsehub_emulator.objects.images import SECONDARY_CAPTURE, pixel_module
from dimsehub_emulator.session import EmulatorSession

_STUDY_KEYWORDS = (
    *(CHARACTER_SET, "PatientName", "PatientID", "IssuerOfPatientID", "PatientBirthDate"),
    *("PatientSex", "StudyInstanceUID", "StudyDate", "StudyTime", "StudyID", "AccessionNumber"),
    *("StudyDescription", "ReferringPhysicianName"),
)
_IMAGE_KEYWORDS = (
    *("Columns", "WindowCenter", "WindowWidth", "RescaleIntercept", "RescaleSlope"),
    *("PatientOrientation", "SeriesNumber", "Laterality"),
)


async def review(session: EmulatorSession) -> list[Instance]:
    """Make the profile's objects for each series that was retrieved or named with --images."""
    if not (session.profile.series or session.profile.documents):
        return []
    paths = [
        each.path for each in session.listener.received.instances.values()
    ] + session.plan.images
    images = []
    for path in paths:
        with suppress(DimsehubError):  # not a DICOM file
            images.append(Instance.at(path, (*_STUDY_KEYWORDS, *_IMAGE_KEYWORDS)))
    images = [each for each in images if each.is_image]
    if not images:
        session.skip("acquisition", "Review", "There is no image.")
        return []
    created: list[Instance] = []
    with session.run_step("acquisition", "Review") as runner:
        for series in by_series(images):
            created += await asyncio.to_thread(_review_series, session, series)
        runner.step.summary = f"{count(len(created), 'instance')} made."
    return created


def _review_series(session: EmulatorSession, images: list[Instance]) -> list[Instance]:
    first = images[0]
    header = first.header
    exam = Exam({key: header[key] for key in _STUDY_KEYWORDS if key in header}, is_scheduled=False)
    acquisition = Acquisition(session.profile, session.plan, exam)
    facts = _facts(images)
    if text(header, "PhotometricInterpretation").startswith("MONOCHROME"):
        for document in session.profile.documents:
            acquisition.add_document(document, facts)
    with first.outgoing.open() as file, suppress(NotDisplayable):
        file.seek(first.outgoing.data_offset)
        (shown,) = render_frames(file, first.outgoing.transfer_syntax, [0])
        levels = (np.clip(shown.levels, 0, 1) * 255).astype("u1")
        attributes: Attributes = SECONDARY_CAPTURE | {"InstanceNumber": "1"}
        attributes |= pixel_module(levels.shape[0], levels.shape[1], 24 if levels.ndim == 3 else 8)
        for series in session.profile.series:
            acquisition.add_capture(series, attributes, levels.tobytes(), facts)
    return exam.instances


def _facts(images: list[Instance]) -> dict[str, Any]:
    """Return the facts of a received series, for the placeholders in the profile."""
    header = images[0].header

    def number(keyword: str, default: float) -> float:
        with suppress(ValueError):
            return float(text(header, keyword).partition("\\")[0])
        return default

    # The presentation state has no Modality LUT, so its window is in stored values.
    slope = number("RescaleSlope", 1) or 1
    levels = 1 << integer_value(header, "BitsStored")
    intercept = number("RescaleIntercept", 0)
    ramp = np.linspace(0, 0xFFFF, 4096).astype("<u2")
    is_inverse = text(header, "PhotometricInterpretation") == "MONOCHROME1"
    return {
        "source": [images[0].reference],
        "source_images": [each.reference for each in images],
        "source_series": text(header, "SeriesInstanceUID"),
        "source_number": text(header, "SeriesNumber"),
        "study_id": text(header, "StudyID"),
        "study_description": text(header, "StudyDescription"),
        "rows": integer_value(header, "Rows"),
        "columns": integer_value(header, "Columns"),
        "orientation": text(header, "PatientOrientation"),
        "laterality": text(header, "Laterality"),
        "window_centre": (number("WindowCenter", levels / 2 * slope + intercept) - intercept)
        / slope,
        "window_width": max(abs(number("WindowWidth", levels * slope) / slope), 1.0),
        "presentation_lut": (ramp[::-1] if is_inverse else ramp).tobytes(),
    }
