"""This module injects faults during a load test, and then checks that nothing was lost."""

import json
import random
import shutil
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from dimsehub_emulator.load.commitment_listener import listen_for_reports
from tests.support.faults import RECOVERY_TIMEOUT, plan_rounds
from tests.support.processes import wait_until
from tests.support.replicated_hub import Load

_LONGEST_RUN = 6 * 3600


def retrying_load(hub, name, *options):
    """Return a load whose devices retry until they succeed. It runs until it is stopped."""
    defaults = [
        "--small",
        "--duration",
        _LONGEST_RUN,
        "--retry",
        2 * RECOVERY_TIMEOUT,
        "--wait",
        RECOVERY_TIMEOUT,
    ]
    return Load(hub, hub.folder / name, *defaults, "--decoys", 0.2, *options)


def inject_faults(faults, load, *, number, instances, longest, seed, log=lambda _: None):
    """Inject at least `number` faults, and return their names.

    The load must make progress between two rounds, so the faults are spread over `instances`
    instances. A fault lasts up to `longest` seconds.
    """
    rng, injected = random.Random(seed), []
    plan = plan_rounds(faults, number, rng)
    wait_until(load.instances, RECOVERY_TIMEOUT)
    with ThreadPoolExecutor() as threads:
        for done, simultaneous in enumerate(plan, 1):
            durations = [longest * rng.random() ** 2 for _ in simultaneous]
            log(f"{load.instances():>7,} instances: {' and '.join(e.name for e in simultaneous)}")
            list(threads.map(lambda fault, seconds: fault.inject(seconds), simultaneous, durations))
            injected += [each.name for each in simultaneous]
            target = max(instances * done / len(plan), load.instances() + 1)
            while (so_far := load.instances()) < target:
                wait_until(lambda: load.instances() > so_far, RECOVERY_TIMEOUT)
    return injected


def drain(hub):
    """Wait until all queued work has finished by itself, and check that none of it failed.

    The devices' ports stay open for late storage commitment reports.
    """
    ports = {peer["port"] for ae_title, peer in hub.settings["peers"].items() if ae_title != "PACS"}
    with ExitStack() as stack:
        for port in ports:
            listener = listen_for_reports(
                socket.create_server(("127.0.0.1", port)), None, lambda _: None
            )
            hub.network.run(listener.__aenter__())
            stack.callback(lambda each=listener: hub.network.run(each.__aexit__(None, None, None)))
        deadline = time.monotonic() + RECOVERY_TIMEOUT
        while pending := hub.pending_work():
            assert time.monotonic() < deadline, f"not drained: {pending}"
            time.sleep(1)
    assert not (failed := hub.failed_work()), failed
    assert not [
        each for progress in hub.storage.call("storage/verify") for each in progress["problems"]
    ]


def plant_losses(hub, load):
    """Remove a committed instance and an MPPS completion, and check that the audit finds both."""
    lines = (load.folder / "ledger.jsonl").read_text().splitlines()[-4:]
    exam = json.loads(lines[-1])
    lost = exam["commitments"][0]["committed"][0]
    request = {"level": "IMAGE", "keys": {"SOPInstanceUID": lost}}
    ((copy,),) = (page["instances"] for page in hub.storage.call("storage/locate", request))
    (hub.blobs / copy["blob_key"]).unlink()
    hub.sql("UPDATE steps SET status = 'IN PROGRESS' WHERE uid = %s", exam["step_uid"])

    folder = shutil.copytree(load.folder, hub.folder / "planted")
    (folder / "ledger.jsonl").write_text("\n".join(lines))
    with Load(hub, folder, "--wait", 0, "--processes", 1, again=True) as audit:
        report = audit.report(RECOVERY_TIMEOUT)
    found = {(each["fault"], each["uid"]) for each in report["audit"]["examples"]}
    planted = {("lost", lost), ("falsely committed", lost), ("step lost", exam["step_uid"])}
    assert found == planted, found
    return report["verdict"]
