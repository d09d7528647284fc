"""These tests cover MPPS as SCP and SCU, and its reconciliation with orders and images."""

import json
from io import BytesIO
from pathlib import Path

import pytest
import redis as redis_client
from hl7apy.parser import parse_message
from pydicom.datadict import dictionary_VR
from pynetdicom.dimse_messages import N_CREATE_RQ, N_SET_RQ
from pynetdicom.dimse_primitives import N_CREATE, N_SET

from tests.support import peers, workflow
from tests.support.instances import dataset, encoded, instance, new_uid
from tests.support.peers import (
    BIG_ENDIAN,
    EXPLICIT,
    IMPLICIT,
    RawAssociation,
    associated,
    extended_negotiation,
)
from tests.support.processes import free_port, wait_until
from tests.support.workflow import (
    DATE,
    MPPS,
    STATION,
    STATUS,
    STEP_ID,
    STEP_SEQUENCE,
    TIME,
    WORKLIST,
    Ris,
    explain_mpps,
    mpps_end,
    mpps_start,
    n_create,
    n_set,
    order,
    order_states,
    place_orders,
    unique_number,
)

DEVICES = json.loads((Path(__file__).parents[1] / "data" / "device_workflows.json").read_text())
BY_VR = {"DA": "20260102", "TM": "1015", "DT": "20260102", "US": 2, "DS": "1.5", "IS": "3"}
BY_VR |= {"PN": "Röntgen^Wilhelm", "CS": "X", "AE": "DEVICE", "AS": "045Y", "UI": "1.2.3"}


@pytest.fixture(scope="module")
def more_services():
    return ("worklist",)


@pytest.fixture(scope="module")
def hub_settings(mode):
    return {
        "peers": {
            "RIS": {"host": "127.0.0.1", "port": free_port()},
            "LATE": {"mpps_after_completion": True},
        },
        "mpps": {"forward_to": ["RIS"]},
        "hl7": {"port": free_port(), "status_to": {"host": "127.0.0.1", "port": free_port()}},
        "jobs": {"longest_pause": 0.2, "lease": 3},
    }


def ris_of(hub, **options):
    return Ris(port=hub.settings["peers"]["RIS"]["port"], **options)


def jobs_of(hub, subject):
    return hub.worklist.call("worklist/jobs", {"subject": subject})[::-1]


def images_of(placed, count=2, **values):
    keywords = ("PatientID", "PatientName", "AccessionNumber", "StudyInstanceUID")
    return [instance(**{k: placed[k] for k in keywords} | values) for _ in range(count)]


def tree(paths, value):
    """Return dotted paths as nested keys. `value` gives each leaf's value from its keyword."""
    found = {}
    for path in paths:
        *sequences, keyword = path.split(".")
        item = found
        for sequence in sequences:
            item[sequence] = item.get(sequence) or [{}]
            item = item[sequence][0]
        item.setdefault(keyword, [] if dictionary_VR(keyword) == "SQ" else value(keyword))
    return found


def tags(data):
    return [element.tag for element in data.iterall()]


