"""These tests check that success means durable, and that a store waits for no other service."""

import random
import re
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from tests.support import peers
from tests.support.instances import encoded, instance, study
from tests.support.peers import RawAssociation
from tests.support.processes import small_disk, wait_until
from tests.support.programs import need, on_path

QUICK = {"dicom": {"timeouts": {"store": 3}}}


def send_until(hub, stop, acknowledged):
    """Send as a device does, by repeating whatever was not acknowledged."""
    for image in study(400, side=48):
        while not stop.is_set():
            with suppress(OSError, KeyError), RawAssociation(hub) as wire:
                if wire.store(image).Status == 0:
                    acknowledged.append(image)
                    break
            stop.wait(0.1)


def test_sigkill_during_four_sends_loses_and_doubles_nothing(start_hub):
    """In a cluster, test_chaos.py covers this and more."""
    hub = start_hub({"storage": {"index_wait": 80}})
    stop, acknowledged = threading.Event(), []

    def let_some_arrive():
        wanted = len(acknowledged) + random.randrange(20, 60)
        wait_until(lambda: len(acknowledged) >= wanted, 90)

    with ThreadPoolExecutor() as threads:
        senders = [threads.submit(send_until, hub, stop, acknowledged) for _ in range(4)]
        try:
            for _ in range(3):
                let_some_arrive()
                hub.gateway.kill()
                hub.gateway.start()
            let_some_arrive()
        finally:
            stop.set()
        [sender.result() for sender in senders]

    studies = list({each.StudyInstanceUID for each in acknowledged})
    found = peers.find(hub, "IMAGE", StudyInstanceUID=studies, SOPInstanceUID="")
    (final, _), got = peers.get(hub, StudyInstanceUID=studies)
    assert final.Status == 0
    assert len(found) == len({match.SOPInstanceUID for match in found}) == len(got)
    assert {(e.SOPInstanceUID, encoded(e)) for e in acknowledged} <= {(e.uid, e.data) for e in got}
    assert hub.storage.call("events/dead-letters") == []
    assert hub.cli("verify").returncode == 0


def traced(trace, *options):
    strace = need(on_path("strace"), "strace")
    return [strace, "-f", "--seccomp-bpf", "-qq", "-y", "-s", "5000", "-o", trace, *options]


def system_calls(trace):
    """Return each system call's text, with the trace lines at which it began and returned."""
    calls, begun = [], {}
    for number, line in enumerate(trace.read_text(errors="replace").splitlines()):
        thread, text = line.split(None, 1)
        if text.endswith("<unfinished ...>"):
            begun[thread] = (text, number)
        elif text.startswith("<..."):
            calls.append((*begun.pop(thread), number))
        else:
            calls.append((text, number, number))
    return calls


def test_success_is_never_sent_before_the_flushes(start_hub, tmp_path):
    """Trace four senders with strace, and slow down every flush so that a race would show."""
    watched = "trace=fsync,fdatasync,rename,renameat,renameat2,write,writev,pwrite64,sendmsg,sendto"
    slow = "inject=fsync,fdatasync:delay_enter=5000"
    hub = start_hub(wrapper=traced(trace := tmp_path / "trace", "-e", watched, "-e", slow))
    studies = [study(10) for _ in range(4)]
    with ThreadPoolExecutor() as threads:
        list(threads.map(lambda images: peers.store_ok(hub, *images), studies))
    peers.find(hub)
    calls = system_calls(trace)

    def first(pattern, after=-1):
        found = [call for call in calls if call[1] > after and re.match(pattern, call[0])]
        assert found, pattern
        return min(found, key=lambda call: call[2])

    for uid in [re.escape(image.SOPInstanceUID) for images in studies for image in images]:
        text, _, done = first(rf"write\(\d+<[^>]*/incoming/.*{uid}")
        draft = re.search(r"incoming/\w+", text)[0]
        _, _, done = first(rf"f(data)?sync\(\d+<[^>]*{draft}>", done)
        text, _, done = first(rf"rename.*{draft}", done)
        folder = re.search(r"instances/[\d/]+", text)[0]
        _, _, done = first(rf"fsync\(\d+<[^>]*{folder}>", done)
        _, _, done = first(rf"pwrite64\(\d+<[^>]*events\.db-wal>.*{uid}", done)
        _, _, done = first(r"f(data)?sync\(\d+<[^>]*events\.db-wal>", done)
        _, answered, _ = first(rf"(write|send)\w*\(\d+<(socket|TCP).*{uid}")
        assert answered > done


