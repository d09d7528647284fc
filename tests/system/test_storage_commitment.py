"""These tests cover the hub as a storage commitment SCP."""

import json
import sqlite3
from contextlib import closing

import pytest
import redis as redis_client
from pydicom import uid

from tests.support import peers
from tests.support.commitment_peers import (
    PUSH_MODEL,
    PUSH_MODEL_INSTANCE,
    Archive,
    Modality,
    reference,
    transaction,
)
from tests.support.instances import dataset, instance, new_uid, study
from tests.support.peers import BIG_ENDIAN, EXPLICIT, IMPLICIT
from tests.support.processes import free_port, wait_until
from tests.support.servers import Orthanc


@pytest.fixture(scope="module")
def hub_settings():
    return {"dicom": {"other_ae_titles": ["COMMIT_HERE"]}, "jobs": {"longest_pause": 1}}


def kept(hub, count=2):
    peers.store_ok(hub, *(images := study(count)), calling="STORE_SCU")
    return images, [each.SOPInstanceUID for each in images]


def ends_as(hub, transaction_uid, state):
    wait_until(lambda: transaction(hub, transaction_uid).get("state") == state)
    return transaction(hub, transaction_uid)


def test_each_failure_has_its_reason_and_a_corrupted_blob_is_never_committed(hub):
    before = set(hub.blob_files())
    (good, corrupted, lost, mislabelled), _ = kept(hub, 4)
    peers.find(hub, PatientID=good.PatientID)  # so that they are indexed
    _, second, third, _ = sorted(set(hub.blob_files()) - before)
    second.write_bytes(second.read_bytes()[:-1] + bytes([second.read_bytes()[-1] ^ 1]))
    third.unlink()
    mislabelled.SOPClassUID = uid.MRImageStorage
    unknown, no_storage = instance(), instance(SOPClassUID=peers.FIND)

    with (device := Modality()).open_association(hub) as association:
        asked = device.request_commitment(
            association, [good, corrupted, lost, mislabelled, unknown, no_storage]
        )
        report = device.report()
        ends_as(hub, asked, "done")

    assert (report.transaction_uid, report.event_type, report.on_own_association) == (
        asked,
        2,
        True,
    )
    assert (report.committed, report.retrieve_ae) == ([good.SOPInstanceUID], "DIMSEHUB")
    reasons = [
        (corrupted, 0x0110),
        (lost, 0x0110),
        (mislabelled, 0x0119),
        (unknown, 0x0112),
        (no_storage, 0x0122),
    ]
    assert report.failed == {image.SOPInstanceUID: reason for image, reason in reasons}
    explained = json.loads(hub.cli("commitments", "explain", asked, "--json").stdout)
    assert explained["failures"][unknown.SOPInstanceUID] == "0112 (no such instance)"


def test_a_request_immediately_after_the_store_is_committed(hub):
    device, contexts = Modality(), [PUSH_MODEL, peers.CT]

    with peers.associated(hub, contexts, handlers=device.more_handlers()) as association:
        for image in study(8):
            assert association.send_c_store(image).Status == 0
            asked = device.request_commitment(association, [image])
            assert device.report().committed == [image.SOPInstanceUID]
            ends_as(hub, asked, "done")


def test_ten_thousand_instances_in_one_request(hub):
    images, uids = kept(hub)
    others = [
        {"ReferencedSOPClassUID": peers.CT, "ReferencedSOPInstanceUID": f"2.25.{10**58 + n}"}
        for n in range(9998)
    ]

    with (device := Modality()).open_association(hub) as association:
        device.request_commitment(association, [images[0], *others, images[1]])
        report = device.report()

    assert (report.committed, len(report.failed), set(report.failed.values())) == (
        uids,
        9998,
        {0x0112},
    )


def test_a_transaction_uid_in_use_fails_but_a_repeated_request_does_not(hub):
    (first, second), uids = kept(hub)

    with (device := Modality()).open_association(hub) as association:
        reports, asked = [], new_uid()
        for image in (first, first, second):
            device.request_commitment(association, [image], asked)
            reports.append(device.report())
            ends_as(hub, asked, "done")

    assert [(r.committed, r.failed) for r in reports] == [(uids[:1], {})] * 2 + [
        ([], {uids[1]: 0x0131})
    ]


