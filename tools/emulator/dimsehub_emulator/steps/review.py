"""A workstation's own objects: presentation states and captures of the images that it holds."""

import asyncio
from contextlib import suppress
from typing import Any

import numpy as np

from dimsehub.dicom.attributes import CHARACTER_SET, Attributes, text, whole_number
from dimsehub.dicom.display import NotDisplayable, shown_frames
from dimsehub.errors import DimsehubError
from dimsehub.util.wording import count
from dimsehub_emulator.exam import Exam, Instance, by_series
from dimsehub_emulator.objects.acquiring import Acquisition
from dimsehub_emulator.objects.images import CAPTURE, pixel_module
from dimsehub_emulator.stage import Stage

_OF_THE_STUDY = (
    *(CHARACTER_SET, "PatientName", "PatientID", "IssuerOfPatientID", "PatientBirthDate"),
    *("PatientSex", "StudyInstanceUID", "StudyDate", "StudyTime", "StudyID", "AccessionNumber"),
    *("StudyDescription", "ReferringPhysicianName"),
)
_OF_THE_IMAGE = (
    *("Columns", "WindowCenter", "WindowWidth", "RescaleIntercept", "RescaleSlope"),
    *("PatientOrientation", "SeriesNumber", "Laterality"),
)


async def review(stage: Stage) -> list[Instance]:
    """Make the exam's objects for each series that was retrieved or named with --images."""
    if not (stage.profile.series or stage.profile.documents):
        return []
    paths = [each.path for each in stage.listener.shelf.instances.values()] + stage.plan.images
    images = []
    for path in paths:
        with suppress(DimsehubError):  # a file of another kind
            images.append(Instance.at(path, (*_OF_THE_STUDY, *_OF_THE_IMAGE)))
    if not (images := [each for each in images if each.is_image]):
        stage.skip("acquisition", "Review", "There is no image.")
        return []
    made: list[Instance] = []
    with stage.scene("acquisition", "Review") as scene:
        for series in by_series(images):
            made += await asyncio.to_thread(_review_series, stage, series)
        scene.step.summary = f"{count(len(made), 'instance')} made."
    return made


def _review_series(stage: Stage, images: list[Instance]) -> list[Instance]:
    first, header = images[0], images[0].header
    exam = Exam({key: header[key] for key in _OF_THE_STUDY if key in header}, False)
    acquisition, known = Acquisition(stage.profile, stage.plan, exam), _facts(images)
    if text(header, "PhotometricInterpretation").startswith("MONOCHROME"):
        for document in stage.profile.documents:
            acquisition.document(document, known)
    with first.outgoing.open() as file, suppress(NotDisplayable):
        file.seek(first.outgoing.data_offset)
        (shown,) = shown_frames(file, first.outgoing.transfer_syntax, [0])
        levels = (np.clip(shown.levels, 0, 1) * 255).astype("u1")
        described: Attributes = CAPTURE | {"InstanceNumber": "1"}
        described |= pixel_module(levels.shape[0], levels.shape[1], 24 if levels.ndim == 3 else 8)
        for series in stage.profile.series:
            acquisition.capture(series, described, levels.tobytes(), known)
    return exam.instances


def _facts(images: list[Instance]) -> dict[str, Any]:
    header = images[0].header

    def number(keyword: str, usual: float) -> float:
        with suppress(ValueError):
            return float(text(header, keyword).partition("\\")[0])
        return usual

    # The presentation state has no Modality LUT, so its window is in stored values.
    slope, levels = number("RescaleSlope", 1) or 1, 1 << whole_number(header, "BitsStored")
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
        "rows": whole_number(header, "Rows"),
        "columns": whole_number(header, "Columns"),
        "orientation": text(header, "PatientOrientation"),
        "laterality": text(header, "Laterality"),
        "window_centre": (number("WindowCenter", levels / 2 * slope + intercept) - intercept)
        / slope,
        "window_width": max(abs(number("WindowWidth", levels * slope) / slope), 1.0),
        "presentation_lut": (ramp[::-1] if is_inverse else ramp).tobytes(),
    }
