"""The steps in which the device makes its objects, or changes them."""

import asyncio

from dimsehub.dicom.attributes import text
from dimsehub.dicom.value_formats import person
from dimsehub.errors import DimsehubError, describe
from dimsehub.util.wording import count, listed
from dimsehub_emulator.exam import Exam
from dimsehub_emulator.objects.acquisition import Acquisition
from dimsehub_emulator.stage import Stage
from dimsehub_emulator.step_runner import StepRunner


async def acquire(session: Stage, action: str, exam: Exam) -> None:
    profile, plan, before = session.profile, session.plan, len(exam.instances)
    acquisition = Acquisition(profile, plan, exam)
    most = profile.mpps.discontinued_after if exam.is_discontinued and profile.mpps else None
    series = profile.series[:most][exam.series_made :][: 1 if action == "acquire-one" else None]
    is_dose = action == "dose"
    if (is_dose and (plan.images or not before)) or not (is_dose or series):
        return  # we know nothing of the dose of the user's images
    exam.series_made += 0 if is_dose else len(profile.series if plan.images else series)
    with session.run_step("acquisition", "Dose report" if is_dose else "Acquisition") as runner:
        if is_dose:
            for report in profile.dose_reports:
                await asyncio.to_thread(acquisition.document, report)
        elif plan.images:
            await _add_user_files(runner, acquisition, exam)
        else:
            for each in series:
                await asyncio.to_thread(acquisition.series, each)
            for document in profile.documents if exam.series_made == len(profile.series) else ():
                await asyncio.to_thread(acquisition.document, document)
        who = listed(person(text(exam.order, "PatientName")), text(exam.order, "PatientID"))
        runner.step.summary = f"{count(len(exam.instances) - before, 'instance')} of {who}."


async def correct_name(session: Stage, exam: Exam) -> None:
    family, caret, rest = text(exam.order, "PatientName").partition("^")
    name = f"{family[:40]}-Corrected{caret}{rest}"[:64]
    with session.run_step("acquisition", "Correction") as runner:
        acquisition = Acquisition(session.profile, session.plan, exam)
        await asyncio.to_thread(acquisition.correct, {"PatientName": name})
        runner.step.summary = f"The name is now {person(name)}. Every UID stays."


async def _add_user_files(runner: StepRunner, acquisition: Acquisition, exam: Exam) -> None:
    for path in runner.plan.images:
        try:
            await asyncio.to_thread(acquisition.own_file, path)
        except (DimsehubError, OSError) as error:
            what = f"{path}: {describe(error)}."
            runner.find("failed", "unreadable", what, "", "Mend the file, or take it out.")
    if not exam.instances:
        what = "None of the files is DICOM, PNG, JPEG, TIFF or BMP."
        runner.find("failed", "unreadable", what, "", "Name another folder with --images.")