@pytest.mark.parametrize(
    ("changes", "action", "instance_uid", "status"),
    [
        ({"TransactionUID": ""}, 1, PUSH_MODEL_INSTANCE, 0x0115),
        ({"ReferencedSOPSequence": []}, 1, PUSH_MODEL_INSTANCE, 0x0115),
        (
            {"ReferencedSOPSequence": [{"ReferencedSOPClassUID": peers.CT}]},
            1,
            PUSH_MODEL_INSTANCE,
            0x0115,
        ),
        ({}, 2, PUSH_MODEL_INSTANCE, 0x0123),
        ({}, 1, "1.2.3", 0x0112),
    ],
)
def test_a_malformed_request_is_refused(embedded, changes, action, instance_uid, status):
    whole = {"TransactionUID": new_uid(), "ReferencedSOPSequence": [reference(instance())]}

    with Modality().open_association(embedded) as association:
        answer, _ = association.send_n_action(
            dataset(**whole | changes), action, PUSH_MODEL, instance_uid
        )

    assert (answer.Status, bool(answer.ErrorComment)) == (status, True)


@pytest.mark.parametrize("title", ["ARTIS", "PETSYNGO"])
def test_a_device_that_keeps_its_association_gets_each_report_there_exactly_once(hub, title):
    images, uids = kept(hub, 3)

    with Modality(title) as device:
        hub.reconfigure({"peers": device.as_peer()})
        with device.open_association(hub, EXPLICIT, ext_neg=[peers.window(0, 0)]) as association:
            for image in images:
                ends_as(hub, device.request_commitment(association, [image]), "done")

    reports = list(device.reports.queue)
    assert [(r.committed, r.event_type, r.on_own_association) for r in reports] == [
        ([u], 1, True) for u in uids
    ]
    assert device.associations == 0


@pytest.mark.parametrize(
    ("title", "syntax", "accepts_roles", "more"),
    [
        # LUMINOS uses one AE title to store, and another to request.
        ("FLC_STC_SCU", IMPLICIT, True, {}),
        ("No Name", BIG_ENDIAN, True, {}),  # Veradius
        # DUET names its MPPS instance, and proposes no roles.
        ("ADR_Commit_SCU", IMPLICIT, False, {"ReferencedPerformedProcedureStepSequence": [{}]}),
    ],
)
def test_a_device_that_releases_at_once_gets_its_report_on_a_new_association(
    hub, title, syntax, accepts_roles, more
):
    images, uids = kept(hub)

    with Modality(title, accepts_roles) as device:
        hub.reconfigure({"peers": device.as_peer()})
        asked = device.request_and_release(hub, images, syntax, "COMMIT_HERE", **more)
        report = device.report()
        ends_as(hub, asked, "done")

    assert (report.transaction_uid, report.committed, report.on_own_association) == (
        asked,
        uids,
        False,
    )
    assert (report.calling_ae, report.proposed_roles) == ("COMMIT_HERE", (False, True))


def test_a_report_refused_on_the_devices_association_is_repeated_on_a_new_one(hub):
    images, _ = kept(hub)

    with Modality("FUSSY", answers=[0x0110, 0x0110]) as device:
        hub.reconfigure({"peers": device.as_peer()})
        with device.open_association(hub) as association:
            asked = device.request_commitment(association, images)
            assert [device.report().on_own_association for _ in range(2)] == [True, False]

        assert "0110" in ends_as(hub, asked, "refused")["reason"]
        assert hub.cli("commitments", "retry", asked).returncode == 0
        ends_as(hub, asked, "done")


def test_a_setting_keeps_reports_off_the_devices_own_association(embedded):
    with Modality("STAYS") as device:
        embedded.reconfigure({"peers": device.as_peer(report_on_new_association=True)})
        with device.open_association(embedded) as association:
            device.request_commitment(association, kept(embedded)[0])

            assert not device.report().on_own_association


def test_a_requester_with_no_address_is_shown_with_the_setting_and_then_gets_its_report(hub):
    (images, uids), device = kept(hub), Modality("C ARM 2")
    asked = device.request_and_release(hub, images)

    wait_until(
        lambda: transaction(hub, asked).get("reason") == 'Set host and port under [peers."C ARM 2"]'
    )
    assert '[peers."C ARM 2"]' in hub.cli("commitments").stdout

    with device:
        hub.reconfigure({"peers": device.as_peer()})
        assert device.report().committed == uids
        ends_as(hub, asked, "done")


def test_a_new_request_from_a_device_ends_the_retry_delay_of_its_reports(start_hub):
    device = Modality()
    hub = start_hub({"peers": device.as_peer()})
    images, _ = kept(hub)
    first = device.request_and_release(hub, images)
    wait_until(lambda: "Cannot reach" in transaction(hub, first).get("reason", ""))
    with hub.commitment.down(), closing(sqlite3.connect(hub.data / "commitment.db")) as db, db:
        assert db.execute("UPDATE commitment_queues SET due_at = 9e9 WHERE outages").rowcount

    with device:
        ends_as(hub, device.request_and_release(hub, images), "done")


