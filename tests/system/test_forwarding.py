"""These tests cover routes, send jobs, and the hub as a storage commitment SCU."""

import copy
import json
import socket
import subprocess
import time
from contextlib import contextmanager

import pytest
from pydicom import uid

from tests.support import dcmtk, peers
from tests.support.commitment_peers import Archive, delivery_states, jobs
from tests.support.deliveries import details, reaches
from tests.support.hubs import DIMSEHUB, TOKEN, environment
from tests.support.instances import decoded, encoded, instance, study
from tests.support.peers import CT, EXPLICIT, StorageScp
from tests.support.processes import Process, free_port, is_listening, wait_until
from tests.support.servers import Orthanc, unique_name

CT_AND_ECHO_ONLY = r"""
[[TransferSyntaxes]]
[Plain]
TransferSyntax1 = LittleEndianExplicit
TransferSyntax2 = LittleEndianImplicit
[[PresentationContexts]]
[Taken]
PresentationContext1 = VerificationSOPClass\Plain
PresentationContext2 = CTImageStorage\Plain
[[Profiles]]
[Default]
PresentationContexts = Taken
"""


@pytest.fixture(scope="module")
def hub_settings():
    return {"dicom": {"other_ae_titles": ["RESEARCH"]}, "jobs": {"longest_pause": 1}}


@contextmanager
def routed(hub, peer, route=None, **settings):
    """Route everything to this peer, under an AE title that no other test has used."""
    peer.title, peer.hub = unique_name(), hub
    with peer:
        routes = [{"to": [peer.title], **(route or {})}]
        hub.reconfigure({"peers": peer.as_peer(**settings), "routes": routes})
        yield peer


def test_routes_select_by_ae_title_class_and_values_and_never_send_back(hub):
    accepts = [(CT, [EXPLICIT]), (uid.MRImageStorage, [EXPLICIT])]
    conditions = {
        "ALL": {},
        "BY_CALLER": {"calling": ["ROOM2"]},
        "BY_CALLED": {"called": ["RESEARCH"]},
        "BY_CLASS": {"sop_classes": ["MRImageStorage"]},
        "BY_VALUE": {"when": {"KVP": 120, "StationName": ["X*", "CT?"]}},
    }
    sent = {
        "plain": (instance(KVP=120), {}),
        "caller": (instance(), {"calling": "ROOM2"}),
        "called": (instance(), {"called": "RESEARCH"}),
        "class": (instance(SOPClassUID=uid.MRImageStorage), {}),
        "value": (instance(KVP="120.0", StationName="CT1"), {}),
        "returned": (instance(), {"calling": "ALL_SCU"}),
    }
    with StorageScp(accepts=accepts) as receiver:
        known = {title: {"host": receiver.host, "port": receiver.port} for title in conditions}
        known["ALL"]["calls_as"] = ["ALL_SCU"]
        hub.reconfigure(
            {"peers": known, "routes": [{"to": [t], **c} for t, c in conditions.items()]}
        )
        for image, titles in sent.values():
            peers.store_ok(hub, image, **titles)
        peers.store_ok(hub, last := instance())
        wait_until(lambda: len(receiver.received) == 10 and delivery_states(hub, last))

    assert {name: set(delivery_states(hub, image)) for name, (image, _) in sent.items()} == {
        "plain": {"ALL"},
        "caller": {"ALL", "BY_CALLER"},
        "called": {"ALL", "BY_CALLED"},
        "class": {"ALL", "BY_CLASS"},
        "value": {"ALL", "BY_VALUE"},
        "returned": set(),
    }
    assert {each.data for each in receiver.received} >= {encoded(sent["plain"][0])}


def test_a_new_version_is_forwarded_once_even_if_a_reindex_gets_to_it_first(embedded):
    first, marker = instance(), instance()
    (corrected := copy.deepcopy(first)).PatientName = "Corrected"

    with routed(embedded, StorageScp()) as peer:
        peers.store_ok(embedded, first)
        reaches(embedded, first, peer, "sent")
        peers.store_ok(embedded, first, corrected)
        embedded.storage.call("storage/reindex")
        peers.store_ok(embedded, marker)
        wait_until(lambda: {marker.SOPInstanceUID} < set(peer.uids()) and len(peer.received) >= 3)

    assert sorted(e.data for e in peer.received) == sorted(map(encoded, (first, corrected, marker)))


