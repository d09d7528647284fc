"""Whose exam it is: an order from the worklist, or a patient who is typed in."""

from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.uids import is_usable, new_uid
from dimsehub_emulator.exam import Exam, serial_number
from dimsehub_emulator.plan import Scenario
from dimsehub_emulator.profiles.schema import Worklist
from dimsehub_emulator.stage import Stage
from dimsehub_emulator.step_runner import StepRunner
from dimsehub_emulator.steps.worklist import fetch_order

_UNSCHEDULED_HINT = "With --patient-id and --patient-name the exam is unscheduled."


async def register(session: Stage) -> Exam | None:
    """None if it would be unsafe to go on, since the patient is not the one that was meant."""
    plan, own = session.plan, session.profile.worklist
    if own and "worklist" not in plan.left_out and plan.scenario is not Scenario.UNSCHEDULED:
        with session.run_step("worklist", "Worklist") as runner:
            if order := await fetch_order(runner, own):
                has_uid = is_usable(text(order, "StudyInstanceUID"))
                return Exam(order | ({} if has_uid else {"StudyInstanceUID": new_uid()}), True)
            _report_missing_order(runner, own)
        if {"which-patient", "no-such-order"} & {each.check for each in runner.step.findings}:
            return None
    if plan.images and not plan.patient.keys() >= {"PatientID", "PatientName"}:
        with session.run_step("acquisition", "Registration") as runner:
            what = "There is no order, and your images are not filed under a made-up patient."
            runner.find("failed", "which-patient", what, "", _UNSCHEDULED_HINT)
        return None
    return Exam(unscheduled_order(session, plan.patient), False)


def unscheduled_order(session: Stage, given: Attributes) -> Attributes:
    is_foreign = session.plan.scenario is Scenario.NON_LATIN
    name = session.profile.non_latin_name if is_foreign else "Phantom^Emulated"
    made_up: Attributes = {"PatientName": name, "PatientID": f"EMU{serial_number()}"}
    made_up |= {} if given else {"PatientBirthDate": "19700101", "PatientSex": "O"}
    return made_up | given | {"StudyInstanceUID": new_uid()}


def _report_missing_order(runner: StepRunner, own: Worklist) -> None:
    patient = runner.plan.patient
    remedy = f"Schedule an order of modality {own.performs[0]} for today."
    if patient.keys() & {"AccessionNumber", "PatientID"} and "PatientName" not in patient:
        what = "The worklist lacks the order that you named."
        runner.stop_step("no-such-order", what, f"{remedy} {_UNSCHEDULED_HINT}")
    if runner.plan.scenario is not Scenario.NON_LATIN:
        what = "There is no order for this device, so the exam goes on unscheduled."
        runner.find("warning", "no-order", what, "Its user types the patient in.", remedy)
