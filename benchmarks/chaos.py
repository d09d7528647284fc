"""`make chaos` injects faults into a busy cluster that also forwards, prints and burns discs."""

import argparse
import shutil
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

from benchmarks.clusters import say, servers, working_folder
from tests.support import fork_server
from tests.support.chaos import drain, inject_faults, plant_losses, retrying_load
from tests.support.disks import BlobDisk
from tests.support.faults import faults_of
from tests.support.hubs import EmbeddedHub
from tests.support.replicated_hub import Load, ReplicatedHub, device_peers

REPLICAS = {"gateway": 2, "storage": 2, "commitment": 2, "worklist": 2}
REPLICAS |= {"print": 1, "media": 1, "console": 1}
DEVICES = 20
_AUDIT_TIMEOUT = 3 * 3600


def run(folder: Path, options: argparse.Namespace) -> None:
    with ExitStack() as stack:
        disk = stack.enter_context(BlobDisk(folder, 500 + options.instances // 16))
        (folder / "pacs").mkdir()
        pacs = EmbeddedHub(folder / "pacs", {"dicom": {"ae_title": "PACS"}})
        pacs.address = f"PACS@{pacs.host}:{pacs.port}"
        peers = device_peers(f"LOAD{n + 1}" for n in range(DEVICES)) | device_peers(["C_ARM"])
        peers["PACS"] = {"host": pacs.host, "port": pacs.port, "commitment": True}
        settings = {
            "blobs": {"folder": str(disk.path / "blobs")},
            "peers": peers,
            "routes": [{"to": ["PACS", "DISC"], "calling": ["C_ARM"]}],
            "mpps": {"forward_to": ["PACS"]},
            "burners": {"DISC": {"folder": str(folder / "discs"), "quiet": 5, "previews": False}},
            "printers": {"DIMSEHUB": {"dpi": 100}},
        }
        (folder / "discs").mkdir()
        hub = ReplicatedHub(folder, *stack.enter_context(servers(folder)), REPLICAS, settings)
        pacs.configure({"peers": {hub.title: {"host": hub.host, "port": hub.port}}})
        stack.enter_context(pacs)
        stack.enter_context(hub)

        metrics_options = [
            part for e in hub.processes for part in ("--metrics", f"{e.url}/metrics")
        ]
        fleet = ["--devices", DEVICES, "--calling-ae", "LOAD#", "--rate", options.rate]
        fleet += [
            "--seed",
            options.seed,
            "--processes",
            2,
            *metrics_options[2 * REPLICAS["gateway"] :],
        ]
        fleet += ["--mix", "petsyngo=6,artis,duet,luminos,veradius"]
        c_arms = ["--devices", 3, "--calling-ae", "C_ARM", "--rate", 0.2, "--seed", options.seed]
        c_arms += ["--mix", "veradius,duet,artis", "--printer", hub.address, "--together"]
        fleet_load = stack.enter_context(retrying_load(hub, "fleet", *fleet))
        c_arm_load = stack.enter_context(retrying_load(hub, "c-arms", *c_arms))
        began = time.monotonic()
        injected = inject_faults(
            faults_of(hub, disk),
            fleet_load,
            number=options.faults,
            instances=options.instances,
            longest=options.longest,
            seed=options.seed,
            log=lambda line: say(f"{time.monotonic() - began:5.0f} s, {line}"),
        )
        say(f"\n{len(injected)} faults: {dict(sorted(Counter(injected).items()))}")
        for each in fleet_load, c_arm_load:
            each.end_arrivals()
        reports = [each.report(_AUDIT_TIMEOUT) for each in (fleet_load, c_arm_load)]
        for each in reports:
            tries = sum(error["times"] for error in each["errors"])
            say(f"{each['verdict']} {each['audit']['decoys']} decoys, {tries:,} failed attempts.")
        drain(hub)
        say("Every topic, outbox and queue has drained, with no failed job or dead letter.")
        try:
            assert all(each["passed"] for each in reports)
            _check_outputs(hub, pacs, c_arm_load, reports)
        finally:
            say(f"With two losses planted: {plant_losses(hub, fleet_load)}")


def _check_outputs(
    hub: ReplicatedHub, pacs: EmbeddedHub, c_arm_load: Load, reports: list[dict]
) -> None:
    """Check that every exam reached the PACS, and that no film or disc is missing."""
    forwarded = shutil.copytree(c_arm_load.folder, hub.folder / "forwarded")
    with Load(pacs, forwarded, again=True) as audit:
        report = audit.report(_AUDIT_TIMEOUT)
    say(f"At the PACS: {report['verdict']}")
    assert report["passed"]

    steps = pacs.worklist.call("worklist/steps", {"limit": 100_000})
    exams = sum(each["exams"]["completed"] for each in reports)
    assert Counter(each["status"] for each in steps) == {"COMPLETED": exams}
    films = len(list(hub.blobs.rglob("*.pdf")))
    discs = len(list(hub.folder.rglob("*.iso")))
    printed, burnt = reports[1]["steps"]["print"], reports[1]["exams"]["completed"]
    say(f"{exams:,} MPPS were forwarded.")
    say(f"There are {films} films for {printed} prints, and {discs} discs for {burnt} exams.")
    # A repeated print makes another film, and a delayed exam gets a second disc.
    assert films >= printed and discs >= burnt


def main() -> None:
    parser = argparse.ArgumentParser(prog="make chaos ARGS=...")
    parser.add_argument("--seed", type=int, default=1, help="the random seed for faults and exams")
    parser.add_argument("--faults", type=int, default=100, help="the minimum number of faults")
    parser.add_argument(
        "--instances", type=int, default=50_000, help="the minimum number of instances"
    )
    parser.add_argument("--rate", type=float, default=30, help="instances per second")
    parser.add_argument("--longest", type=float, default=20, help="the longest fault, in seconds")
    parser.add_argument(
        "--folder", type=Path, default=Path("/var/tmp"), help="where to put the data"
    )
    options = parser.parse_args()
    fork_server.outside_tests = True
    with working_folder(options.folder, "chaos") as folder:
        run(folder, options)


if __name__ == "__main__":
    main()
