"""The steps in which the device makes its objects, or changes them."""

import asyncio

from dimsehub.dicom.attributes import text
from dimsehub.dicom.value_formats import person
from dimsehub.errors import DimsehubError, describe
from dimsehub.util.wording import count, listed
from dimsehub_emulator.exam import Exam
from dimsehub_emulator.objects.acquiring import Acquisition
from dimsehub_emulator.scene import Scene
from dimsehub_emulator.stage import Stage


async def acquire(stage: Stage, action: str, exam: Exam) -> None:
    profile, plan, before = stage.profile, stage.plan, len(exam.instances)
    acquisition = Acquisition(profile, plan, exam)
    most = profile.mpps.discontinued_after if exam.is_discontinued and profile.mpps else None
    series = profile.series[:most][exam.series_made :][: 1 if action == "acquire-one" else None]
    is_dose = action == "dose"
    if (is_dose and (plan.images or not before)) or not (is_dose or series):
        return  # we know nothing of the dose of the user's images
    exam.series_made += 0 if is_dose else len(profile.series if plan.images else series)
    with stage.scene("acquisition", "Dose report" if is_dose else "Acquisition") as scene:
        if is_dose:
            for report in profile.dose_reports:
                await asyncio.to_thread(acquisition.document, report)
        elif plan.images:
            await _take_own_files(scene, acquisition, exam)
        else:
            for each in series:
                await asyncio.to_thread(acquisition.series, each)
            for document in profile.documents if exam.series_made == len(profile.series) else ():
                await asyncio.to_thread(acquisition.document, document)
        who = listed(person(text(exam.order, "PatientName")), text(exam.order, "PatientID"))
        scene.step.summary = f"{count(len(exam.instances) - before, 'instance')} of {who}."


async def correct_name(stage: Stage, exam: Exam) -> None:
    family, caret, rest = text(exam.order, "PatientName").partition("^")
    name = f"{family[:40]}-Corrected{caret}{rest}"[:64]
    with stage.scene("acquisition", "Correction") as scene:
        acquisition = Acquisition(stage.profile, stage.plan, exam)
        await asyncio.to_thread(acquisition.correct, {"PatientName": name})
        scene.step.summary = f"The name is now {person(name)}. Every UID stays."


async def _take_own_files(scene: Scene, acquisition: Acquisition, exam: Exam) -> None:
    for path in scene.plan.images:
        try:
            await asyncio.to_thread(acquisition.own_file, path)
        except (DimsehubError, OSError) as error:
            what = f"{path}: {describe(error)}."
            scene.find("failed", "unreadable", what, "", "Mend the file, or take it out.")
    if not exam.instances:
        what = "None of the files is DICOM, PNG, JPEG, TIFF or BMP."
        scene.find("failed", "unreadable", what, "", "Name another folder with --images.")
