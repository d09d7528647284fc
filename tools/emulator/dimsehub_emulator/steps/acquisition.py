"""This module holds the workflow steps in which the device creates or corrects its instances."""

import asyncio

from dimsehub.dicom.attributes import text
from dimsehub.dicom.value_formats import format_person_name
from dimsehub.errors import DimsehubError, describe
from dimsehub.util.wording import count, listed
from dimsehub_emulator.exam import Exam
from dimsehub_emulator.objects.acquisition import Acquisition
from dimsehub_emulator.session import EmulatorSession
from dimsehub_emulator.step_runner import StepRunner


async def acquire(session: EmulatorSession, action: str, exam: Exam) -> None:
    """Add instances to the exam, for the action "acquire", "acquire-one" or "dose"."""
    if action == "dose":
        await _add_dose_reports(session, exam)
    else:
        await _add_series(session, exam, only_one=action == "acquire-one")


async def _add_series(session: EmulatorSession, exam: Exam, *, only_one: bool) -> None:
    profile = session.profile
    series = profile.series
    if exam.is_discontinued and profile.mpps:
        series = series[: profile.mpps.discontinued_after]
    series = series[exam.series_made :]
    if only_one:
        series = series[:1]
    if not series:
        return
    # The user's files take the place of all the profile's series.
    exam.series_made += len(profile.series if session.plan.images else series)
    acquisition = Acquisition(profile, session.plan, exam)
    count_before = len(exam.instances)
    with session.run_step("acquisition", "Acquisition") as runner:
        if session.plan.images:
            await _add_user_files(runner, acquisition, exam)
        else:
            for each in series:
                await asyncio.to_thread(acquisition.add_series, each)
            if exam.series_made == len(profile.series):
                for document in profile.documents:
                    await asyncio.to_thread(acquisition.add_document, document)
        runner.step.summary = _summary(exam, count_before)


async def _add_dose_reports(session: EmulatorSession, exam: Exam) -> None:
    if session.plan.images or not exam.instances:
        return  # the dose of the user's own images is unknown
    acquisition = Acquisition(session.profile, session.plan, exam)
    count_before = len(exam.instances)
    with session.run_step("acquisition", "Dose report") as runner:
        for report in session.profile.dose_reports:
            await asyncio.to_thread(acquisition.add_document, report)
        runner.step.summary = _summary(exam, count_before)


def _summary(exam: Exam, count_before: int) -> str:
    patient = listed(
        format_person_name(text(exam.order, "PatientName")), text(exam.order, "PatientID")
    )
    return f"{count(len(exam.instances) - count_before, 'instance')} of {patient}."


async def correct_name(session: EmulatorSession, exam: Exam) -> None:
    """Change the patient's name in all instances of the exam, as an operator would."""
    family, caret, rest = text(exam.order, "PatientName").partition("^")
    name = f"{family[:40]}-Corrected{caret}{rest}"[:64]
    with session.run_step("acquisition", "Correction") as runner:
        acquisition = Acquisition(session.profile, session.plan, exam)
        await asyncio.to_thread(acquisition.correct, {"PatientName": name})
        runner.step.summary = f"The name is now {format_person_name(name)}. All UIDs are unchanged."


async def _add_user_files(runner: StepRunner, acquisition: Acquisition, exam: Exam) -> None:
    for path in runner.plan.images:
        try:
            await asyncio.to_thread(acquisition.add_user_file, path)
        except (DimsehubError, OSError) as error:
            what = f"{path}: {describe(error)}."
            runner.add_finding("failed", "unreadable", what, remedy="Repair or remove the file.")
    if not exam.instances:
        what = "None of the files is DICOM, PNG, JPEG, TIFF or BMP."
        runner.add_finding(
            "failed", "unreadable", what, remedy="Name another folder with --images."
        )