@pytest.mark.parametrize("name", DEVICES)
def test_each_device_goes_from_its_worklist_to_a_completed_mpps(hub, name):
    device, known = DEVICES[name], order(**{STATION: "DEVICE", "PatientSex": "O"})
    known |= {"SpecificCharacterSet": "ISO_IR 100", "ScheduledProcedureStepStatus": "SCHEDULED"}
    known |= {"StudyInstanceUID": new_uid(), "PatientName": "Müller^Jörg", "Modality": "OT"}
    known |= {
        "ScheduledStationName": (room := unique_number()),
        "RequestedProcedureDescription": room,
    }
    known[STATION] = room

    def value(keyword):
        return known.get(keyword, BY_VR.get(dictionary_VR(keyword), "Text"))

    place_orders(hub, tree(device["return_keys"], value) | known)
    query = tree(device["return_keys"], lambda _: None)
    for keyword, key in tree(device["matching_keys"], value).items():
        if keyword == STEP_SEQUENCE:
            query[STEP_SEQUENCE][0] |= key[0] | {DATE: "20260101-20260103"}
        elif key and isinstance(key, list):
            query[keyword][0] |= key[0]
        else:
            takes_star = name == "petsyngo" and dictionary_VR(keyword) in ("SH", "LO", "LT", "PN")
            query[keyword] = f"{key}*" if takes_star else key
    if name == "luminos":  # twelve hours either way
        query[STEP_SEQUENCE][0] |= {DATE: "20260101-20260102", TIME: "221500-101500"}
    query |= {"SpecificCharacterSet": "ISO_IR 100"} if name != "veradius" else {}
    contexts = [(WORKLIST, device["worklist_syntaxes"]), (MPPS, device["mpps_syntaxes"])]
    options = {"ext_neg": [extended_negotiation(WORKLIST, 1, 1, 1)] if name == "petsyngo" else []}
    calling = "No Name" if name == "veradius" else name.upper()

    with associated(hub, contexts, calling, **options) as association:
        (status, item), (final, _) = association.send_c_find(asked := dataset(**query), WORKLIST)
    assert (status.Status, final.Status, item.PatientName) == (0xFF00, 0, "Müller^Jörg")
    assert (
        set(tags(asked)) <= set(tags(item))
        and item.SpecificCharacterSet in device["character_sets"]
    )
    assert [e.keyword for e in item.iterall() if e.is_empty and e.VR != "SQ"] == []

    (image,) = images_of(known, 1, PatientBirthDate="20260102", SpecificCharacterSet="ISO_IR 100")
    known |= {STATUS: "IN PROGRESS", "ReferencedSOPInstanceUID": image.SOPInstanceUID}
    created = dataset(**tree(device["create"], value))
    known[STATUS] = "COMPLETED"
    closed, uid = dataset(**tree(device["set"], value)), new_uid()
    with ris_of(hub) as ris, associated(hub, contexts, calling) as association:
        assert association.send_n_create(created, MPPS, uid)[0].Status == 0
        assert association.send_n_set(closed, MPPS, uid)[0].Status == 0
        peers.store_ok(hub, image)
        wait_until(lambda: len(ris.of(uid)) == 2)

    closed.SpecificCharacterSet = "ISO_IR 100"  # Three of the devices omit it.
    assert [data for data, _ in ris.of(uid)] == [created, closed]
    found = explain_mpps(hub, uid)
    assert found["findings"] == ["complete"] and found["instances"] == 1
    assert found["attributes"].keys() == {each.keyword for each in (*created, *closed)}
    assert workflow.worklist(hub, PatientID=known["PatientID"]) == []


def test_mpps_state_changes_get_the_statuses_of_the_standard(hub):
    (placed,) = place_orders(hub, order())
    own = {"PatientID": placed["PatientID"]}
    n_create(hub, mpps_start(placed, **{STATUS: "COMPLETED"}), expect=0x0106)
    n_create(hub, mpps_start(placed, **{STATUS: ""}), expect=0x0121)
    n_create(hub, dataset(PatientID="1"), expect=0x0120)
    n_set(hub, new_uid(), mpps_end(), expect=0x0112)
    assert order_states(hub, **own) == ["scheduled"]

    uid = n_create(hub, mpps_start(placed))
    n_create(hub, mpps_start(placed), uid, expect=0x0111)
    n_set(hub, uid, mpps_end(status="DONE"), expect=0x0106)
    n_set(hub, uid, mpps_end(status="IN PROGRESS", TotalTimeOfFluoroscopy=7))
    n_set(hub, uid, dataset(StudyID="1", PatientID="another"))
    (item,) = workflow.worklist(hub, {"ScheduledProcedureStepStatus": ""}, **own)
    assert item[STEP_SEQUENCE][0].ScheduledProcedureStepStatus == "STARTED"

    n_set(hub, uid, mpps_end(status="DISCONTINUED"))
    assert n_set(hub, uid, mpps_end(), expect=0x0110).ErrorID == 0xA710
    assert workflow.worklist(hub, **own) == [] and order_states(hub, **own) == ["discontinued"]
    kept = explain_mpps(hub, uid)["attributes"]
    assert (kept["TotalTimeOfFluoroscopy"], kept["PatientID"]) == ("7", placed["PatientID"])


