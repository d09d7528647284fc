"""These tests cover the console's API for exams, timelines, the overview and webhooks."""

import base64
import io
import json
import zipfile

import pytest
from standardwebhooks import Webhook, WebhookVerificationError

from dimsehub.contracts.calls.catalogue import SERVICES, SERVICES_WITH_JOBS
from tests.support import console_hub, doses, peers, workflow
from tests.support.audit_trail import audit_entries
from tests.support.commitment_peers import delivery_states
from tests.support.console_hub import OPEN, only_in, saved
from tests.support.http_api import (
    WebhookReceiver,
    apply_remedy,
    attention_items,
    auth_header,
    call_api,
    call_single,
    error_message,
    new_token,
    post,
    wait_for_attention,
)
from tests.support.instances import instance, new_uid, study, write
from tests.support.peers import StorageScp
from tests.support.processes import wait_until
from tests.support.servers import http, unique_name

# These fixtures are shared with related test modules.
more_services = console_hub.more_services
archive = console_hub.archive
modality = console_hub.modality
hub_settings = console_hub.hub_settings


SECRET = "whsec_" + base64.b64encode(b"thirty-two bytes for a signature").decode()
CANNOT_UNDERSTAND, PROCESSING_FAILURE = 0xC000, 0x0110


def found(hub, **wanted):
    return [exam["study"] for exam in call_api(hub, "console/exams", **wanted)]


def moments(hub, uid, stage=None):
    listed = call_single(hub, "console/timeline", study=uid)["moments"]
    return [each for each in listed if stage in (None, each["stage"])]


def committed(hub, uid):
    counts = (
        peer["counts"] for peer in call_single(hub, "storage/study", study=uid)["peers"].values()
    )
    return sum(each.get("committed", 0) for each in counts)


def as_ordered(hub, count=1, **values):
    (order,) = workflow.place_orders(hub, workflow.order(**{workflow.STATION: "MODALITY"}))
    same = ("StudyInstanceUID", "PatientID", "AccessionNumber")
    return order, study(count, **{keyword: order[keyword] for keyword in same}, **values)


def test_one_address_reaches_every_service_with_the_callers_role_and_name(hub, tmp_path):
    (reader, read), (operator, operate) = new_token(hub, "read"), new_token(hub, "operate")
    (path,) = write(tmp_path, [image := instance(side=600)])
    uid, url = image.StudyInstanceUID, f"{hub.console.url}/api/v1/media"

    assert [call_single(hub, f"{name}/health", read)["service"] for name in SERVICES] == [*SERVICES]
    assert all(post(hub, f"{name}/queues", read).is_success for name in SERVICES_WITH_JOBS)
    uploads = (
        http.post(f"{url}/import", content=path.read_bytes(), headers=auth_header(token))
        for token in (read, operate)
    )
    assert [each.status_code for each in uploads] == [403, 200]
    assert post(hub, "storage/delete-study", operate, study=uid, force=True).status_code == 403
    assert "nothing under" in error_message(hub, "storage/study", study="1.2.3")
    (page,) = call_api(hub, "storage/find", read, level="STUDY", keys={"StudyInstanceUID": uid})
    assert len(page["matches"]) == 1
    assert call_single(hub, "storage/picture", read, instance=image.SOPInstanceUID)["is_grey"]
    order = call_single(hub, "media/export", operate, studies=[uid])
    assert call_api(hub, "media/watch", id=order["id"])[-1]["state"] == "ready"
    wanted = {"id": order["id"], "form": "zip"}
    download = http.get(f"{url}/download", params=wanted, headers=auth_header(operate))
    assert download.headers["content-disposition"].endswith(f"medium-{order['id']}-1.zip")
    assert "DICOMDIR" in zipfile.ZipFile(io.BytesIO(download.content)).namelist()

    def done_to_it():
        return {(each["kind"], each["by"]) for each in audit_entries(hub, study=uid)}

    expected = {("import", operator), ("export", operator), ("viewed", reader)}
    wait_until(lambda: expected <= done_to_it())
    queries = [each["detail"] for each in audit_entries(hub, party=reader, kinds=["query"])]
    assert queries == ["/api/v1/storage/find"]  # once, though two services saw it