@pytest.mark.parametrize(("wait_for", "job_count"), [("study", 1), ("series", 2)])
def test_a_route_can_wait_until_the_study_or_series_is_quiet(embedded, wait_for, job_count):
    images = study(3)
    images[2].SeriesInstanceUID += "1"

    with routed(embedded, StorageScp(), {"wait_for": wait_for, "quiet": 6}) as peer:
        peers.store_ok(embedded, images[0])
        (first,) = wait_until(lambda: jobs(embedded, queue=peer.title))
        peers.store_ok(embedded, *images[1:])
        wait_until(
            lambda: jobs(embedded, queue=peer.title)[-1]["next_attempt"] > first["next_attempt"]
        )
        assert peer.received == []
        reaches(embedded, images[0], peer, "sent")

    assert (len(peer.received), len(jobs(embedded, queue=peer.title))) == (3, job_count)


def test_a_warning_counts_as_stored_and_a_refused_instance_fails_alone(hub):
    images = study(4)
    answers = {1: [0xB007], 2: [0xA900, 0], 3: [0xA700, 0], 4: [0]}

    with routed(hub, StorageScp(answer=lambda e: answers[e.dataset.InstanceNumber].pop(0))) as peer:
        hub.storage.call("storage/pause-queue", {"queue": peer.title})
        peers.store_ok(hub, *images)
        wait_until(
            lambda: (
                hub.storage.call("storage/study", {"study": images[0].StudyInstanceUID})[0]["peers"]
                .get(peer.title, {})
                .get("counts")
                == {"queued": 4}
            )
        )
        wait_until(lambda: hub.storage.metric("dimsehub_jobs_open", queue=peer.title) == 1)
        assert "Resumed" in hub.cli("jobs", "resume", peer.title).stdout
        (job,) = wait_until(lambda: jobs(hub, queue=peer.title, states=["failed"]))

        assert [state for state, _ in details(hub, images[0], peer)] == [
            "sent",
            "failed",
            "sent",
            "sent",
        ]
        assert (
            f"{images[1].SOPInstanceUID}: status A900"
            in hub.cli("jobs", "explain", job["id"]).stdout
        )
        assert hub.cli("jobs", "retry", job["id"]).returncode == 0
        reaches(hub, images[0], peer, "sent")

    assert len(peer.received) == 6


def test_an_instance_on_which_the_peer_aborts_is_given_up_and_the_rest_arrives(embedded):
    poison, *rest = study(3)

    def answer(event):
        if event.request.AffectedSOPInstanceUID == poison.SOPInstanceUID:
            event.assoc.abort()
        return 0

    with routed(embedded, StorageScp(answer=answer)) as peer:
        peers.store_ok(embedded, poison, *rest)
        reaches(embedded, poison, peer, "failed")

    assert [state for state, _ in details(embedded, poison, peer)] == ["failed", "sent", "sent"]


def test_a_class_for_which_the_peer_rejects_the_association_does_not_block_its_queue(
    embedded, tmp_path
):
    """DCMTK's dcmrecv rejects an association in which it accepts no context."""
    refused = instance(SOPClassUID="1.2.3.4")
    taken = instance()
    port = free_port()
    title = unique_name()
    (profile := tmp_path / "profile").write_text(CT_AND_ECHO_ONLY)
    command = dcmtk.command("dcmrecv", "-xf", profile, "Default", "-uca", "-od", tmp_path, port)
    known = {title: {"host": "127.0.0.1", "port": port}}

    with Process(command, tmp_path / "log", lambda: is_listening(port)):
        embedded.reconfigure({"peers": known, "routes": [{"to": [title]}]})
        peers.store_ok(embedded, refused, taken)
        wait_until(lambda: delivery_states(embedded, taken) == {title: "sent"})

    assert delivery_states(embedded, refused) == {title: "failed"}


