"""These tests check how corrections show in queries, retrieves, forwards and media."""

import json
from io import BytesIO

import pydicom
import pytest
from pynetdicom.dsutils import decode

from tests.support import peers, workflow
from tests.support.audit_trail import audit_entries, parse_audit_message
from tests.support.commitment_peers import Modality
from tests.support.instances import encoded, instance, study
from tests.support.media import dciodvfy_errors
from tests.support.peers import StorageScp
from tests.support.processes import free_port, wait_until

PATIENT_FIND = "1.2.840.10008.5.1.4.1.2.1.1"
PERSON = dict.fromkeys(("PatientID", "PatientName", "PatientBirthDate", "PatientSex"), "")


@pytest.fixture(scope="module")
def more_services():
    return ("worklist",)


@pytest.fixture(scope="module")
def hub_settings():
    return {"jobs": {"longest_pause": 0.5}}


@pytest.fixture(scope="module")
def embedded(start_shared_hub, hub_settings):
    return start_shared_hub(hub_settings | {"hl7": {"port": free_port()}})


def kept(hub, count=2, **values):
    peers.store_ok(hub, *(images := study(count, **values)))
    return images


def correct(hub, call, **question):
    found = hub.storage.call(f"storage/{call}", question)[-1]
    assert found["state"] in ("applied", "undone", "preview"), found
    return found


def refusal(hub, call, **question):
    with pytest.raises(Exception, match="400") as caught:
        correct(hub, call, **question)
    return caught.value.response.json()["error"]


def read(received):
    return decode(BytesIO(received.data), False, True)


def fetched(hub, image):
    _, received = peers.get(hub, "IMAGE", SOPInstanceUID=image.SOPInstanceUID)
    return read(received[0]) if received else None


def people(hub, image):
    found = peers.find(hub, StudyInstanceUID=image.StudyInstanceUID, **PERSON)
    return [tuple(str(each.get(keyword)) for keyword in PERSON) for each in found]


def layout(hub, patient_id):
    """Return the instances of each series of each study."""
    found = {}
    keys = dict.fromkeys(("StudyInstanceUID", "SeriesInstanceUID", "SOPInstanceUID"), "")
    for each in peers.find(hub, "IMAGE", flags=[1], PatientID=patient_id, **keys):
        place = found.setdefault(each.StudyInstanceUID, {})
        place.setdefault(each.SeriesInstanceUID, set()).add(each.SOPInstanceUID)
    return found


def test_a_patient_correction_is_previewed_applied_and_undone(hub):
    images = kept(
        hub,
        PatientName="Doe^John",
        PatientAge="040Y",
        InstitutionName="Hôpital",
        SpecificCharacterSet="ISO_IR 100",
    )
    first, values = images[0], {"PatientName": "山田^太郎", "PatientBirthDate": "19800131"}
    wish = {"patient_id": first.PatientID, "values": values}

    preview = correct(hub, "correct-patient", **wish, dry_run=True)
    assert [(a["instances"], a["before"]["PatientName"]) for a in preview["affected"]] == [
        (2, "Doe^John")
    ]
    assert fetched(hub, first) == first
    done = correct(hub, "correct-patient", **wish)

    assert people(hub, first) == [(first.PatientID, "山田^太郎", "19800131", "")]
    assert len(peers.find(hub, "PATIENT", model=PATIENT_FIND, PatientID=first.PatientID)) == 1
    got = fetched(hub, first)
    (change,) = got.OriginalAttributesSequence
    (old,) = change.ModifiedAttributesSequence
    assert (old.PatientName, old.PatientBirthDate, old.PatientAge) == ("Doe^John", "", "040Y")
    assert (got.PatientName, got.InstitutionName) == ("山田^太郎", "Hôpital")
    assert change.ReasonForTheAttributeModification == "CORRECT" and got.PatientAge == "045Y"
    assert got.PixelData == first.PixelData

    correct(hub, "undo-correction", id=done["id"])

    assert people(hub, first) == [(first.PatientID, "Doe^John", "", "")]
    _, (received,) = peers.get(hub, "IMAGE", SOPInstanceUID=first.SOPInstanceUID)
    assert received.data == encoded(first)
    assert "already been undone" in refusal(hub, "undo-correction", id=done["id"])