def test_an_mpps_gets_a_uid_if_it_has_none_and_pipelined_messages_keep_their_order(hub):
    def pdus(message, primitive, message_id, **values):
        primitive.MessageID = message_id
        for name, value in values.items():
            setattr(primitive, name, BytesIO(encoded(value, IMPLICIT)) if "List" in name else value)
        return wire.pdus(message, primitive)

    creating = {"AffectedSOPClassUID": MPPS, "AttributeList": mpps_start(order())}
    setting = {"RequestedSOPClassUID": MPPS, "ModificationList": mpps_end()}
    with RawAssociation(hub, [(MPPS, [IMPLICIT])], items=[peers.window(0, 0)]) as wire:
        wire.send(*pdus(N_CREATE_RQ(), N_CREATE(), 1, **creating))
        assigned = wire.message().command_set.AffectedSOPInstanceUID
        wire.send(
            *pdus(
                N_CREATE_RQ(), N_CREATE(), 2, AffectedSOPInstanceUID=(uid := new_uid()), **creating
            ),
            *pdus(N_SET_RQ(), N_SET(), 3, RequestedSOPInstanceUID=uid, **setting),
        )
        assert [wire.message().command_set.Status for _ in range(2)] == [0, 0]

    n_set(hub, assigned, mpps_end())
    assert [explain_mpps(hub, each)["status"] for each in (assigned, uid)] == ["COMPLETED"] * 2


def test_a_peer_may_be_allowed_messages_after_completion(hub):
    (placed,) = place_orders(hub, order())
    uid = n_create(hub, mpps_start(placed), calling="LATE")
    n_set(hub, uid, mpps_end(), calling="LATE")

    n_set(hub, uid, mpps_end(images_of(placed), "IN PROGRESS"), calling="LATE")

    found = explain_mpps(hub, uid)
    assert (found["status"], found["instances"]) == ("COMPLETED", 2)
    assert order_states(hub, PatientID=placed["PatientID"]) == ["completed"]


def test_group_append_and_unscheduled_cases_are_reconciled(hub):
    patient = unique_number()
    first, second, untouched = place_orders(hub, *(order(PatientID=patient) for _ in range(3)))
    study = {"StudyInstanceUID": new_uid()}  # a group is performed as a study of its own

    n_set(hub, group := n_create(hub, mpps_start(first | study, second | study)), mpps_end())
    appended = n_create(hub, mpps_start(first | {STEP_ID: "MADE UP"}))
    bare = n_create(hub, mpps_start({"StudyInstanceUID": new_uid(), "PatientID": patient}))
    # Its accession number is made up, and happens to be a real one.
    lucky = n_create(hub, mpps_start(order(AccessionNumber=untouched["AccessionNumber"], **study)))

    assert order_states(hub, PatientID=patient) == ["completed", "completed", "scheduled"]
    assert (len(explain_mpps(hub, group)["orders"]), explain_mpps(hub, group)["findings"]) == (
        2,
        ["complete"],
    )
    assert explain_mpps(hub, appended)["orders"] == explain_mpps(hub, group)["orders"][:1]
    assert all("unscheduled" in explain_mpps(hub, each)["findings"] for each in (bare, lucky))


def test_only_the_named_scheduled_step_changes_and_an_order_may_arrive_after_its_mpps(hub):
    late = order(StudyInstanceUID=new_uid())
    n_set(hub, uid := n_create(hub, mpps_start(late | {STEP_ID: "2"})), mpps_end())
    assert explain_mpps(hub, uid)["findings"] == ["unscheduled"]

    place_orders(hub, late | {STEP_ID: "1"}, late | {STEP_ID: "2"})

    (left,) = workflow.worklist(hub, {STEP_ID: ""}, PatientID=late["PatientID"])
    assert left[STEP_SEQUENCE][0][STEP_ID].value == "1" and explain_mpps(hub, uid)["findings"] == [
        "complete"
    ]