def test_exams_are_found_by_each_key_also_those_without_images(hub):
    word, utf8 = f"Ö{unique_name()}", {"SpecificCharacterSet": "ISO_IR 192"}
    first = instance(PatientName=f"{word}^Zoë", PatientID=f"Z%{word[2:]}", **utf8)
    second = instance(PatientName=f"<b>^{word}=山田", StudyDate="19870605", Modality="MG", **utf8)
    peers.store_ok(hub, first, second, instance())
    one_uid, other = first.StudyInstanceUID, second.StudyInstanceUID
    (order,) = workflow.place_orders(hub, workflow.order(PatientName=f"{word}^Awaited"))
    unordered = {"StudyInstanceUID": new_uid(), "PatientName": f"{word}^Walked"}
    workflow.n_create(hub, workflow.mpps_start(unordered, SpecificCharacterSet="ISO_IR 192"))
    everyone = [unordered["StudyInstanceUID"], order["StudyInstanceUID"], other, one_uid]

    assert found(hub, text=f"o{word[1:-2].upper()}") == everyone
    assert found(hub, text=word, limit=1) == everyone[:1]
    assert found(hub, text=f"zoe, {word}") == found(hub, text=first.PatientID[:-1]) == [one_uid]
    assert found(hub, text=first.AccessionNumber) == found(hub, text=one_uid) == [one_uid]
    assert found(hub, text="山") == found(hub, modality="mg") == [other]
    assert found(hub, since="1987-06-05", until="1987-06-05") == [other]
    assert found(hub, text=word, modality="CT", since="2026-01-02") == everyone[1::2]
    assert found(hub, text=order["AccessionNumber"]) == [order["StudyInstanceUID"]]
    for text in ("%", "_", "' OR 1=1 --", f"{word} Nobody", "\0x"):
        assert found(hub, text=text) == []
    (exam,) = call_api(hub, "console/exams", studies=[other])
    assert (exam["patient_name"], exam["instances"]) == (str(second.PatientName), 1)


def test_a_timeline_has_every_stage_in_order(hub, modality, tmp_path):
    hub.reconfigure({"burners": {"DISCS": {"folder": str(tmp_path), "form": "zip"}}})
    order, images = as_ordered(hub, 2, StationName="ROUTED")
    uid = order["StudyInstanceUID"]
    assert [(m["stage"], m["tone"]) for m in moments(hub, uid)] == [
        ("ordered", "good"),
        ("received", "waiting"),
    ]

    step = workflow.n_create(hub, workflow.mpps_start(order))
    for image in images:  # each in a job and a transaction of its own
        peers.store_ok(hub, image)
        wait_until(lambda: committed(hub, uid) == image.InstanceNumber)  # noqa: B023
    workflow.n_set(hub, step, workflow.mpps_end(images))
    modality.request_and_release(hub, images)
    assert not modality.report().failed
    call_api(hub, "print/print", studies=[uid], film_size="8INX10IN")
    call_api(hub, "media/export", studies=[uid], to="DISCS")
    wait_until(lambda: {m["tone"] for m in moments(hub, uid)} == {"good"})
    (exam,) = call_single(hub, "console/timeline", study=uid)["exams"]
    said = [m["what"] for m in moments(hub, uid)]
    call_api(hub, "storage/reject", instances=[images[0].SOPInstanceUID])
    call_api(hub, "storage/delete-study", study=uid, force=True)

    assert (exam["order"], exam["step"]) == ("completed", "COMPLETED")
    assert (exam["instances"], exam["peers"]) == (2, {"ARCHIVE": "committed"})
    assert [each.split()[0] for each in said[:3]] == ["Ordered:", "Started", "Received"]
    assert {*said[3:-2]} == {
        "Forwarded 2 instances to ARCHIVE",
        "Completed on MODALITY, with 2 instances",
        "Committed 2 instances for MODALITY",
        "ARCHIVE committed 2 instances",
    }
    assert said[-2:] == ["Printed 1 film to DIMSEHUB", "Burnt 1 volume on DISCS"]
    stages = [m["stage"] for m in moments(hub, uid)]
    assert stages[stages.index("burnt") + 1] == "corrected" and stages[-1] == "deleted"
    assert moments(hub, "1.2.3") == []


