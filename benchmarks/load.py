"""`make load` measures a cluster's scaling, memory growth, open associations and resource use."""

import argparse
import resource
import statistics
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import redis

from benchmarks.clusters import say, servers, working_folder
from tests.support.instances import instance
from tests.support.peers import RawAssociation
from tests.support.processes import wait_until
from tests.support.replicated_hub import Load, ReplicatedHub, device_peers

DEVICES, ASSOCIATIONS = 200, 1000
_OTHERS = {"commitment": 1, "worklist": 1, "console": 1}
_WORK = {"gateway": "dimsehub_received_bytes_total", "storage": "dimsehub_copies_indexed_total"}
_TIMEOUT = 3600
_MAX_GROWTH = 0.05
_SCANNER = """
extends = "petsyngo"
workflow = "worklist mpps-start acquire mpps-end storage commitment"
[[series]]
kind = "CT"
description = "Spiral"
count = {}
rows = 512
columns = 512
bits = 16
"""


@contextmanager
def cluster(folder: Path, replicas: int) -> Iterator[ReplicatedHub]:
    folder.mkdir()
    counts = {"gateway": replicas, "storage": replicas, **_OTHERS}
    settings = {"peers": device_peers(f"LOAD{n + 1}" for n in range(DEVICES))}
    with servers(folder) as found, ReplicatedHub(folder, *found, counts, settings) as hub:
        yield hub


def fleet(hub: ReplicatedHub, name: str, *options: object) -> Load:
    """Return a load of 200 devices, which also watches the metrics of the services."""
    workers = (each for name, some in hub.replicas.items() if name != "gateway" for each in some)
    metrics_options = [part for each in workers for part in ("--metrics", f"{each.url}/metrics")]
    defaults = ["--devices", DEVICES, "--calling-ae", "LOAD#", "--processes", 2, "--wait", "10m"]
    return Load(hub, hub.folder / name, *defaults, *metrics_options, *options)


def finish_without_errors(hub: ReplicatedHub, load: Load) -> dict:
    """Wait for the load and the hub's queues, check that nothing failed, and return the report."""
    report = load.report(_TIMEOUT)
    assert report["passed"] and not report["errors"], (report["verdict"], report["errors"])
    wait_until(lambda: not hub.pending_work(), _TIMEOUT)
    assert not hub.failed_work()
    return report


def scale(folder: Path, options: argparse.Namespace) -> None:
    """Run the same load on 1, 2 and 4 replicas, and check that they share the work."""
    say(f"\n{DEVICES} devices begin at once; then {options.rate:g} instances per second for 60 s\n")
    say("| Replicas | Instances | Busy | Rate | C-STORE ms: median, 99% | Gateways | Storage |")
    say("|---|---|---|---|---|---|---|")
    for replicas in 1, 2, 4:
        with cluster(folder / f"scale-{replicas}", replicas) as hub:
            with fleet(hub, "fleet", "--small", "--together", "--rate", options.rate) as load:
                report = finish_without_errors(hub, load)
            work = [[each.metric(m) for each in hub.replicas[name]] for name, m in _WORK.items()]
        shares = [[each / sum(amounts) for each in amounts] for amounts in work]
        store = report["latencies"]["storage C-STORE"]
        busy = max(each["busy_devices"] for each in report["timeline"])
        say(
            f"| {replicas} | {report['instances']:,} | {busy} | {report['instances_per_second']} "
            f"| {store['p50']:,.0f}, {store['p99']:,.0f} | "
            + " | ".join(", ".join(f"{share:.0%}" for share in each) for each in shares)
            + " |"
        )
        assert busy == DEVICES and min(map(min, shares)) > 0.5 / replicas


def soak(folder: Path, options: argparse.Namespace) -> None:
    """Check that no process's heap grows between the second and the last quarter of a long run.

    The first quarter is a warm-up. The libraries' pages are left out, because the kernel may
    reclaim them, which would hide a leak.
    """
    seconds = 60 * options.minutes
    with cluster(folder / "soak", 2) as hub:
        named = {f"{n} {i + 1}": e for n, some in hub.replicas.items() for i, e in enumerate(some)}
        samples: dict[str, list[float]] = {name: [] for name in named}
        with fleet(hub, "fleet", "--small", "--rate", options.rate, "--duration", seconds) as load:
            ends = time.monotonic() + seconds
            while time.monotonic() < ends and load.popen.poll() is None:
                for name, process in named.items():
                    samples[name].append(process.memory("RssAnon") / 1e6)
                time.sleep(5)
            say(f"\nMB of heap, the median of each quarter of {options.minutes:g} minutes\n")
            say("| Process | 1 | 2 | 3 | 4 | Growth from 2 to 4 |\n|---|---|---|---|---|---|")
            growths = []
            for name, sizes in samples.items():
                length = len(sizes) // 4
                quarters = [statistics.median(sizes[n * length :][:length]) for n in range(4)]
                growths.append(quarters[3] / quarters[1] - 1)
                say(f"| {name} | {' | '.join(f'{q:.1f}' for q in quarters)} | {growths[-1]:.1%} |")
            report = finish_without_errors(hub, load)
    say(f"\n{report['verdict']}")
    assert max(growths) < _MAX_GROWTH