def test_images_and_mpps_are_reconciled_whichever_comes_first(hub):
    (placed,) = place_orders(hub, order())
    early, late, varied = images = images_of(placed, 3)
    peers.store_ok(hub, early)
    uid = n_create(hub, mpps_start(placed))
    assert explain_mpps(hub, uid)["findings"] == ["in progress"]
    n_set(hub, uid, mpps_end(images))

    assert explain_mpps(hub, uid)["missing"] == [late.SOPInstanceUID, varied.SOPInstanceUID]
    shown = hub.cli("steps", "--problems", "--study", placed["StudyInstanceUID"]).stdout
    assert "missing 2" in shown and late.SOPInstanceUID in shown

    varied.SOPInstanceUID += ".4"  # as the ARTIS names a processed image
    peers.store_ok(hub, late, varied)
    assert explain_mpps(hub, uid)["findings"] == ["complete"]

    hub.storage.call("storage/delete-study", {"study": placed["StudyInstanceUID"], "force": True})
    assert explain_mpps(hub, uid)["findings"] == ["complete"]


def test_an_mpps_or_its_images_may_differ_from_the_order(hub):
    wrong, harmless = place_orders(hub, order(), order(PatientName="Wałęsa^Lech^^Mr"))
    images = images_of(wrong, 1, AccessionNumber="TYPO")
    peers.store_ok(hub, *images)
    n_set(hub, uid := n_create(hub, mpps_start(wrong, PatientID="OTHER")), mpps_end(images))
    respelt = mpps_start(harmless | {"AccessionNumber": ""}, PatientName="WALESA^LECH")
    n_set(hub, fine := n_create(hub, respelt), mpps_end())

    assert [tuple(each.values()) for each in explain_mpps(hub, uid)["differences"]] == [
        ("PatientID", wrong["PatientID"], "OTHER", "step"),
        ("AccessionNumber", wrong["AccessionNumber"], "TYPO", "images"),
    ]
    assert "'TYPO' in the images" in hub.cli("steps", "explain", uid).stdout
    assert explain_mpps(hub, fine)["findings"] == ["complete"]


@pytest.mark.parametrize("syntax", [EXPLICIT, BIG_ENDIAN])
def test_messages_are_forwarded_as_they_came_and_an_n_set_keeps_its_character_set(hub, syntax):
    created = mpps_start(order(), SpecificCharacterSet="ISO_IR 144", EntranceDose=513)
    created.private_block(0x0019, "A VENDOR", create=True).add_new(1, "LO", "Kept")
    undeclared = mpps_end(PerformedProcedureStepDescription="Грудь".encode("iso8859_5"))

    with ris_of(hub) as ris:
        n_set(hub, uid := n_create(hub, created, syntax=syntax), undeclared, syntax)
        wait_until(lambda: len(ris.of(uid)) == 2)

    (first, raw), (second, _) = ris.of(uid)
    assert first == created and (raw == encoded(created, EXPLICIT) or syntax == BIG_ENDIAN)
    assert second.PerformedProcedureStepDescription == "Грудь"
    assert explain_mpps(hub, uid)["attributes"]["PerformedProcedureStepDescription"] == "Грудь"


def test_forwarding_keeps_its_order_through_an_outage_a_busy_peer_and_a_refusal(hub):
    uid, other = n_create(hub, mpps_start(order())), n_create(hub, mpps_start(order()))
    for each in (uid, other):
        n_set(hub, each, mpps_end(status="IN PROGRESS"))
        n_set(hub, each, mpps_end())
    answers = [0x0213, 0x0213, 0x0106]

    def answer(event):
        is_its_creation = getattr(event.request, "AffectedSOPInstanceUID", None) == uid
        return answers.pop(0) if is_its_creation and answers else 0

    with ris_of(hub, answer=answer) as ris:
        wait_until(lambda: len(ris.of(other)) == 3 and jobs_of(hub, uid)[0]["state"] == "failed")
        failed, *waiting = jobs_of(hub, uid)
        assert "0106" in failed["reason"] and ris.of(uid) == []
        assert {each["state"] for each in waiting} <= {"queued", "running"}

        hub.worklist.call("worklist/retry-job", {"id": failed["id"]})
        wait_until(lambda: len(ris.of(uid)) == 3, 30)

    assert ris.statuses(uid) == ris.statuses(other) == ["IN PROGRESS", "IN PROGRESS", "COMPLETED"]