def test_a_correction_survives_resends_late_images_and_a_reindex(hub):
    first, second = kept(hub)
    values = {"PatientID": f"N{first.PatientID}", "PatientName": "Right^Name"}
    correct(hub, "correct-patient", patient_id=first.PatientID, values=values)
    second.ImageComments = "annotated"
    same = {k: first.get(k) for k in ("PatientID", "StudyInstanceUID", "SeriesInstanceUID")}

    peers.store_ok(hub, first, second, late := instance(**same))
    hub.storage.call("storage/reindex")

    assert people(hub, first) == [(*values.values(), "", "")]
    got = [fetched(hub, each) for each in (first, second, late)]
    assert [(g.PatientName, len(g.OriginalAttributesSequence)) for g in got] == [
        ("Right^Name", 1)
    ] * 3
    assert got[1].ImageComments == "annotated"
    assert not any(step["problems"] for step in hub.storage.call("storage/verify"))


def test_corrections_are_rebuilt_from_the_blobs_alone(start_hub):
    hub = start_hub()
    (one, hidden), (other, _) = kept(hub), kept(hub)
    correct(hub, "correct-patient", patient_id=one.PatientID, values={"PatientName": "First"})
    correct(hub, "correct-patient", patient_id=one.PatientID, values={"PatientName": "Second"})
    correct(hub, "reject", instances=[hidden.SOPInstanceUID])
    wrong = correct(hub, "merge-patients", patient_id=other.PatientID, into=one.PatientID)
    correct(hub, "undo-correction", id=wrong["id"])
    before, files = [fetched(hub, each) for each in (one, hidden, other)], hub.blob_files()

    with hub.storage.down():
        for path in [*hub.data.glob("storage.db*"), *hub.data.glob("events.db*")]:
            path.unlink()
    hub.storage.call("storage/reindex")

    assert [fetched(hub, each) for each in (one, hidden, other)] == before
    assert (before[0].PatientName, before[1], before[2]) == ("Second", None, other)
    assert hub.blob_files() == files and one in map(pydicom.dcmread, files)
    for each in (one, other):
        hub.storage.call("storage/delete-study", {"study": each.StudyInstanceUID, "force": True})
    assert hub.blob_files() == []


def test_a_merge_leaves_nothing_of_the_other_person_and_is_undone_in_reverse_order(embedded):
    (real, _) = kept(embedded, PatientName="Real^Rita", PatientSex="F")
    (doe, _) = kept(embedded, PatientAddress="Nowhere 1", PatientBirthDate="19000101")
    assert "merge them" in refusal(
        embedded, "correct-patient", patient_id=doe.PatientID, values={"PatientID": real.PatientID}
    )

    merge = correct(embedded, "merge-patients", patient_id=doe.PatientID, into=real.PatientID)
    later = correct(
        embedded, "correct-patient", patient_id=real.PatientID, values={"PatientSex": "O"}
    )

    assert (
        people(embedded, doe) == people(embedded, real) == [(real.PatientID, "Real^Rita", "", "O")]
    )
    assert "PatientAddress" not in fetched(embedded, doe) and not layout(embedded, doe.PatientID)
    assert later["id"] in refusal(embedded, "undo-correction", id=merge["id"])
    gone = audit_entries(embedded, patient_id=doe.PatientID, kinds=["patient-deleted", "updated"])
    codes = {
        parse_audit_message(each["message"]).xpath("string(//EventID/@csd-code)") for each in gone
    }
    assert codes == {"110110", "110103"}
    for each in (later, merge):
        correct(embedded, "undo-correction", id=each["id"])
    assert (fetched(embedded, doe), fetched(embedded, real)) == (doe, real)