def test_jobs_share_an_association_and_go_by_priority(embedded):
    images = [instance() for _ in range(4)]
    with routed(embedded, StorageScp(), {"calling": ["NOBODY"]}) as peer:
        peers.store_ok(embedded, *images)
        embedded.storage.call("storage/pause-queue", {"queue": peer.title})
        made = [
            embedded.storage.call(
                "storage/send", {"peer": peer.title, "study": i.StudyInstanceUID, "priority": n}
            )[0]
            for n, i in enumerate(images)
        ]
        assert "cancelled" in embedded.cli("jobs", "cancel", made[1]["id"]).stdout
        embedded.storage.call("storage/pause-queue", {"queue": peer.title, "is_paused": False})
        reaches(embedded, images[0], peer, "sent")

    assert peer.uids() == [images[n].SOPInstanceUID for n in (3, 2, 0)]
    assert (peer.associations, delivery_states(embedded, images[1])) == (1, {peer.title: "waived"})


def test_stores_are_pipelined_where_the_peer_allows(embedded):
    """The peer responds only when it has received four requests."""
    images, port, title = study(4), free_port(), unique_name()
    peers.store_ok(embedded, *images, calling="NOBODY ELSE")
    embedded.reconfigure({"peers": {title: {"host": "127.0.0.1", "port": port}}, "routes": []})

    with socket.create_server(("127.0.0.1", port)) as listener:
        embedded.storage.call("storage/send", {"peer": title, "study": images[0].StudyInstanceUID})
        with peers.RawAssociation.accepted_on(listener, peers.window(4, 1)) as wire:
            requests = [wire.message() for _ in images]
            for request in reversed(requests):
                wire.respond_to_store(request)
            wait_until(lambda: delivery_states(embedded, images[0]).get(title) == "sent")


@pytest.mark.parametrize("reports", ["same", "new"])
def test_the_report_is_accepted_on_either_association(hub, reports):
    images = study(3)

    with routed(
        hub, Archive(reports=reports), {"wait_for": "study", "quiet": 1}, commitment=True
    ) as archive:
        peers.store_ok(hub, *images)
        reaches(hub, images[0], archive, "committed")

    asked = [
        item.ReferencedSOPInstanceUID for r in archive.requests for item in r.ReferencedSOPSequence
    ]
    assert sorted(asked) == sorted(each.SOPInstanceUID for each in images)
    assert (
        f"{archive.title}: committed (3 committed, of 3)."
        in hub.cli("studies", "show", images[0].StudyInstanceUID).stdout
    )


def test_a_separate_commitment_scp_gets_a_delayed_request_for_each_instance(embedded):
    images = study(2)
    options = {"commitment_node": "NODE", "commitment_for": "instance", "commitment_delay": 3}

    with Archive("NODE", reports="new") as node:
        node.hub = embedded
        embedded.reconfigure({"peers": node.as_peer()})
        with routed(embedded, StorageScp(), commitment=True, **options) as store:
            began = time.monotonic()
            peers.store_ok(embedded, *images)
            wait_until(lambda: node.requests)
            assert time.monotonic() - began > 3
            reaches(embedded, images[0], store, "committed")

    assert [len(request.ReferencedSOPSequence) for request in node.requests] == [1, 1]


def test_an_uncommitted_instance_is_sent_again_as_often_as_configured(hub):
    images = study(3)
    once, always, left_out = (each.SOPInstanceUID for each in images)
    verdicts = {once: iter([0x0112, 0]), always: iter([0x0110] * 3), left_out: iter([None] * 3)}

    with routed(
        hub,
        Archive(reports="new", verdict=lambda u: next(verdicts[u])),
        commitment=True,
        commitment_resends=2,
    ) as archive:
        peers.store_ok(hub, *images)
        wait_until(lambda: delivery_states(hub, images[0]) and len(archive.received) == 8)
        wait_until(
            lambda: (
                [s for s, _ in details(hub, images[0], archive)]
                == ["committed", "failed", "failed"]
            )
        )

    assert [archive.uids().count(each) for each in (once, always, left_out)] == [2, 3, 3]
    assert details(hub, images[0], archive)[1][1] == "Not committed: 0110 (processing failure)"
    assert jobs(hub, queue=archive.title, states=["failed"])