def test_a_refused_interim_message_blocks_nothing_and_is_never_sent_late(hub):
    def answer(event):
        return (
            0x0106
            if event.event.name == "EVT_N_SET" and "StudyID" in event.modification_list
            else 0
        )

    with ris_of(hub, answer=answer) as ris:
        uid = n_create(hub, mpps_start(order()))
        n_set(hub, uid, dataset(StudyID="1"))
        n_set(hub, uid, mpps_end())
        wait_until(lambda: [j["state"] for j in jobs_of(hub, uid)] == ["done", "failed", "done"])
        hub.worklist.call("worklist/retry-job", {"id": jobs_of(hub, uid)[1]["id"]})
        wait_until(lambda: "later message" in jobs_of(hub, uid)[1]["reason"])
        own = n_create(hub, mpps_start(order()), calling="RIS")

    assert ris.statuses(uid) == ["IN PROGRESS", "COMPLETED"]
    assert explain_mpps(hub, own) and jobs_of(hub, own) == []


def test_the_ris_is_notified_of_each_status_by_hl7_in_order(hub):
    placer, answers = unique_number(), ["AR", "AR"]
    workflow.send_accepted_hl7(hub, workflow.orm(placer, name="Müller\\T\\Co^Jörg"))
    (placed,) = hub.worklist.call("worklist/orders", {"keys": {"AccessionNumber": f"A{placer}"}})
    n_set(
        hub,
        n_create(hub, mpps_start(placed["attributes"], SpecificCharacterSet="ISO_IR 100")),
        mpps_end(),
    )

    def answer(text):
        return answers.pop() if placer in text and answers else "AA"

    with workflow.Hl7Receiver(hub.settings["hl7"]["status_to"]["port"], answer) as ris:
        wait_until(lambda: sum(placer in text for text in ris.messages) == 2)

    told = [parse_message(text, find_groups=False) for text in ris.messages if placer in text]
    assert [(m.orc.orc_1.value, m.orc.orc_2.value, m.orc.orc_5.value) for m in told] == [
        ("SC", placer, "IP"),
        ("SC", placer, "CM"),
    ]
    assert (told[0].pid.pid_5.value, told[0].msh.msh_18.value) == ("Müller\\T\\Co^Jörg", "8859/1")


def test_mpps_is_accepted_while_the_worklist_is_stopped_and_redis_has_lost_its_state(
    hub, mode, request
):
    (placed,) = place_orders(hub, order())
    finished = n_create(hub, mpps_start(order()))
    n_set(hub, finished, mpps_end())
    if mode == "embedded":  # All its services are in one process.
        uid = n_create(hub, mpps_start(placed))
        with hub.worklist.down():
            pass
        n_set(hub, uid, mpps_end())
    else:
        state = redis_client.Redis.from_url(request.getfixturevalue("redis").url)
        with hub.worklist.down():
            uid = n_create(hub, mpps_start(placed))
            n_create(hub, mpps_start(placed), uid, expect=0x0111)
            state.flushall()
            n_set(hub, uid, mpps_end())
            n_set(hub, uid, mpps_end(), expect=0x0110)

    with ris_of(hub) as ris:
        wait_until(lambda: ris.statuses(uid)[-1:] == ["COMPLETED"])
    assert order_states(hub, PatientID=placed["PatientID"]) == ["completed"]
    n_set(hub, finished, mpps_end(), expect=0x0110)
    assert "Phantom" not in hub.log and placed["PatientID"] not in hub.log
