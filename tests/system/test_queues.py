"""These tests cover priorities in a peer's queue, and commands for all of its failed jobs."""

import json
import threading

from tests.support import peers
from tests.support.commitment_peers import delivery_states, jobs
from tests.support.instances import instance, study
from tests.support.peers import StorageScp
from tests.support.processes import wait_until
from tests.support.servers import unique_name

CANNOT_UNDERSTAND = 0xC000


def send(hub, image, peer, **more):
    transfer = {"peer": peer.title, "study": image.StudyInstanceUID, **more}
    return hub.storage.call("storage/send", transfer)[0]["id"]


def test_an_urgent_study_does_not_wait_for_the_end_of_a_large_one(hub):
    large, urgent, has_urgent = study(8), instance(), threading.Event()

    def answer(event):
        if event.request.AffectedSOPInstanceUID == urgent.SOPInstanceUID:
            has_urgent.set()
        elif len(pacs.received) > 3:  # the rest of the large study is slow
            has_urgent.wait(60)
        return 0

    with StorageScp(unique_name(), answer=answer) as pacs:
        hub.reconfigure({"peers": pacs.as_peer()})
        peers.store_ok(hub, *large, urgent)
        large_job = send(hub, large[0], pacs)
        wait_until(lambda: len(pacs.received) == 4)

        send(hub, urgent, pacs, priority=1)

        wait_until(lambda: len(jobs(hub, queue=pacs.title, states=["done"])) == 2)

    uids = [each.SOPInstanceUID for each in large]
    assert pacs.uids() == [
        *uids[:4],
        urgent.SOPInstanceUID,
        *uids[3:],
    ]  # the fourth got no response
    assert hub.storage.call("storage/explain-job", {"id": large_job})[0]["attempts"] == 1


def test_all_failed_jobs_of_a_peer_are_retried_or_cancelled_in_one_command(hub):
    images = [instance() for _ in range(3)]
    kept, retired = (StorageScp(unique_name(), answer=lambda _: CANNOT_UNDERSTAND) for _ in "ab")

    def listed(peer):
        return [job["state"] for job in jobs(hub, queue=peer.title)]

    with kept, retired:
        hub.reconfigure({"peers": kept.as_peer() | retired.as_peer()})
        peers.store_ok(hub, *images, waiting := instance())
        for image in images:
            send(hub, image, kept)
            send(hub, image, retired)
        wait_until(lambda: listed(kept) + listed(retired) == ["failed"] * 6)
        kept.answer = lambda _: 0

        retried = hub.cli("jobs", "retry-failed", kept.title)

        assert retried.stdout == f"Retried 3 jobs for {kept.title}.\n"
        wait_until(lambda: listed(kept) == ["done"] * 3)
        assert {delivery_states(hub, image)[kept.title] for image in images} == {"sent"}
        assert listed(retired) == ["failed"] * 3

    send(hub, waiting, retired)
    cancelled = hub.cli("jobs", "cancel-failed", retired.title, "--json")
    assert json.loads(cancelled.stdout) == {"changed": 3, "skipped": {}}
    assert listed(retired).count("cancelled") == 3

    the_rest = hub.cli("jobs", "cancel-failed", retired.title, "--include-open")
    assert the_rest.stdout == f"Cancelled 1 job for {retired.title}.\n"
    assert listed(retired) == ["cancelled"] * 4
    assert delivery_states(hub, waiting)[retired.title] != "queued"
    assert hub.cli("jobs", "retry-failed", "far too long for an AE title").returncode == 2
