"""This module registers the patient, from a worklist item or from typed values."""

from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.uids import is_usable_uid, new_uid
from dimsehub_emulator.exam import Exam, serial_number
from dimsehub_emulator.plan import Scenario
from dimsehub_emulator.profiles.schema import Worklist
from dimsehub_emulator.session import EmulatorSession
from dimsehub_emulator.step_runner import StepRunner
from dimsehub_emulator.steps.worklist import fetch_order

_UNSCHEDULED_HINT = "To perform an unscheduled exam, give --patient-id and --patient-name."


async def register(session: EmulatorSession) -> Exam | None:
    """Return the new exam, or None if the images could end up with the wrong patient."""
    plan = session.plan
    behaviour = session.profile.worklist
    if behaviour and "worklist" not in plan.left_out and plan.scenario is not Scenario.UNSCHEDULED:
        with session.run_step("worklist", "Worklist") as runner:
            if order := await fetch_order(runner, behaviour):
                has_uid = is_usable_uid(text(order, "StudyInstanceUID"))
                if not has_uid:
                    order = order | {"StudyInstanceUID": new_uid()}
                return Exam(order, is_scheduled=True)
            _report_missing_order(runner, behaviour)
        if {"which-patient", "no-such-order"} & {each.check for each in runner.step.findings}:
            return None
    if plan.images and not plan.patient.keys() >= {"PatientID", "PatientName"}:
        with session.run_step("acquisition", "Registration") as runner:
            what = (
                "There is no order, and the emulator does not file your images under a "
                "fictitious patient."
            )
            runner.add_finding("failed", "which-patient", what, remedy=_UNSCHEDULED_HINT)
        return None
    return Exam(unscheduled_order(session, plan.patient), is_scheduled=False)


def unscheduled_order(session: EmulatorSession, given: Attributes) -> Attributes:
    """Return the values that an operator would type in. Missing ones are invented."""
    is_non_latin = session.plan.scenario is Scenario.NON_LATIN
    name = session.profile.non_latin_name if is_non_latin else "Phantom^Emulated"
    defaults: Attributes = {"PatientName": name, "PatientID": f"EMU{serial_number()}"}
    if not given:
        defaults |= {"PatientBirthDate": "19700101", "PatientSex": "O"}
    return defaults | given | {"StudyInstanceUID": new_uid()}


def _report_missing_order(runner: StepRunner, behaviour: Worklist) -> None:
    patient = runner.plan.patient
    remedy = f"Schedule an order of modality {behaviour.performs[0]} for today."
    if patient.keys() & {"AccessionNumber", "PatientID"} and "PatientName" not in patient:
        what = "The worklist does not have the order that you named."
        runner.stop_step("no-such-order", what, f"{remedy} {_UNSCHEDULED_HINT}")
    if runner.plan.scenario is not Scenario.NON_LATIN:
        what = "There is no order for this device, so the exam continues unscheduled."
        runner.add_finding(
            "warning",
            "no-order",
            what,
            device="The device's user types in the patient's data.",
            remedy=remedy,
        )