def test_a_flush_that_fails_is_never_a_success(start_hub, tmp_path):
    hub = start_hub()
    peers.store_ok(hub, instance())
    failing = [
        "-e",
        "trace=fsync",
        "-e",
        "inject=fsync:error=EIO",
        "-p",
        str(hub.gateway.popen.pid),
    ]
    command = [need(on_path("strace"), "strace"), "-f", "-o", tmp_path / "trace", *failing]

    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as strace:
        try:
            if "attached" not in strace.stderr.readline():
                pytest.skip("this user may not attach strace to a process")
            assert peers.store(hub, instance()) == [0xA700]
        finally:
            strace.terminate()

    assert len(hub.blob_files()) == 1
    peers.store_ok(hub, instance())


def test_a_full_disk_gives_a700_and_loses_nothing(start_hub, tmp_path):
    hub = start_hub({"blobs": {"folder": str(tmp_path)}}, wrapper=small_disk(tmp_path, "3m"))
    before, after = study(2)

    with RawAssociation(hub) as wire:
        assert wire.store(before).Status == 0
        refusal = wire.store(instance(side=2000))
        assert (refusal.Status, refusal.ErrorComment) == (0xA700, "The disk for blobs is full")
        wait_until(lambda: wire.store(after).Status == 0)

    _, got = peers.get(hub, StudyInstanceUID=before.StudyInstanceUID)
    assert [each.data for each in got] == [encoded(before), encoded(after)]


def test_an_unreachable_event_log_fails_a_store_and_a_retrieve_warns_that_it_may_be_incomplete(
    start_hub, kafka
):
    hub, image = start_hub(QUICK | {"storage": {"index_wait": 3}}, "cluster"), instance()
    peers.store_ok(hub, image)
    wait_until(lambda: peers.find(hub, PatientID=image.PatientID))

    with RawAssociation(hub) as wire:
        with kafka.frozen():
            assert wire.store(instance()).Status == 0xA700
            assert not hub.gateway.is_ready()
            responses = peers.find_responses(hub, "STUDY", PatientID=image.PatientID)
            assert [status.Status for status, _ in responses] == [0xFF00, 0xA700]
            (final, _), got = peers.get(hub, StudyInstanceUID=image.StudyInstanceUID)
            assert (final.Status, len(got)) == (0xB000, 1)
            assert "index is behind" in final.ErrorComment

        wait_until(lambda: wire.store(instance()).Status == 0)


def test_an_unreachable_blob_store_fails_a_store(start_hub, s3):
    hub = start_hub(QUICK | {"blobs": {"s3": s3.new_bucket()}})

    with RawAssociation(hub) as wire:
        with s3.frozen():
            assert wire.store(instance()).Status == 0xA700
        wait_until(lambda: wire.store(instance()).Status == 0)


def test_stores_continue_without_storage_redis_and_postgres(start_hub, redis, postgres):
    hub, images = start_hub({"storage": {"index_wait": 60}}, "cluster"), study(6)

    with redis.down(), postgres.down():
        peers.store_ok(hub, *images[:3])
        assert hub.gateway.is_ready() and not hub.storage.is_ready()
        hub.storage.stop()
        peers.store_ok(hub, *images[3:])
        ((refusal, _),) = peers.find_responses(hub, "STUDY")
        assert refusal.Status == 0xA700
        hub.storage.launch()
        wait_until(lambda: "cannot start yet" in hub.storage.log)

    hub.storage.wait_until_ready()
    assert len(peers.find(hub, "IMAGE", PatientID=images[0].PatientID)) == 6
    assert hub.storage.call("events/dead-letters") == []


@pytest.mark.cluster
def test_two_replicas_that_index_one_new_patient_create_one_patient(start_hub):
    hub = start_hub({"storage": {"index_wait": 60}}, "cluster")
    people = [f"P{number}" for number in range(25)]
    patient_root = peers.sop_class.PatientRootQueryRetrieveInformationModelFind

    with hub.replica("storage") as second, ThreadPoolExecutor() as threads:
        wait_until(
            lambda: peers.store(hub, instance()) and second.metric("dimsehub_copies_indexed_total")
        )
        replicas = (hub.storage, second)
        before = [each.metric("dimsehub_copies_indexed_total") for each in replicas]
        list(
            threads.map(
                lambda _: peers.store_ok(hub, *(instance(PatientID=p) for p in people)), range(4)
            )
        )
        found = peers.find(
            hub, "PATIENT", model=patient_root, PatientID="P*", NumberOfPatientRelatedStudies=""
        )
        after = [each.metric("dimsehub_copies_indexed_total") for each in replicas]
        assert "dead-lettered" not in hub.storage.log + second.log

    assert sorted((m.PatientID, m.NumberOfPatientRelatedStudies) for m in found) == sorted(
        (p, 4) for p in people
    )
    assert after[0] > before[0] and after[1] > before[1]
