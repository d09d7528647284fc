"""This test checks that a destructive action's audit record survives an immediate SIGKILL."""

from contextlib import contextmanager

from tests.support import ordering, peers, printing
from tests.support.auditing import trail, valid
from tests.support.calling import ask, new_token, one
from tests.support.committing import Modality, transaction
from tests.support.hubs import MORE_SERVICES
from tests.support.instances import instance
from tests.support.processes import free_port, wait_until


@contextmanager
def killed_before_anything_is_logged(hub):
    """Block the audit entries, by putting a file where their attachments would be written."""
    folder = hub.blobs / "attachments"
    aside = folder.rename(folder.with_name("aside"))
    folder.touch()
    yield
    for process in hub.processes:
        process.kill()
    folder.unlink()
    aside.rename(folder)
    hub.start()


def test_every_service_keeps_the_record_of_a_destructive_action(start_hub, mode):
    dead, device, image = {"host": "127.0.0.1", "port": free_port()}, Modality(), instance()
    settings = {
        "peers": {"DEAD": dead} | device.as_peer(),
        "printers": {"FILM": {"dicom": "DEAD", "pdf": False}},
        "hl7": {"port": free_port(), "allow_from": ["127.0.0.1"]},
    }
    hub, study = start_hub(settings, mode, MORE_SERVICES), image.StudyInstanceUID
    (name, token), (revoked, _) = new_token(hub, "admin"), new_token(hub, "read")
    peers.keep(hub, image)
    job = one(hub, "storage/send", peer="DEAD", study=study)["id"]
    order = one(hub, "worklist/add", orders=[ordering.order(PatientID="BY HAND")])["id"]
    ordering.accepted(hub, ordering.orm("P1", patient="BY HL7"))
    asked = device.ask_and_leave(hub, [image])
    commitment = wait_until(lambda: (t := transaction(hub, asked)).get("studies") and t["id"])
    with printing.device(hub, called="FILM") as printer:
        printer.print_one()
    film = printer.until("held")
    medium = one(hub, "media/export", studies=[study])["id"]
    wait_until(lambda: one(hub, "media/explain", id=medium)["state"] == "ready")
    ask(hub, "console/save-peer", title="OLD", settings=dead)
    wait_until(lambda: trail(hub, kinds=["settings-changed"]))

    with killed_before_anything_is_logged(hub):
        ask(hub, "storage/cancel-failed-jobs", token, queue="DEAD", include_open=True)
        ask(hub, "commitment/cancel", token, id=commitment)
        ask(hub, "worklist/edit", token, id=order, values={"PatientName": "Other^Name"})
        ask(hub, "worklist/cancel", token, id=order)
        ordering.accepted(hub, ordering.orm("P1", "CA", patient="BY HL7"))
        ask(hub, "print/cancel", token, id=film["id"])
        ask(hub, "media/discard", token, id=medium)
        ask(hub, "console/revoke-token", token, name=revoked)
        ask(hub, "console/remove-peer", token, title="OLD")

    expected = {
        job: ("job-cancelled", image.PatientID),
        commitment: ("job-cancelled", image.PatientID),
        f"{order}: PatientName": ("order-changed", "BY HAND"),
        f"{order}, which was scheduled": ("order-cancelled", "BY HAND"),
        film["id"]: ("job-cancelled", ""),
        medium: ("data-deleted", image.PatientID),
        f"Revoked {revoked}": ("token-changed", ""),
        "peers.OLD removed": ("settings-changed", ""),
    }

    def recorded():
        records = [r for r in trail(hub, party=name) if r["kind"] not in ("login", "viewed")]
        return len(records) >= len(expected) and records

    records = wait_until(recorded)
    assert len(records) == len(expected)
    for words, kind_and_patient in expected.items():
        (found,) = (each for each in records if words in each["detail"])
        assert (found["kind"], found["patient_id"]) == kind_and_patient
        valid(found["message"])
    (by_hl7,) = wait_until(lambda: trail(hub, kinds=["order-cancelled"], patient_id="BY HL7"))
    assert by_hl7["by"] == "HL7"