def test_a_request_expires_a_late_report_is_ignored_and_a_retry_sends_a_new_request(embedded):
    image, options = instance(), {"commitment_expiry": 4, "commitment_resends": 0}

    with routed(embedded, Archive(reports="never"), commitment=True, **options) as archive:
        peers.store_ok(embedded, image)
        reaches(embedded, image, archive, "failed")
        assert archive.report_on_new_association(archive.requests[0]) == 0
        wait_until(lambda: "report ignored" in embedded.log)
        assert "No report came in time" in details(embedded, image, archive)[0][1]

        embedded.reconfigure({"peers": archive.as_peer(commitment_expiry=60)})
        archive.reports = "same"
        assert (
            embedded.cli("commitments", "retry", archive.requests[0].TransactionUID).returncode == 0
        )
        reaches(embedded, image, archive, "committed")

    assert len({request.TransactionUID for request in archive.requests}) == 2


def test_the_commitment_of_an_old_version_does_not_count_for_the_new(embedded):
    first = instance()
    (corrected := copy.deepcopy(first)).PatientName = "Corrected"

    with routed(embedded, Archive(reports="never"), commitment=True) as archive:
        for count, image in enumerate((first, corrected), 1):
            peers.store_ok(embedded, image)
            wait_until(lambda: len(archive.requests) == count)  # noqa: B023
        handled = embedded.storage.metric("dimsehub_events_handled_total", group="storage.settle")
        archive.report_on_new_association(archive.requests[0])
        wait_until(
            lambda: (
                embedded.storage.metric("dimsehub_events_handled_total", group="storage.settle")
                > handled
            )
        )

        assert delivery_states(embedded, first) == {archive.title: "sent"}


@pytest.mark.orthanc
def test_orthanc_is_sent_a_study_commits_it_and_gives_it_back(hub, tmp_path):
    images = study(3)
    study_uid = images[0].StudyInstanceUID
    with Orthanc(tmp_path, {"DIMSEHUB": hub.port}) as orthanc:
        known = {"ORTHANC": {"host": orthanc.host, "port": orthanc.port, "commitment": True}}
        hub.reconfigure(
            {"peers": known, "routes": [{"to": ["ORTHANC"], "when": {"Modality": "CT"}}]}
        )
        peers.store_ok(hub, *images)
        wait_until(lambda: orthanc.get("/statistics").json()["CountInstances"] == 3)
        reaches(hub, images[0], orthanc, "committed")

        assert "Deleted 3 instances" in hub.cli("studies", "delete", study_uid).stdout
        assert peers.find(hub, StudyInstanceUID=study_uid) == []
        assert hub.cli("jobs", "retrieve", "ORTHANC", "--study", study_uid).returncode == 0
        wait_until(lambda: jobs(hub, queue="ORTHANC")[0]["state"] == "done")

    _, got = peers.get(hub, StudyInstanceUID=study_uid)
    assert sorted(decoded(e.data, e.syntax).PixelData for e in got) == sorted(
        i.PixelData for i in images
    )
    assert delivery_states(hub, images[0]) == {"ORTHANC": "origin"}


def test_the_events_command_follows_new_events(hub):
    image, env = instance(), environment(DIMSEHUB_URL=hub.gateway.url, DIMSEHUB_TOKEN=TOKEN)
    hub.reconfigure({"routes": [], "peers": {unique_name(): {}}})
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}

    with subprocess.Popen([DIMSEHUB, "events", "--json"], env=env, **pipes) as follower:
        try:
            assert "Following" in follower.stderr.readline()
            peers.store_ok(hub, image)
            events = (json.loads(line) for line in follower.stdout)
            ours = (
                event["name"]
                for event in events
                if event["correlation_id"] == image.StudyInstanceUID
            )
            assert {next(ours), next(ours)} == {"InstanceReceived", "InstanceIndexed"}
        finally:
            follower.kill()