def test_people_who_share_an_id_are_corrected_together_only_on_request(embedded):
    (one, _) = kept(embedded, PatientName="One^Person")
    (two, _) = kept(embedded, PatientName="Two^Person", PatientID=one.PatientID)
    wish = {"patient_id": one.PatientID, "values": {"PatientSex": "F"}}

    assert "Two^Person" in refusal(embedded, "correct-patient", **wish)
    correct(embedded, "correct-patient", **wish, named="one^person")

    assert [people(embedded, each)[0][3] for each in (one, two)] == ["F", ""]


@pytest.mark.parametrize(
    "values",
    [
        {"PatientBirthDate": "19800231"},
        {"PatientSex": "X"},
        {"PatientID": ""},
        {"PatientID": "A\\B"},
        {"PatientName": "A\nB"},
        {"StudyDate": "20200101"},
    ],
)
def test_a_wrong_value_is_refused(embedded, values):
    (image,) = kept(embedded, 1)

    assert next(iter(values)) in refusal(
        embedded, "correct-patient", patient_id=image.PatientID, values=values
    )


def test_a_study_moves_to_an_order_with_a_series_that_was_moved_into_it(hub):
    (target,), (stray,) = kept(hub, 1, StudyDescription="Chest"), kept(hub, 1)
    (order,) = workflow.place_orders(hub, workflow.order(PatientName="Ordered^Olga"))

    correct(hub, "move-series", series=stray.SeriesInstanceUID, to_study=target.StudyInstanceUID)
    correct(hub, "move-study", study=target.StudyInstanceUID, to_order=order["AccessionNumber"])
    peers.store_ok(hub, stray)

    assert layout(hub, order["PatientID"]) == {
        target.StudyInstanceUID: {
            each.SeriesInstanceUID: {each.SOPInstanceUID} for each in (target, stray)
        }
    }
    assert not layout(hub, stray.PatientID) and not layout(hub, target.PatientID)
    got = fetched(hub, stray)
    assert (got.AccessionNumber, got.StudyDescription) == (order["AccessionNumber"], "Chest")
    assert got.RequestAttributesSequence[0].RequestedProcedureID == order["RequestedProcedureID"]
    olds = [item.ModifiedAttributesSequence[0].PatientID for item in got.OriginalAttributesSequence]
    assert olds == [stray.PatientID, target.PatientID]


def test_a_series_is_split_and_an_instance_is_rejected_but_still_committed(hub):
    one, two, three = kept(hub, 3)

    split = correct(hub, "split-series", instances=[two.SOPInstanceUID])
    rejection = correct(hub, "reject", instances=[three.SOPInstanceUID])
    peers.store_ok(hub, three)

    series = {one.SeriesInstanceUID: {one.SOPInstanceUID}}
    series[split["values"]["SeriesInstanceUID"]] = {two.SOPInstanceUID}
    assert layout(hub, one.PatientID) == {one.StudyInstanceUID: series}
    assert fetched(hub, three) is None
    with Modality() as device:
        hub.reconfigure({"peers": device.as_peer()})
        device.request_and_release(hub, [three])
        assert device.report().committed == [three.SOPInstanceUID]
    correct(hub, "undo-correction", id=rejection["id"])
    assert fetched(hub, three) == three


def test_queued_sends_are_corrected_and_finished_sends_are_repeated_only_on_request(hub):
    def names():
        return [str(read(each).PatientName) for each in pacs.received]

    def rename(name, **more):
        values = {"PatientName": name}
        return correct(hub, "correct-patient", patient_id=first.PatientID, values=values, **more)

    pacs = StorageScp()
    route = {"to": [pacs.title], "when": {"Modality": "OT"}}
    place = {"host": pacs.host, "port": pacs.port}
    hub.reconfigure({"peers": {pacs.title: place}, "routes": [route]})
    first, second = kept(hub, Modality="OT")
    wait_until(lambda: hub.storage.call("storage/jobs", {"subject": first.StudyInstanceUID}))
    rename("Queued")
    correct(hub, "reject", instances=[second.SOPInstanceUID])

    with pacs:
        states = "storage/study", {"study": first.StudyInstanceUID}
        wait_until(lambda: hub.storage.call(*states)[0]["peers"][pacs.title]["state"] == "sent")
        assert rename("Quietly")["peers"] == [pacs.title]
        rename("Resent", resend=True)
        wait_until(lambda: "Resent" in names())

    assert names() == ["Queued", "Resent"]


