"""This module stores images for named people, sends ADT messages, and finds an image's patient."""

from tests.support import peers, workflow
from tests.support.instances import instance

ANN, BO = ("Ash^Ann", "19500101"), ("Birch^Bo", "19900909")  # (name, birth date)


def stored(hub, person=ANN, calling="MODALITY", **values):
    """Store an image of this person, and return it."""
    image = instance(PatientName=person[0], PatientBirthDate=person[1], **values)
    peers.store_ok(hub, image, calling=calling)
    return image


def send_adt(hub, pid_3, person, mrg_1=None):
    """Send an update (A08) or, with `mrg_1`, a merge (A40), and check that it is accepted."""
    event = "A40" if mrg_1 else "A08"
    segments = [f"EVN|{event}", f"PID|||{pid_3}||{person[0]}||{person[1]}"]
    if mrg_1:
        segments.append(f"MRG|{mrg_1}")
    acknowledgement = workflow.send_hl7(hub, workflow.message(*segments, kind=f"ADT^{event}"))
    assert acknowledgement.msa.msa_1.value == "AA"


def owner(hub, image):
    """Return the Patient ID and name that C-FIND gives for the image's study."""
    (found,) = peers.find(
        hub, StudyInstanceUID=image.StudyInstanceUID, PatientID="", PatientName=""
    )
    return found.PatientID, str(found.PatientName)