def test_a_failed_forward_is_found_with_its_cause_and_retried(hub):
    peers.store_ok(hub, image := instance())
    uid, pacs = image.StudyInstanceUID, StorageScp(unique_name(), answer=lambda _: status)
    saved(hub, "save-peer", title=pacs.title, settings=pacs.as_peer()[pacs.title])
    call_single(hub, "storage/send", study=uid, peer=pacs.title)

    assert str(pacs.port) in wait_for_attention(hub, kind="queue", peer=pacs.title)["cause"]
    assert [m["tone"] for m in moments(hub, uid, "forwarded")] == ["bad"]
    status = CANNOT_UNDERSTAND
    with pacs:
        item = wait_for_attention(hub, kind="job", study=uid)
        (moment,) = moments(hub, uid, "forwarded")
        assert "C000" in item["cause"] and "C000" in moment["cause"]
        assert moment["remedies"] == item["remedies"][:1]
        assert call_single(hub, "console/exams", text=uid)["peers"] == {pacs.title: "failed"}

        status = 0
        call_single(hub, "storage/pause-queue", queue=pacs.title)
        apply_remedy(hub, item, "Retry")
        assert wait_for_attention(hub, peer=pacs.title)["cause"] == "The queue is paused."
        apply_remedy(hub, moments(hub, uid, "forwarded")[0], "Resume")
        wait_until(lambda: delivery_states(hub, image) == {pacs.title: "sent"})

    assert attention_items(hub, peer=pacs.title) == []
    assert moments(hub, uid, "forwarded")[0]["what"] == f"Forwarded 1 instance to {pacs.title}"


def test_a_commitment_report_that_was_refused_is_delivered_again(hub, modality):
    peers.store_ok(hub, image := instance())
    modality.answers = [PROCESSING_FAILURE]
    modality.request_and_release(hub, [image])
    modality.report()

    item = wait_for_attention(hub, kind="commitment", study=image.StudyInstanceUID)
    (moment,) = moments(hub, image.StudyInstanceUID, "committed")
    apply_remedy(hub, item, "Retry")

    assert "0110" in item["cause"] and moment["tone"] == "bad"
    assert modality.report().committed == [image.SOPInstanceUID]
    wait_until(lambda: not attention_items(hub, kind="commitment"))


def test_an_incomplete_exam_is_listed_until_it_is_complete_or_dismissed(hub):
    exams = [as_ordered(hub, 2) for _ in range(2)]
    for order, images in exams:
        peers.store_ok(hub, images[0])
        step = workflow.n_create(hub, workflow.mpps_start(order))
        workflow.n_set(hub, step, workflow.mpps_end(images))
    late, lost = (
        wait_for_attention(hub, kind="exam", study=o["StudyInstanceUID"]) for o, _ in exams
    )

    peers.store_ok(hub, exams[0][1][1])
    apply_remedy(hub, lost, "Dismiss")

    assert late["cause"].startswith("The hub has not received 1 of the 2 instances")
    assert attention_items(hub, kind="exam") == []
    (moment,) = moments(hub, lost["study"], "completed")
    (job,) = apply_remedy(hub, moment, "Retrieve from MODALITY")
    assert (moment["tone"], job["kind"], job["subject"]) == ("bad", "retrieve", lost["study"])


@only_in("embedded")
def test_an_order_is_edited_in_place(hub):
    order, other = (call_single(hub, "worklist/add", orders=[workflow.order()]) for _ in range(2))
    values = {"AccessionNumber": (number := workflow.unique_number()), "PatientName": "Right^Name"}

    edited = call_single(hub, "worklist/edit", id=order["id"], values=values)

    (item,) = workflow.worklist(hub, AccessionNumber=number, PatientName="", StudyInstanceUID="")
    assert (edited["id"], item.PatientName) == (order["id"], "Right^Name")
    assert item.StudyInstanceUID == order["attributes"]["StudyInstanceUID"]
    assert error_message(hub, "worklist/edit", id=other["id"], values={"AccessionNumber": number})
    assert error_message(hub, "worklist/edit", id=order["id"], values={workflow.DATE: "soon"})


def test_dose_comes_from_mpps_and_dose_reports(hub):
    order, _ = as_ordered(hub)
    uid, step = order["StudyInstanceUID"], workflow.n_create(hub, workflow.mpps_start(order))
    workflow.n_set(hub, step, workflow.mpps_end(ImageAndFluoroscopyAreaDoseProduct=29))

    def totals():
        return [
            row["totals"] for row in call_single(hub, "storage/dose-summary", study=uid)["rows"]
        ]

    assert totals() == [{"dap_gy_cm2": 2.9}]
    peers.store_ok(hub, doses.report(doses.irradiation("3e-4"), scope=step, StudyInstanceUID=uid))
    assert totals() == [{"dap_gy_cm2": 3}]
    assert call_api(hub, "storage/doses", patient_id="\0x", since="0001-01-01") == []


