"""These tests check that orders stay with their patients, and how studies are moved to orders."""

import base64

import pytest

from tests.support import peers, workflow
from tests.support.http_api import call_api, call_single, error_message
from tests.support.hubs import MORE_SERVICES
from tests.support.instances import new_uid, study
from tests.support.processes import free_port
from tests.support.workflow import (
    STATION,
    TIME,
    explain_mpps,
    mpps_end,
    mpps_start,
    order,
    place_orders,
    unique_number,
)

ACCESSION, STUDY = "AccessionNumber", "StudyInstanceUID"


@pytest.fixture(scope="module")
def more_services():
    return MORE_SERVICES


@pytest.fixture(scope="module")
def hub_settings(mode):
    return {"hl7": {"port": free_port()}}


def add(hub, values, **options):
    return call_single(hub, "worklist/add", orders=[values], **options)


def performed(hub, item, **values):
    """Complete an MPPS whose one image has arrived, and return its UID."""
    same = {k: item.get(k, "") for k in (STUDY, "PatientID", "PatientName", ACCESSION)}
    peers.store_ok(hub, *(images := study(1, **same | values)))
    workflow.n_set(hub, uid := workflow.n_create(hub, mpps_start(item)), mpps_end(images))
    return uid


def listed(hub, text):
    exams = call_api(hub, "console/exams", text=text)
    return [(each["study"], each["instances"], bool(each["order"])) for each in exams]


def story(hub, uid):
    timeline = call_single(hub, "console/timeline", study=uid)
    said = [each["what"].split()[0] for each in timeline["moments"]]
    return [each["study"] for each in timeline["exams"]], sorted(said)


def test_a_second_message_cannot_give_an_accession_number_to_another_patient(hub):
    first, second = unique_number(), unique_number()
    workflow.send_accepted_hl7(hub, workflow.orm(first))

    answer = workflow.send_hl7(hub, workflow.orm(second).replace(f"A{second}", f"A{first}"))

    assert answer.msa.msa_1.value == "AE" and "another patient" in answer.to_er7()
    found = workflow.worklist(hub, AccessionNumber=f"A{first}", PatientID="")
    assert [each.PatientID for each in found] == [f"P{first}"]


def test_an_order_that_went_to_another_patient_shares_no_uid_with_its_repeat(hub):
    first = add(hub, values := order(AccessionNumber=None))

    edited = call_single(
        hub, "worklist/edit", id=first["id"], values={"PatientID": unique_number()}
    )
    again = add(hub, values)

    assert again["result"] == "created"
    assert len({each["attributes"][STUDY] for each in (first, edited, again)}) == 3


def test_adding_orders_reports_what_happened_to_each(hub):
    values = order(**{STATION: "CT1"})
    moved, own = values | {STATION: "CT2"}, {"PatientID": values["PatientID"]}

    results = [add(hub, values), add(hub, values), add(hub, moved, dry_run=True), add(hub, moved)]

    assert [each["result"] for each in results] == ["created", "unchanged", "updated", "updated"]
    assert results[3]["changes"] == [{"keyword": STATION, "old": "CT1", "new": "CT2"}]
    performed(hub, results[0]["attributes"])
    assert workflow.order_states(hub, **own) == ["completed"]
    arguments = "orders", "add", *(f"{k}={value}" for k, value in moved.items())
    told = hub.cli(*arguments)
    assert "Unchanged." in told.stdout and "completed, so it is not on the worklist" in told.stderr
    assert "Created." in hub.cli(*arguments, "--new").stdout
    assert workflow.order_states(hub, **own) == ["completed", "scheduled"]
    stranger = order(AccessionNumber=values[ACCESSION])
    assert "another patient" in error_message(hub, "worklist/add", orders=[stranger], as_new=True)