def test_a_report_survives_restarts_and_an_emptied_redis_until_the_device_is_back(
    start_hub, mode, request
):
    device = Modality()
    hub = start_hub({"peers": device.as_peer(), "jobs": {"longest_pause": 1, "lease": 2}}, mode)
    images, uids = kept(hub)
    asked = device.request_and_release(hub, images)
    wait_until(lambda: "Cannot reach" in transaction(hub, asked).get("reason", ""))

    if mode == "cluster":
        state = redis_client.from_url(request.getfixturevalue("redis").url)
        key = f"{hub.settings['kafka']['prefix']}:transaction:{asked}"
        assert 86400 < state.ttl(key) <= 3 * 86400
        state.flushall()
    hub.commitment.kill()
    hub.commitment.start()
    if mode == "cluster":
        state.flushall()  # once more, under the running service
        wait_until(lambda: state.ttl(key) > 86400)

    with device:
        assert (device.report().committed, ends_as(hub, asked, "done")["committed"]) == (uids, 2)
    assert hub.commitment.metric("dimsehub_commitments_total", role="scp", state="done") == 1


def test_a_transaction_expires_or_is_cancelled(start_hub):
    device = Modality()
    hub = start_hub(
        {"peers": device.as_peer(report_on_new_association=True), "commitment": {"expiry": 6}}
    )
    expiring, cancelled = (device.request_and_release(hub, [instance()]) for _ in range(2))
    wait_until(lambda: transaction(hub, cancelled))

    hub.commitment.call("commitment/cancel", {"id": transaction(hub, cancelled)["id"][:12]})

    assert "Cannot reach MODALITY" in ends_as(hub, expiring, "expired")["reason"]
    assert transaction(hub, cancelled)["state"] == "cancelled"
    assert json.loads(hub.cli("jobs", "--json").stdout) == []


@pytest.mark.cluster
def test_requests_are_accepted_while_services_are_down_and_no_instance_is_reported_missing(
    start_hub,
):
    hub, device = start_hub({"jobs": {"longest_pause": 1}}, "cluster"), Modality()
    hub.storage.stop(), hub.commitment.stop()
    port = free_port()

    with hub.replica("gateway", DIMSEHUB_DICOM__PORT=str(port)):
        images, uids = kept(hub)
        hub.port = port
        with device.open_association(hub) as association:
            asked = device.request_commitment(association, images)
            hub.commitment.start()
            wait_until(lambda: "storage" in transaction(hub, asked).get("reason", ""))
            hub.storage.start()

            report = device.report()

    assert (report.committed, report.on_own_association) == (uids, True)


def test_commitment_to_a_peer_can_wait_for_a_further_archives_commitment(start_hub, mode):
    safe, refused, stranded = study(3)
    device = Modality()
    verdict = lambda sop_instance: 0x0110 * (sop_instance == refused.SOPInstanceUID)  # noqa: E731
    with Archive(reports="never", verdict=verdict) as archive:
        known = archive.as_peer(commitment=True, commitment_resends=0)
        known |= {"MODALITY": {"commit_after": "ARCHIVE"}}
        routes = [{"to": ["ARCHIVE"], "when": {"InstanceNumber": [1, 2]}}]
        archive.hub = hub = start_hub(
            {"peers": known, "routes": routes, "commitment": {"archive_wait": 10}}, mode
        )
        peers.store_ok(hub, safe, refused, stranded)
        wait_until(lambda: sum(len(r.ReferencedSOPSequence) for r in archive.requests) == 2)

        with device.open_association(hub) as association:
            asked = device.request_commitment(association, [safe, refused, stranded])
            wait_until(lambda: "Waiting for ARCHIVE" in transaction(hub, asked).get("reason", ""))
            assert device.reports.empty()
            assert {archive.report_on_new_association(request) for request in archive.requests} == {
                0
            }
            report = device.report()

    assert report.committed == [safe.SOPInstanceUID]
    assert report.failed == {refused.SOPInstanceUID: 0x0110, stranded.SOPInstanceUID: 0x0213}


@pytest.mark.orthanc
def test_orthanc_has_its_instances_committed(hub, tmp_path):
    (images, uids), absent = kept(hub), instance()

    with Orthanc(tmp_path, {"DIMSEHUB": hub.port}) as orthanc:
        hub.reconfigure({"peers": {"ORTHANC": {"host": orthanc.host, "port": orthanc.port}}})
        listed = [[each.SOPClassUID, each.SOPInstanceUID] for each in (*images, absent)]
        path = orthanc.post("/modalities/DIMSEHUB/storage-commitment", {"DicomInstances": listed})[
            "Path"
        ]
        wait_until(lambda: orthanc.get(path).json()["Status"] != "Pending")
        result = orthanc.get(path).json()

    assert [each["SOPInstanceUID"] for each in result["Success"]] == uids
    assert [(f["SOPInstanceUID"], f["FailureReason"]) for f in result["Failures"]] == [
        (absent.SOPInstanceUID, 0x0112)
    ]
