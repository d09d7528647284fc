"""These tests check that everything acknowledged survives a power cut, because it was flushed."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import psutil
import pytest

from tests.support import peers, print_peers, workflow
from tests.support.commitment_peers import Modality
from tests.support.disks import LoopDisk
from tests.support.hubs import ClusterHub, EmbeddedHub
from tests.support.instances import encoded, instance, new_uid
from tests.support.processes import free_port, wait_until
from tests.support.programs import need, on_path
from tests.support.servers import Kafka, Postgres

KINDS = ("store", "commitment", "mpps", "hl7", "print")


class Department:
    """This class acts as devices and a RIS, and records what the hub has acknowledged."""

    def __init__(self):
        self.modality, self.hub = Modality(), None
        self.acknowledged = {kind: set() for kind in KINDS}
        self.images, self.study = {}, {"StudyInstanceUID": new_uid(), "PatientID": "CUT"}
        self.settings = {
            "peers": self.modality.as_peer(),
            "hl7": {"port": free_port()},
            "jobs": {"longest_pause": 1, "lease": 2},
            "storage": {"index_wait": 60},
        }

    def work_until_the_power_fails(self, disk, processes):
        """Send all five kinds of message, and cut the power while they are in progress."""
        fresh, is_cut = {kind: [] for kind in KINDS}, threading.Event()

        def repeat(kind):
            try:
                while not is_cut.wait(0.3 if kind == "print" else 0.01):
                    fresh[kind].append(getattr(self, f"_{kind}")())
            except Exception:
                if not is_cut.is_set():
                    raise

        with ThreadPoolExecutor(len(KINDS)) as threads:
            workers = [threads.submit(repeat, kind) for kind in KINDS]
            try:
                wait_until(
                    lambda: min(map(len, fresh.values())) >= 2 or any(w.done() for w in workers)
                )
                is_cut.set()
                # A real hub would have died with the disk, so later responses do not count.
                before = {kind: [*keys] for kind, keys in fresh.items()}
                disk.cut_power()
            finally:
                is_cut.set()
                for process in processes:
                    with suppress(psutil.NoSuchProcess):  # it may have died of the failed disk
                        process.kill()
            for worker in workers:
                worker.result()
        for kind, keys in before.items():
            self.acknowledged[kind] |= {*keys}
        disk.restore_power()

    def lost(self):
        """Return what was acknowledged but is missing, by kind."""
        hub, most = self.hub, {"limit": 1000}
        _, got = peers.get(hub, StudyInstanceUID=self.study["StudyInstanceUID"])
        transactions = hub.commitment.call("commitment/transactions", most)
        orders = hub.worklist.call("worklist/orders", most)
        steps = hub.worklist.call("worklist/steps", most)
        held = {
            "store": {each.uid for each in got if each.data == self.images[each.uid]},
            "commitment": {each["transaction_uid"] for each in transactions},
            "mpps": {each["uid"] for each in steps if each["status"] == "COMPLETED"},
            "hl7": {each["attributes"]["PatientID"] for each in orders},
            "print": {each["peer"] for each in hub.printing.call("print/films", most)},
        }
        lost = {kind: self.acknowledged[kind] - held[kind] for kind in KINDS}
        return {kind: keys for kind, keys in lost.items() if keys}

    def check_that_the_work_is_finished(self):
        """Check that each image is committed to the device, and that each print becomes a PDF."""
        waiting = {*self.acknowledged["commitment"]}
        with self.modality:
            while waiting:
                if (report := self.modality.report()).transaction_uid in waiting:
                    assert len(report.committed) == 1 and not report.failed
                    waiting.remove(report.transaction_uid)
        for title in self.acknowledged["print"]:
            assert (
                len(print_peers.page_sizes(print_peers.PrintScu(self.hub, None, title, None).pdf()))
                == 1
            )
        assert self.hub.storage.call("events/dead-letters") == []
        assert self.hub.cli("verify").returncode == 0

    def _stored_image(self):
        image = instance(side=64, **self.study)
        self.images[image.SOPInstanceUID] = encoded(image)
        peers.store_ok(self.hub, image)
        return image

    def _store(self):
        return self._stored_image().SOPInstanceUID

    def _commitment(self):
        return self.modality.request_and_release(self.hub, [self._stored_image()])

    def _mpps(self):
        uid = workflow.n_create(self.hub, workflow.mpps_start(workflow.order()))
        workflow.n_set(self.hub, uid, workflow.mpps_end())
        return uid

    def _hl7(self):
        workflow.send_accepted_hl7(self.hub, workflow.orm(placer := workflow.unique_number()))
        return f"P{placer}"

    def _print(self):
        with print_peers.device(self.hub) as device:
            device.print_one()
        return device.title


@pytest.fixture
def disk():
    with LoopDisk(512) as mounted:
        yield mounted


def embedded_on(disk, tmp_path, settings, wrapper=()):
    (tmp_path / "data").symlink_to(disk.path)
    return EmbeddedHub(tmp_path, settings, wrapper)


def test_an_embedded_hub_loses_nothing_in_three_cuts(disk, tmp_path):
    department = Department()
    with embedded_on(disk, tmp_path, department.settings) as hub:
        department.hub = hub
        for _ in range(3):
            department.work_until_the_power_fails(disk, hub.processes)
            hub.start()

        wait_until(lambda: not department.lost())
        department.check_that_the_work_is_finished()


def test_a_cluster_on_one_disk_loses_nothing(disk, tmp_path, redis):
    department = Department()
    with ExitStack() as stack:
        kafka = stack.enter_context(Kafka(tmp_path, disk.path))
        postgres = stack.enter_context(Postgres(tmp_path, disk=disk.path))
        disk.flush()  # the test's own setup of the servers is not flushed
        settings = department.settings | {"blobs": {"folder": str(disk.path / "blobs")}}
        hub = ClusterHub(tmp_path, kafka, redis, postgres, settings, ["worklist", "print"])
        department.hub = stack.enter_context(hub)

        department.work_until_the_power_fails(disk, [postgres, kafka, *hub.processes])
        for each in kafka, postgres, hub:
            each.start()

        wait_until(lambda: not department.lost())
        department.check_that_the_work_is_finished()


def test_without_the_flushes_every_kind_of_message_is_lost(disk, tmp_path):
    flushes, department = "fsync,fdatasync", Department()
    strace = [need(on_path("strace"), "strace"), "-f", "--seccomp-bpf", "-o", tmp_path / "trace"]
    strace += ["-e", f"trace={flushes}", "-e", f"inject={flushes}:retval=0"]
    with embedded_on(disk, tmp_path, department.settings, strace) as hub:
        department.hub = hub
        disk.flush()  # so that the tables exist afterwards

        department.work_until_the_power_fails(disk, hub.processes)
        hub.start()

        assert department.lost().keys() == {*KINDS}


def test_only_the_tests_own_loop_device_is_shut_down(disk, monkeypatch):
    calls = []
    monkeypatch.setattr("fcntl.ioctl", lambda *arguments: calls.append(arguments))
    with LoopDisk(16) as other, monkeypatch.context() as changed:
        changed.setattr(disk, "path", other.path)
        with pytest.raises(RuntimeError, match="not on this test's loop device"):
            disk.cut_power()
    assert calls == []