def associations(folder: Path, _: argparse.Namespace) -> None:
    """Measure a gateway's memory with 1,000 open associations, each of which stores an image."""
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with cluster(folder / "associations", 1) as hub, ExitStack() as stack:
        idle = hub.gateway.memory("VmRSS")
        connections = [stack.enter_context(RawAssociation(hub)) for _ in range(ASSOCIATIONS)]
        held = hub.gateway.memory("VmRSS")
        with ThreadPoolExecutor(32) as threads:
            assert {
                *threads.map(lambda wire: wire.store(instance(side=512)).Status, connections)
            } == {0}
        assert hub.gateway.metric("dimsehub_associations_open") == ASSOCIATIONS
        most = hub.gateway.memory("VmHWM")
    say(
        f"\nOne gateway has {idle / 1e6:.0f} MB when idle, {held / 1e6:.0f} MB with "
        f"{ASSOCIATIONS:,} open associations, and at most {most / 1e6:.0f} MB while each stores."
    )
    assert most < 500e6


def cost(folder: Path, options: argparse.Namespace) -> None:
    """Measure the resources for one instance and for one exam.

    Exams of one slice and exams of many slices give two equations for those two unknowns.
    """
    many = 300
    with cluster(folder / "cost", 1) as hub:
        _measure_load(hub, "warm", 20, rate=20, seconds=15)
        before, began = _resource_use(hub), time.monotonic()
        time.sleep(30)
        idle = {
            k: (v - before[k]) / (time.monotonic() - began) for k, v in _resource_use(hub).items()
        }
        short, long = (
            {k: (v - idle[k] * seconds * k.endswith("ms")) / exams for k, v in spent.items()}
            for spent, exams, seconds in (
                _measure_load(hub, "short", 1, rate=2, seconds=120),
                _measure_load(hub, "long", many, rate=2 * options.rate, seconds=120),
            )
        )
    say("\n| Cost | Per instance | Per exam | Per idle second |\n|---|---|---|---|")
    for name in short:
        per_instance = (long[name] - short[name]) / (many - 1)
        at_rest = f"{idle[name]:.1f}" if name.endswith("ms") else ""
        say(f"| {name} | {per_instance:,.2f} | {short[name] - per_instance:,.0f} | {at_rest} |")


def _measure_load(
    hub: ReplicatedHub, name: str, slices: int, rate: float, seconds: float
) -> tuple[dict[str, float], int, float]:
    """Run exams of this size. Return the resources used, the number of exams and the seconds."""
    (profile := hub.folder / f"{name}.toml").write_text(_SCANNER.format(slices))
    options = ["--mix", profile, "--rate", rate, "--duration", seconds, "--audit", "none"]
    before, began = _resource_use(hub), time.monotonic()
    with Load(hub, hub.folder / name, "--calling-ae", "LOAD#", "--wait", "10m", *options) as load:
        exams = finish_without_errors(hub, load)["exams"]["completed"]
    spent = {name: value - before[name] for name, value in _resource_use(hub).items()}
    return spent, exams, time.monotonic() - began


def _resource_use(hub: ReplicatedHub) -> dict[str, float]:
    """Return the CPU time of each process so far, and the bytes in each store."""
    found = {
        f"{n}, ms": 1000 * each.cpu_seconds() for n, each in (hub.services | hub.servers).items()
    }
    tables = "SELECT sum(pg_total_relation_size(relid)) FROM pg_stat_user_tables"
    ((rows, journal),) = hub.sql(f"SELECT ({tables}), pg_current_wal_lsn() - '0/0'")
    topics = sum(each.stat().st_size for each in hub.folder.glob("kafka/*/*.log"))
    with redis.Redis.from_url(hub.servers["Redis"].url) as client:
        keys = sum(client.memory_usage(key) or 0 for key in client.scan_iter(count=1000))
    return found | {
        "tables and indexes, bytes": float(rows),
        "PostgreSQL's journal, bytes": float(journal),
        "topics, bytes": topics,
        "Redis, bytes": keys,
        "blobs, bytes": sum(each.stat().st_size for each in hub.blob_files()),
    }


PARTS = {each.__name__: each for each in (scale, soak, associations, cost)}


def main() -> None:
    parser = argparse.ArgumentParser(prog="make load ARGS=...")
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"parts to run (default: all): {', '.join(PARTS)}"
    )
    parser.add_argument("--rate", type=float, default=20, help="instances per second")
    parser.add_argument("--minutes", type=float, default=20, help="the length of the soak test")
    parser.add_argument(
        "--folder", type=Path, default=Path("/var/tmp"), help="a folder on the disk to measure"
    )
    options = parser.parse_args()
    if unknown := set(options.names) - set(PARTS):
        parser.error(f"There is no part {min(unknown)}. Use --help to list them.")
    with working_folder(options.folder, "load") as folder:
        for name in options.names or PARTS:
            PARTS[name](folder, options)


if __name__ == "__main__":
    main()
