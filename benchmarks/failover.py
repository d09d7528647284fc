"""This part of `make chaos` measures how soon work resumes after each single fault.

The cluster has three Kafka brokers, a PostgreSQL standby and MinIO, and the hub's default timeouts.
"""

import argparse
import random
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

from benchmarks.clusters import say
from dimsehub.settings.model import HttpSettings
from tests.support import probes
from tests.support.chaos import drain, plant_losses, retrying_load
from tests.support.faults import RECOVERY_TIMEOUT
from tests.support.hubs import EmbeddedHub
from tests.support.probes import STAGES, Prober
from tests.support.processes import Process, wait_until
from tests.support.production_servers import KafkaCluster, Minio, PostgresPair
from tests.support.replicated_hub import Load, ReplicatedHub, device_peers
from tests.support.servers import Redis

REPLICAS = {"gateway": 2, "storage": 2, "commitment": 2, "worklist": 2, "console": 1}
DEVICES = 6
TARGET = 20  # Work must resume within this many seconds.
_SHORTEST_FAULT = 6
_LONGEST_FAULT = 60  # A fault that stalls the work for this long is ended, so that the run goes on.


class SingleFault(NamedTuple):
    """A fault that lasts for a `with` block. If the victim has a spare, work must not wait."""

    name: str
    block: Callable[[], AbstractContextManager[object]]
    has_spare: bool = True


def single_faults(hub: ReplicatedHub, minio: Minio, rng: random.Random) -> list[SingleFault]:
    kafka, redis, pair = hub.servers.values()

    @contextmanager
    def broker_fault(block: Callable[[Process], AbstractContextManager[object]]) -> Iterator[None]:
        with block(rng.choice(kafka.brokers)):
            yield
        kafka.wait_until_in_sync()  # Otherwise the next fault would be a second one.

    @contextmanager
    def frozen_primary() -> Iterator[None]:
        with pair.primary.frozen():
            pair.promote()
            yield
        pair.rebuild_standby()

    faults = [
        SingleFault("kill primary", pair.failed_over),
        SingleFault("freeze primary", frozen_primary),
    ]
    for verb, block in ("kill", Process.down), ("freeze", Process.frozen):
        faults.append(SingleFault(f"{verb} broker", partial(broker_fault, block)))
        for name, replicas in hub.replicas.items():
            if len(replicas) > 1:
                faults.append(SingleFault(f"{verb} {name}", partial(block, rng.choice(replicas))))
        for name, server in ("Redis", redis), ("MinIO", minio):
            faults.append(SingleFault(f"{verb} {name}", partial(block, server), has_spare=False))
    return rng.sample(faults, len(faults))


def measure(fault: SingleFault, prober: Prober, seconds: float) -> dict[str, float]:
    """Cause a fault, undo it, and return the longest wait of a probe for each stage.

    A victim that has a spare stays away until work has resumed without it, and the waits count from
    the start of the fault. Any other returns after `seconds`, and the waits count from then.
    """
    since = time.monotonic()
    with fault.block():
        time.sleep(_SHORTEST_FAULT if fault.has_spare else seconds)
        if fault.has_spare:
            prober.wait_for_those_begun(_LONGEST_FAULT)
    if not fault.has_spare:
        since = time.monotonic()
    time.sleep(3)  # The victim's return can disturb the work too.
    until = time.monotonic()
    assert prober.wait_for_those_begun(), f"Work has not resumed after: {fault.name}"
    return prober.longest_waits(since, until)


