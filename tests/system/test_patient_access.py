"""These tests check that the audit trail shows who looked at a patient."""

import pytest

from tests.support import peers, workflow
from tests.support.audit_trail import audit_entries, parse_audit_message
from tests.support.custody.instances import rival_of, store_in_order
from tests.support.doses import irradiation, report, total_dap
from tests.support.http_api import auth_header, call_api, call_single, new_token, post
from tests.support.instances import dataset, instance, study
from tests.support.peers import StorageScp
from tests.support.processes import wait_until
from tests.support.servers import http, unique_name


@pytest.fixture(scope="module")
def hub_settings():
    return {"audit": {"find_matches": 3}}


@pytest.fixture(scope="module")
def more_services():
    return ("worklist", "print", "media", "console")


def fetch(hub, route, token, **request):
    url = f"{hub.console.url}/api/v1/{route}"
    http.get(url, params=request, headers=auth_header(token)).raise_for_status()


def test_each_route_records_the_caller_the_patient_and_the_study(hub):
    (order,) = workflow.place_orders(hub, workflow.order(PatientName=f"{unique_name()}^Seen"))
    own = {k: order[k] for k in ("PatientID", "PatientName", "StudyInstanceUID")}
    patient, uid = own["PatientID"], own["StudyInstanceUID"]
    image, dose = instance(**own), report(total_dap(0.001), irradiation(0.001), **own)
    store_in_order(hub, [image, dose], [rival_of(image), other := instance()])
    step = workflow.n_create(hub, workflow.mpps_start(order))
    film = call_api(hub, "print/print", studies=[uid], film_size="8INX10IN")[-1]["queued"]["id"]
    medium = call_single(hub, "media/export", studies=[uid])["id"]
    call_api(hub, "media/watch", id=medium)
    change = {"patient_id": patient, "values": {"PatientSex": "O"}}
    correction = call_api(hub, "storage/correct-patient", **change)[-1]["id"]
    wait_until(lambda: call_api(hub, "worklist/steps", study=uid))
    (order_id,) = (o["id"] for o in call_api(hub, "worklist/orders", keys={"PatientID": patient}))
    name_only = {"PatientName": own["PatientName"]}
    requests = {
        "console/exams": ("listed", {"text": patient}),
        "console/timeline": ("viewed", {"study": uid}),
        "storage/find": ("listed", {"level": "STUDY", "keys": name_only}),
        "storage/holdings": ("listed", {"studies": [uid], "instances": []}),
        "storage/study": ("viewed", {"study": uid}),
        "storage/picture": ("viewed", {"instance": image.SOPInstanceUID}),
        "storage/doses": ("listed", {"study": uid}),
        "storage/dose-summary": ("listed", {"study": uid}),
        "storage/dose-csv": ("export", {"study": uid}),
        "storage/conflicts": ("listed", {}),
        "storage/corrections": ("listed", {"study": uid}),
        "storage/explain-correction": ("viewed", {"id": correction}),
        "storage/reject": ("viewed", {"study": uid, "dry_run": True}),
        "worklist/find": ("listed", {"keys": name_only, "options": {}}),
        "worklist/orders": ("listed", {"keys": name_only}),
        "worklist/steps": ("listed", {"study": uid}),
        "worklist/explain-step": ("viewed", {"id": step}),
        "worklist/step-content": ("viewed", {"id": step}),
        "worklist/edit": ("order-changed", {"id": order_id, "values": {"PatientSex": "O"}}),
        "print/films": ("listed", {"study": uid}),
        "print/preview": ("viewed", {"id": film}),
        "print/pdf": ("export", {"id": film}),
        "print/reprint": ("export", {"id": film}),
        "print/assign": ("updated", {"id": film, "study": uid}),
        "media/list": ("listed", {"study": uid}),
        "media/download": ("export", {"id": medium}),
    }

    expected = {}
    for route, (kind, request) in requests.items():
        name, token = new_token(hub, "admin")  # one for each route, to tell their records apart
        assert post(hub, route, token, **request).is_success, route
        expected[route] = name, kind, uid

    def unrecorded():
        found = {(r["by"], r["kind"], r["study"]) for r in audit_entries(hub, patient_id=patient)}
        return [route for route, record in expected.items() if record not in found]

    try:
        wait_until(lambda: not unrecorded())
    finally:
        assert unrecorded() == []
    records = audit_entries(hub, patient_id=patient)
    for each in records:
        name = parse_audit_message(each["message"]).xpath("string(*[@ParticipantObjectTypeCode=1])")
        assert name == own["PatientName"], each["detail"]
    assert ("order-created", uid) in {(each["kind"], each["study"]) for each in records}
    assert {each["kind"] for each in audit_entries(hub, patient_id=other.PatientID)} == {"received"}


