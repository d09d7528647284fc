"""Whose exam it is: an order from the worklist, or a patient who is typed in."""

from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.uids import is_usable, new_uid
from dimsehub_emulator.exam import Exam, serial_number
from dimsehub_emulator.plan import Scenario
from dimsehub_emulator.profiles.schema import Worklist
from dimsehub_emulator.stage import Stage
from dimsehub_emulator.step_runner import Scene
from dimsehub_emulator.steps.worklist import fetch_order

_OR_TYPE = "With --patient-id and --patient-name the exam is unscheduled."


async def register(stage: Stage) -> Exam | None:
    """None if it would be unsafe to go on, since the patient is not the one that was meant."""
    plan, own = stage.plan, stage.profile.worklist
    if own and "worklist" not in plan.left_out and plan.scenario is not Scenario.UNSCHEDULED:
        with stage.scene("worklist", "Worklist") as scene:
            if order := await fetch_order(scene, own):
                has_uid = is_usable(text(order, "StudyInstanceUID"))
                return Exam(order | ({} if has_uid else {"StudyInstanceUID": new_uid()}), True)
            _miss_order(scene, own)
        if {"which-patient", "no-such-order"} & {each.check for each in scene.step.findings}:
            return None
    if plan.images and not plan.patient.keys() >= {"PatientID", "PatientName"}:
        with stage.scene("acquisition", "Registration") as scene:
            what = "There is no order, and your images are not filed under a made-up patient."
            scene.find("failed", "which-patient", what, "", _OR_TYPE)
        return None
    return Exam(typed_in(stage, plan.patient), False)


def typed_in(stage: Stage, given: Attributes) -> Attributes:
    is_foreign = stage.plan.scenario is Scenario.NON_LATIN
    name = stage.profile.non_latin_name if is_foreign else "Phantom^Emulated"
    made_up: Attributes = {"PatientName": name, "PatientID": f"EMU{serial_number()}"}
    made_up |= {} if given else {"PatientBirthDate": "19700101", "PatientSex": "O"}
    return made_up | given | {"StudyInstanceUID": new_uid()}


def _miss_order(scene: Scene, own: Worklist) -> None:
    patient = scene.plan.patient
    remedy = f"Schedule an order of modality {own.performs[0]} for today."
    if patient.keys() & {"AccessionNumber", "PatientID"} and "PatientName" not in patient:
        what = "The worklist lacks the order that you named."
        scene.give_up("no-such-order", what, f"{remedy} {_OR_TYPE}")
    if scene.plan.scenario is not Scenario.NON_LATIN:
        what = "There is no order for this device, so the exam goes on unscheduled."
        scene.find("warning", "no-order", what, "Its user types the patient in.", remedy)