def run(folder: Path, options: argparse.Namespace) -> None:
    with ExitStack() as stack:
        servers = [kind(folder) for kind in (KafkaCluster, PostgresPair, Minio, Redis)]
        servers[-1].options["start_new_session"] = True  # as the others have, to be frozen safely
        kafka, pair, minio, redis = map(stack.enter_context, servers)
        (folder / "pacs").mkdir()
        pacs = EmbeddedHub(folder / "pacs", {"dicom": {"ae_title": "PACS"}})
        pacs.address = f"PACS@{pacs.host}:{pacs.port}"
        peers = device_peers([probes.AE_TITLE, *(f"LOAD{n + 1}" for n in range(DEVICES))])
        peers["PACS"] = {"host": pacs.host, "port": pacs.port, "commitment": True}
        settings = {
            "kafka": {"replicas": 3, "partitions": 6},
            "blobs": {"s3": (bucket := minio.new_bucket())},
            "http": {"silence_timeout": HttpSettings().silence_timeout},
            "peers": peers,
            "routes": [{"to": ["PACS"]}],
            "mpps": {"forward_to": ["PACS"]},
        }
        hub = ReplicatedHub(folder, kafka, redis, pair, REPLICAS, settings, checks_health=True)
        pacs.configure({"peers": {hub.title: {"host": hub.host, "port": hub.port}}})
        stack.enter_context(pacs)
        stack.enter_context(hub)

        fleet = ["--devices", DEVICES, "--calling-ae", "LOAD#", "--processes", 1]
        fleet += ["--rate", options.rate or 3, "--seed", options.seed, "--together"]
        fleet += ["--mix", "artis,duet,luminos,veradius"]
        load = stack.enter_context(retrying_load(hub, "fleet", *fleet))
        wait_until(load.instances, RECOVERY_TIMEOUT)
        database = hub.settings["postgres"]["url"].rpartition("/")[2]
        with Prober(hub, lambda: f"postgresql://hub@{pair.primary.address}/{database}") as prober:
            waits = _measure_faults(hub, minio, prober, options)
            prober.finish()
        say(f"\nAll {len(prober.probes)} probes were committed by the PACS.")

        load.end_arrivals()
        report = load.report(2 * RECOVERY_TIMEOUT)
        say(f"{report['verdict']} {sum(e['times'] for e in report['errors'])} failed attempts.")
        drain(hub)
        say("Every topic, outbox and queue has drained, with no failed job or dead letter.")
        with Load(pacs, shutil.copytree(load.folder, folder / "forwarded"), again=True) as audit:
            forwarded = audit.report(RECOVERY_TIMEOUT)
        say(f"At the PACS: {forwarded['verdict']}")
        assert report["passed"] and forwarded["passed"]

        def delete_blob(key: str) -> None:
            minio.client.delete_object(Bucket=bucket["bucket"], Key=key)

        say(f"With two losses planted: {plant_losses(hub, load, delete_blob)}")
    slow = [name for name, seconds in waits.items() if seconds > TARGET]
    assert not slow, f"Work took more than {TARGET} s to resume after: {', '.join(slow)}"


def _measure_faults(
    hub: ReplicatedHub, minio: Minio, prober: Prober, options: argparse.Namespace
) -> dict[str, float]:
    """Print a table of the waits, and return the longest wait for each fault."""
    rng, longest = random.Random(options.seed), {}
    faults = single_faults(hub, minio, rng)
    if unknown := set(options.only) - {each.name for each in faults}:
        names = ", ".join(sorted(each.name for each in faults))
        raise SystemExit(f"There is no fault {min(unknown)!r}. The faults are: {names}.")
    faults = [each for each in faults if each.name in options.only or not options.only]
    time.sleep(3)
    prober.wait_for_those_begun()  # The first exams are slow, because code is still being loaded.
    say("\nThe longest wait of a probe, in seconds\n")
    say(f"| Fault | Began at | {' | '.join(STAGES)} |\n|---|---|{'---|' * len(STAGES)}")
    for fault in SingleFault("none", ExitStack), *faults:
        began = time.strftime("%H:%M:%S", time.gmtime())  # in UTC, as the logs are
        waits = measure(fault, prober, rng.uniform(_SHORTEST_FAULT, options.longest))
        say(f"| {fault.name} | {began} | {' | '.join(f'{waits[s]:.1f}' for s in STAGES)} |")
        longest[fault.name] = max(waits.values())
    return longest