def test_the_command_line_corrects_and_a_disc_shows_the_correction(embedded, tmp_path):
    (image,) = kept(embedded, 1, PatientName="Wrong^Name")
    arguments = "correct", "patient", image.PatientID, "patientname=Müller^Zoë"

    assert "Wrong^Name -> Müller^Zoë" in embedded.cli(*arguments, "--dry-run").stdout
    assert "correct undo" in embedded.cli(*arguments, "--reason", "typo").stdout
    embedded.cli("media", "export", "--study", image.StudyInstanceUID, "--out", tmp_path / "cd")

    files = [path for path in (tmp_path / "cd").rglob("*") if path.is_file()]
    assert b"Wrong" not in (tmp_path / "cd/DICOMDIR").read_bytes()
    (copy,) = (path for path in files if path.parts[len(tmp_path.parts) + 1] == "DICOM")
    assert pydicom.dcmread(copy).PatientName == "Müller^Zoë"
    image.save_as(tmp_path / "received.dcm", enforce_file_format=True)
    assert {*dciodvfy_errors(copy)} <= {*dciodvfy_errors(tmp_path / "received.dcm")}
    listed = embedded.cli("correct", "--study", image.StudyInstanceUID, "--json").stdout
    ((found,),) = [json.loads(listed)]
    assert (found["reason"], found["by"]) == ("typo", "(hub token)")
    undone = embedded.cli("correct", "undo", found["id"]).stdout
    assert "Müller^Zoë -> Wrong^Name" in undone and undone.endswith("The correction is undone.\n")
    assert embedded.cli("correct", "reject").returncode == 2


def adt(hub, event, patient_id, name, born, *more):
    pid = f"PID|||{patient_id}||{name}||{born}|F"
    text = workflow.message(f"EVN|{event}", pid, *more, kind=f"ADT^{event}")
    return workflow.send_hl7(hub, text).msa.msa_1.value


def test_adt_messages_correct_and_merge_images_and_orders(embedded):
    (doe,), (known,) = kept(embedded, 1, PatientName="Doe^Trauma"), kept(embedded, 1)
    (stranger,) = kept(
        embedded, 1, PatientID=known.PatientID, PatientName="Other", PatientBirthDate="19110101"
    )
    (order,) = workflow.place_orders(embedded, workflow.order(PatientID=doe.PatientID))

    def ordered():
        keys = {"keys": {"AccessionNumber": order["AccessionNumber"]}}
        found = embedded.worklist.call("worklist/orders", keys)[0]["attributes"]
        return found["PatientID"], found["PatientName"]

    assert adt(embedded, "A08", doe.PatientID, "Roe^Rita", "19700101") == "AA"
    assert ordered() == (doe.PatientID, "Roe^Rita")
    wait_until(lambda: people(embedded, doe) == [(doe.PatientID, "Roe^Rita", "19700101", "F")])

    adt(embedded, "A40", known.PatientID, "Roe^Margarita", "19700101", f"MRG|{doe.PatientID}")

    merged = [(known.PatientID, "Roe^Margarita", "19700101", "F")]
    wait_until(lambda: people(embedded, doe) == people(embedded, known) == merged)
    assert ordered() == merged[0][:2] and fetched(embedded, stranger) == stranger
    listed = embedded.storage.call("storage/corrections", {"study": doe.StudyInstanceUID})
    assert [(each["reason"], each["by"]) for each in listed] == [
        ("ADT A40", "HL7"),
        ("ADT A08", "HL7"),
    ]
    assert adt(embedded, "A40", known.PatientID, "Roe", "") == "AE"
    assert adt(embedded, "A20", known.PatientID, "Roe", "") == "AR"
