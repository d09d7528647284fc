"""This test checks that a destructive action's audit record survives an immediate SIGKILL."""

from contextlib import contextmanager

from tests.support import peers, print_peers, workflow
from tests.support.audit_trail import audit_entries, parse_audit_message
from tests.support.commitment_peers import Modality, transaction
from tests.support.http_api import call_api, call_single, new_token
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
    peers.store_ok(hub, image)
    job = call_single(hub, "storage/send", peer="DEAD", study=study)["id"]
    order = call_single(hub, "worklist/add", orders=[workflow.order(PatientID="BY HAND")])["id"]
    workflow.send_accepted_hl7(hub, workflow.orm("P1", patient="BY HL7"))
    asked = device.request_and_release(hub, [image])
    commitment = wait_until(lambda: (t := transaction(hub, asked)).get("studies") and t["id"])
    with print_peers.device(hub, called="FILM") as printer:
        printer.print_one()
    film = printer.until("held")
    medium = call_single(hub, "media/export", studies=[study])["id"]
    wait_until(lambda: call_single(hub, "media/explain", id=medium)["state"] == "ready")
    call_api(hub, "console/save-peer", title="OLD", settings=dead)
    wait_until(lambda: audit_entries(hub, kinds=["settings-changed"]))

    with killed_before_anything_is_logged(hub):
        call_api(hub, "storage/cancel-failed-jobs", token, queue="DEAD", include_open=True)
        call_api(hub, "commitment/cancel", token, id=commitment)
        call_api(hub, "worklist/edit", token, id=order, values={"PatientName": "Other^Name"})
        call_api(hub, "worklist/cancel", token, id=order)
        workflow.send_accepted_hl7(hub, workflow.orm("P1", "CA", patient="BY HL7"))
        call_api(hub, "print/cancel", token, id=film["id"])
        call_api(hub, "media/discard", token, id=medium)
        call_api(hub, "console/revoke-token", token, name=revoked)
        call_api(hub, "console/remove-peer", token, title="OLD")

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
        records = [
            r for r in audit_entries(hub, party=name) if r["kind"] not in ("login", "viewed")
        ]
        return len(records) >= len(expected) and records

    records = wait_until(recorded)
    assert len(records) == len(expected)
    for words, kind_and_patient in expected.items():
        (found,) = (each for each in records if words in each["detail"])
        assert (found["kind"], found["patient_id"]) == kind_and_patient
        parse_audit_message(found["message"])
    (by_hl7,) = wait_until(
        lambda: audit_entries(hub, kinds=["order-cancelled"], patient_id="BY HL7")
    )
    assert by_hl7["by"] == "HL7"
