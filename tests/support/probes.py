"""This module sends a small exam through a cluster every second, and times each of its stages."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field

import psycopg

from tests.support.faults import RECOVERY_TIMEOUT
from tests.support.instances import dataset, instance, new_uid
from tests.support.peers import CT, FIND, associated
from tests.support.processes import wait_until
from tests.support.workflow import MPPS, mpps_start

AE_TITLE = "PROBE"
# The image is acknowledged. A query finds it. The MPPS is recorded. The PACS has committed it.
STAGES = "stored", "found", "MPPS", "committed"
_DEVICE_TIMEOUT = 5  # A probe waits this long for a response, and then tries a new association.
_DUPLICATE_MPPS = 0x0111
_QUERIES = {
    "MPPS": "SELECT uid FROM steps WHERE uid = ANY(%s)",
    "committed": """SELECT sop_instance_uid FROM custody
        WHERE sop_instance_uid = ANY(%s) AND is_committed""",
}


@dataclass
class Probe:
    """This is one image of a new study. Its MPPS has the same UID as the image."""

    uid: str = field(default_factory=new_uid)
    began: float = field(default_factory=time.monotonic)
    reached: dict[str, float] = field(default_factory=dict)  # the time of each stage

    @property
    def is_done(self):
        return len(self.reached) == len(STAGES)


class Prober:
    """This class runs the probes. `database_url` returns the URL of the present primary."""

    def __init__(self, hub, database_url):
        self._hub, self._database_url = hub, database_url
        self.probes, self._tasks = [], []
        self._stopped, self._has_enough = threading.Event(), threading.Event()
        # Each probe and each query has its own thread, so that one that hangs delays no other.
        self._threads = ThreadPoolExecutor(500)

    def __enter__(self):
        self._tasks.append(self._threads.submit(self._run))
        return self

    def __exit__(self, *_):
        self._stopped.set()
        self._threads.shutdown(wait=False)

    def wait_for_those_begun(self, timeout=RECOVERY_TIMEOUT):
        """Wait until the probes that have begun by now are done, or until the timeout."""
        begun, deadline = list(self.probes), time.monotonic() + timeout

        def has_ended():
            for task in self._tasks:
                if task.done():
                    task.result()
            return all(each.is_done for each in begun) or time.monotonic() > deadline

        wait_until(has_ended, 2 * timeout, pause=0.25)
        return all(each.is_done for each in begun)

    def finish(self):
        """Begin no more probes, and check that all of them get through."""
        self._has_enough.set()
        assert self.wait_for_those_begun(), [each for each in self.probes if not each.is_done]

    def longest_waits(self, since, until):
        """Return, for each stage, the longest time after `since` that a probe took to reach it.

        Only the probes that began before `until` count, and they must be done.
        """
        probes = [each for each in self.probes if each.began < until]
        return {
            stage: max(0, *(each.reached[stage] - max(each.began, since) for each in probes))
            for stage in STAGES
        }

    def _run(self):
        while not self._stopped.is_set():
            if not self._has_enough.is_set():
                self.probes.append(probe := Probe())
                self._tasks.append(self._threads.submit(self._send, probe))
            for _ in range(2):
                self._tasks.append(self._threads.submit(self._read_tables))
                time.sleep(0.5)

    def _send(self, probe):
        image = instance(SOPInstanceUID=probe.uid)
        keys = {"StudyInstanceUID": image.StudyInstanceUID}

        def store(association):
            return association.send_c_store(image).get("Status") == 0

        def report(association):
            status, _ = association.send_n_create(mpps_start(keys), MPPS, probe.uid)
            return status.get("Status") in (0, _DUPLICATE_MPPS)

        def find(association):
            query = dataset(QueryRetrieveLevel="STUDY", **keys)
            responses = association.send_c_find(query, FIND)
            return [status.get("Status") for status, _ in responses] == [0xFF00, 0]

        steps = [(store, "stored"), (report, None), (find, "found")]
        while steps and not self._stopped.is_set():
            # pynetdicom raises RuntimeError if the association has ended.
            with (
                suppress(RuntimeError),
                associated(self._hub, [CT, MPPS, FIND], AE_TITLE, timeout=_DEVICE_TIMEOUT) as link,
            ):
                while steps and link.is_established and steps[0][0](link):
                    if stage := steps.pop(0)[1]:
                        probe.reached[stage] = time.monotonic()
            time.sleep(0.5 if steps else 0)

    def _read_tables(self):
        waiting = {each.uid: each for each in list(self.probes) if not each.is_done}
        with (
            suppress(psycopg.OperationalError),
            psycopg.connect(self._database_url(), connect_timeout=2, autocommit=True) as db,
        ):
            for stage, query in _QUERIES.items():
                for (uid,) in db.execute(query, [list(waiting)]):
                    waiting[uid].reached.setdefault(stage, time.monotonic())
