"""`make load`: replicas under 200 devices, a soak, open associations, and an instance's cost."""

import argparse
import resource
import statistics
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import redis

from benchmarks.clusters import say, servers, workplace
from tests.support.instances import instance
from tests.support.loading import Load, ReplicatedHub, device_peers
from tests.support.peers import Wire
from tests.support.processes import wait_until

DEVICES, ASSOCIATIONS = 200, 1000
_OTHERS = {"commitment": 1, "worklist": 1, "console": 1}
_WORK = {"gateway": "dimsehub_received_bytes_total", "storage": "dimsehub_copies_indexed_total"}
_PATIENCE = 3600
_MOST_GROWTH = 0.05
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
    workers = (each for name, some in hub.replicas.items() if name != "gateway" for each in some)
    watched = [part for each in workers for part in ("--metrics", f"{each.url}/metrics")]
    usual = ["--devices", DEVICES, "--calling-ae", "LOAD#", "--processes", 2, "--wait", "10m"]
    return Load(hub, hub.folder / name, *usual, *watched, *options)


def faultless(hub: ReplicatedHub, load: Load) -> dict:
    report = load.report(_PATIENCE)
    assert report["passed"] and not report["errors"], (report["verdict"], report["errors"])
    wait_until(lambda: not hub.undone(), _PATIENCE)
    assert not hub.given_up()
    return report


def scale(folder: Path, options: argparse.Namespace) -> None:
    say(f"\n{DEVICES} devices begin at once; then {options.rate:g} instances a second for 60 s\n")
    say("| Replicas | Instances | Busy | A second | C-STORE ms: median, 99% | Gateways | Storage |")
    say("|---|---|---|---|---|---|---|")
    for replicas in 1, 2, 4:
        with cluster(folder / f"scale-{replicas}", replicas) as hub:
            with fleet(hub, "fleet", "--small", "--together", "--rate", options.rate) as load:
                report = faultless(hub, load)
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
    """The first quarter warms up. The second is held against the last.

    The libraries' pages are left out: the kernel may take them back, which would hide a leak.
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
            report = faultless(hub, load)
    say(f"\n{report['verdict']}")
    assert max(growths) < _MOST_GROWTH


def associations(folder: Path, _: argparse.Namespace) -> None:
    """Each stores an image while all are open."""
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with cluster(folder / "associations", 1) as hub, ExitStack() as stack:
        idle = hub.gateway.memory("VmRSS")
        wires = [stack.enter_context(Wire(hub)) for _ in range(ASSOCIATIONS)]
        held = hub.gateway.memory("VmRSS")
        with ThreadPoolExecutor(32) as threads:
            assert {*threads.map(lambda wire: wire.store(instance(side=512)).Status, wires)} == {0}
        assert hub.gateway.metric("dimsehub_associations_open") == ASSOCIATIONS
        most = hub.gateway.memory("VmHWM")
    say(
        f"\nOne gateway has {idle / 1e6:.0f} MB when idle, {held / 1e6:.0f} MB with "
        f"{ASSOCIATIONS:,} open associations, and at most {most / 1e6:.0f} MB while each stores."
    )
    assert most < 500e6


def cost(folder: Path, options: argparse.Namespace) -> None:
    """Exams of one slice and of many give two equations, for an exam and for an instance."""
    many = 300
    with cluster(folder / "cost", 1) as hub:
        _spent(hub, "warm", 20, rate=20, seconds=15)
        before, began = _meters(hub), time.monotonic()
        time.sleep(30)
        idle = {k: (v - before[k]) / (time.monotonic() - began) for k, v in _meters(hub).items()}
        short, long = (
            {k: (v - idle[k] * seconds * k.endswith("ms")) / exams for k, v in spent.items()}
            for spent, exams, seconds in (
                _spent(hub, "short", 1, rate=2, seconds=120),
                _spent(hub, "long", many, rate=2 * options.rate, seconds=120),
            )
        )
    say("\n| Cost | An instance | An exam, besides | An idle second |\n|---|---|---|---|")
    for name in short:
        instance_ = (long[name] - short[name]) / (many - 1)
        at_rest = f"{idle[name]:.1f}" if name.endswith("ms") else ""
        say(f"| {name} | {instance_:,.2f} | {short[name] - instance_:,.0f} | {at_rest} |")


def _spent(
    hub: ReplicatedHub, name: str, slices: int, rate: float, seconds: float
) -> tuple[dict[str, float], int, float]:
    (profile := hub.folder / f"{name}.toml").write_text(_SCANNER.format(slices))
    options = ["--mix", profile, "--rate", rate, "--duration", seconds, "--audit", "none"]
    before, began = _meters(hub), time.monotonic()
    with Load(hub, hub.folder / name, "--calling-ae", "LOAD#", "--wait", "10m", *options) as load:
        exams = faultless(hub, load)["exams"]["completed"]
    spent = {name: value - before[name] for name, value in _meters(hub).items()}
    return spent, exams, time.monotonic() - began


def _meters(hub: ReplicatedHub) -> dict[str, float]:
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
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(PARTS)}")
    parser.add_argument("--rate", type=float, default=20, help="instances a second")
    parser.add_argument("--minutes", type=float, default=20, help="of the soak")
    parser.add_argument("--folder", type=Path, default=Path("/var/tmp"), help="on the disk to test")
    options = parser.parse_args()
    if unknown := set(options.names) - set(PARTS):
        parser.error(f"there is no part {min(unknown)}")
    with workplace(options.folder, "load") as folder:
        for name in options.names or PARTS:
            PARTS[name](folder, options)


if __name__ == "__main__":
    main()