def test_a_file_is_imported_again_after_an_edit(hub, tmp_path):
    patient, sheet = unique_number(), tmp_path / "orders.csv"
    text = f"PatientID,PatientName,Modality,{TIME},{STATION}\n{patient},Doe^Jo,CT,08:00,CT1\n"
    file = {"name": sheet.name, "content": base64.b64encode(text.encode()).decode()}
    call_single(hub, "worklist/import", files=[file])
    placed = call_single(hub, "worklist/orders", keys={"PatientID": patient})
    call_single(hub, "worklist/edit", id=placed["id"], values={TIME: "09:30"})

    again = call_single(hub, "worklist/import", files=[file])
    sheet.write_text(text.replace("CT1", "CT2"))
    check = hub.cli("orders", "import", sheet, "--dry-run").stdout
    hub.cli("orders", "import", sheet)

    assert (again["new"], again["changed"], again["unchanged"]) == (0, 0, 1)
    assert (
        f"{STATION}: 'CT1' -> 'CT2'" in check and f"{TIME} keeps its edited value '093000'" in check
    )
    now = call_single(hub, "worklist/orders", keys={"PatientID": patient})["attributes"]
    assert (now[TIME], now[STATION]) == ("093000", "CT2")


def test_an_mpps_with_the_same_id_from_another_issuer_is_not_the_orders_patient(hub):
    (placed,) = place_orders(hub, order(IssuerOfPatientID="NORTH"))
    typed = {k: placed[k] for k in ("PatientID", "PatientName", ACCESSION)} | {STUDY: new_uid()}

    by_number, by_uid = (
        explain_mpps(hub, workflow.n_create(hub, mpps_start(item, IssuerOfPatientID="SOUTH")))
        for item in (typed, placed)
    )

    assert "unscheduled" in by_number["findings"]
    assert [each["keyword"] for each in by_uid["differences"]] == ["IssuerOfPatientID"]


def test_a_study_that_is_moved_to_an_order_is_one_exam_with_it_until_that_is_undone(hub):
    emergency = {
        STUDY: (uid := new_uid()),
        "PatientID": unique_number(),
        "PatientName": "Trauma^One",
    }
    step_uid, added = performed(hub, emergency), add(hub, order())
    placed = added["attributes"]

    moved = call_api(hub, "storage/move-study", study=uid, to_order=placed[ACCESSION])[-1]

    for text in (placed[ACCESSION], placed["PatientID"], placed[STUDY], uid):
        assert listed(hub, text) == [(uid, 1, True)]
    told = [uid], ["Completed", "Correction", "Ordered:", "Received", "Started"]
    assert story(hub, uid) == story(hub, placed[STUDY]) == told
    found = explain_mpps(hub, step_uid)
    assert (found["findings"], found["orders"]) == (["complete"], [added["id"]])

    call_api(hub, "storage/undo-correction", id=moved["id"])

    assert listed(hub, placed[ACCESSION]) == [(placed[STUDY], 0, True)]
    assert story(hub, placed[STUDY]) == ([placed[STUDY]], ["No", "Ordered:"])
    assert explain_mpps(hub, step_uid)["findings"] == ["unscheduled"]


def test_a_study_of_the_wrong_worklist_item_leaves_that_order_without_images(hub):
    picked, meant, third, other = place_orders(hub, *(order() for _ in range(4)))
    step_uid = performed(hub, picked)
    by_mistake = performed(hub, third, **{k: other[k] for k in ("PatientID", ACCESSION)})

    call_api(hub, "storage/move-study", study=picked[STUDY], to_order=meant[ACCESSION])

    assert listed(hub, meant["PatientID"]) == [(picked[STUDY], 1, True)]
    assert listed(hub, picked[ACCESSION]) == [(picked[STUDY], 0, True)]
    found = explain_mpps(hub, step_uid)
    assert found["findings"] == ["complete"] and "may still be due" in found["notes"][1]
    assert explain_mpps(hub, by_mistake)["findings"] == ["differs"]  # nobody has moved those images


def test_another_patients_study_with_an_orders_number_is_not_its_exam(hub):
    (placed,) = place_orders(hub, order())
    peers.store_ok(hub, *(images := study(1, AccessionNumber=placed[ACCESSION])))

    expected = {(placed[STUDY], 0, True), (images[0].StudyInstanceUID, 1, False)}
    assert {*listed(hub, placed[ACCESSION])} == expected