def test_webhooks_are_signed_retried_and_free_of_patients_data(hub, modality):
    planted = {
        "PatientName": "Planted^Secret",
        "PatientID": "PLANTED",
        "AccessionNumber": "PLANTED",
    }
    (order,) = workflow.place_orders(hub, workflow.order(**planted))
    uid = order["StudyInstanceUID"]
    images = study(2, StudyInstanceUID=uid, **planted)
    with WebhookReceiver() as receiver:
        hook = {"url": f"{receiver.url}/hook?key=unlogged", "secret": SECRET, "quiet": 0.1}
        step = workflow.n_create(hub, workflow.mpps_start(order))
        hub.reconfigure({"webhooks": {"RIS": hook}})
        peers.store_ok(hub, images[0])
        workflow.n_set(hub, step, workflow.mpps_end(images))
        transaction = modality.request_and_release(hub, images)
        modality.report()
        wait_until(lambda: receiver.about(transaction))
        wait_until(lambda: call_api(hub, "console/jobs", subject=uid))
        wait_until(lambda: not call_api(hub, "console/jobs", states=OPEN))
        assert len(receiver.about(uid)) == 1  # the study is not complete

        receiver.statuses = [503, 500, 404]
        peers.store_ok(hub, images[1])
        item = wait_for_attention(hub, what="Notifying RIS failed")
        apply_remedy(hub, item, "Retry")
        wait_until(lambda: len(receiver.about(uid)) == 5)

    failure, *tries = (Webhook(SECRET).verify(body, h) for h, body in receiver.about(uid))
    assert (failure["type"], failure["data"]["committed"]) == ("commitment-failed", 1)
    assert (tries[0]["type"], tries) == ("study-complete", tries[:1] * 4)
    assert tries[0]["data"] == {"study_instance_uid": uid, "instances": 2, "modalities": ["CT"]}
    assert len({headers["webhook-id"] for headers, _ in receiver.about(uid)}) == 2
    assert "404" in item["cause"] and "planted" not in str(receiver.requests).lower()
    assert "unlogged" not in hub.log + json.dumps([item, audit_entries(hub)])
    headers, body = receiver.requests[-1]
    with pytest.raises(WebhookVerificationError):
        Webhook(SECRET).verify(body.replace(b"1", b"2"), headers)


def test_the_overview_has_throughput_associations_health_and_disk_space(hub):
    def arrived():
        minutes = call_single(hub, "console/overview")["throughput"]
        return [sum(minute[figure] for minute in minutes) for figure in ("instances", "size")]

    found(hub)  # it waits for the index
    before, files = arrived(), hub.blob_files()
    peers.store_ok(hub, *study(3))
    found(hub)

    size = sum(path.stat().st_size for path in {*hub.blob_files()} - {*files})
    assert arrived() == [before[0] + 3, before[1] + size]
    with peers.associated(hub, [peers.VERIFICATION]):
        wait_until(lambda: call_single(hub, "console/overview")["associations"])
    overview = call_single(hub, "console/overview")
    assert [each["service"] for each in overview["services"]] == sorted(SERVICES)
    assert {result for s in overview["services"] for result in s["checks"].values()} == {"ok"}
    assert overview["disk"]["free"] > 0 and "Phantom" not in json.dumps(overview)


@only_in("cluster")
def test_a_dead_letter_is_replayed_and_an_unavailable_service_affects_only_its_own_part(hub):
    with hub.storage.frozen():
        peers.store_ok(hub, image := instance())
        hidden = (path := hub.blob_files()[-1]).rename(hub.folder / "hidden")
    letter, uid = wait_for_attention(hub, kind="dead letter"), image.StudyInstanceUID
    hidden.rename(path)
    apply_remedy(hub, letter, "Replay")
    assert "is missing" in letter["cause"] and found(hub, text=uid) == [uid]

    hub.worklist.stop()

    assert [each["what"] for each in attention_items(hub, kind="service")] == [
        "The worklist service is not working"
    ]
    assert attention_items(hub, kind="dead letter") == []
    timeline = call_single(hub, "console/timeline", study=uid)
    assert timeline["moments"] and timeline["unknown"][0].startswith("worklist")
    exam, failure = map(json.loads, post(hub, "console/exams", text=uid).text.splitlines())
    assert (exam["study"], failure["status"]) == (uid, 503)
    assert post(hub, "worklist/orders").status_code == 503