def test_a_page_that_polls_is_recorded_once_and_each_export_every_time(hub):
    peers.store_ok(hub, dose := report(total_dap(0.001), irradiation(0.001)))
    (name, token), uid = new_token(hub, "read"), dose.StudyInstanceUID

    for _ in range(3):
        call_api(hub, "console/timeline", token, study=uid)
        fetch(hub, "storage/dose-csv", token, study=uid)

    def kinds():
        return sorted(each["kind"] for each in audit_entries(hub, party=name))

    wait_until(lambda: len(kinds()) >= 7)
    assert kinds() == [*["export"] * 3, "login", "query", "query", "viewed"]


def test_c_find_records_its_matches_up_to_the_limit_whichever_keys_it_requests(hub):
    family, desk, lab = unique_name(), unique_name(), unique_name()
    few, many = study(5), [instance(PatientName=family) for _ in range(5)]
    peers.store_ok(hub, *few, *many)
    (order,) = workflow.place_orders(hub, workflow.order(PatientName=family))
    with peers.associated(hub, [(peers.FIND, [peers.EXPLICIT])], calling=desk) as association:
        for keys in (
            {"QueryRetrieveLevel": "IMAGE", "SeriesInstanceUID": few[0].SeriesInstanceUID},
            *[{"QueryRetrieveLevel": "STUDY", "PatientName": family}] * 2,
        ):
            assert len([*association.send_c_find(dataset(**keys), peers.FIND)]) == 6
    for _ in range(2):
        assert len(workflow.worklist(hub, calling=lab, PatientName=family)) == 1

    wait_until(lambda: audit_entries(hub, party=lab, kinds=["listed"]))
    (polled,) = audit_entries(hub, party=lab, kinds=["listed"])
    assert (polled["patient_id"], polled["study"]) == (
        order["PatientID"],
        order["StudyInstanceUID"],
    )
    listed = audit_entries(hub, party=desk, kinds=["listed"])
    named = sorted(each["patient_id"] for each in listed if each["patient_id"])
    assert len(named) == 4 and few[0].PatientID in named
    assert {*named} - {few[0].PatientID} < {each.PatientID for each in many}
    assert ["first 3" in each["detail"] for each in listed if not each["patient_id"]] == [True]


def test_sending_a_study_records_only_its_own_patient_if_another_shares_its_uid(embedded):
    first = instance()
    peers.store_ok(embedded, first, *(more := study(2, StudyInstanceUID=first.StudyInstanceUID)))
    with StorageScp() as pacs:
        embedded.reconfigure({"peers": pacs.as_peer()})
        request = {"study": first.StudyInstanceUID, "patient_id": first.PatientID}
        call_api(embedded, "storage/send", peer=pacs.title, **request)
        call_api(embedded, "storage/picture", instance=first.SOPInstanceUID)
        wait_until(lambda: audit_entries(embedded, patient_id=first.PatientID, kinds=["sent"]))

    (received,) = audit_entries(embedded, patient_id=more[0].PatientID)
    assert (received["kind"], received["detail"]) == ("received", "2 instances")
    kinds = {each["kind"] for each in audit_entries(embedded, **request)}
    assert kinds == {"received", "begin-transfer", "sent", "viewed"}
