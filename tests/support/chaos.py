"""Faults during a load, and then the proof that they have cost nothing."""

import json
import random
import shutil
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from dimsehub_emulator.load.commitment_listener import listen_for_reports
from tests.support.faults import PATIENCE, rounds
from tests.support.loading import Load
from tests.support.processes import wait_until

_LONGEST_RUN = 6 * 3600


def stubborn_load(hub, name, *options):
    """Its devices try again until they succeed. It runs until it is told to end."""
    usual = ["--small", "--duration", _LONGEST_RUN, "--retry", 2 * PATIENCE, "--wait", PATIENCE]
    return Load(hub, hub.folder / name, *usual, "--decoys", 0.2, *options)


def inflict(faults, load, *, number, instances, longest, seed, tell=lambda _: None):
    """Between two rounds the load must get on, so that the faults are spread over it."""
    chance, happened = random.Random(seed), []
    plan = rounds(faults, number, chance)
    wait_until(load.instances, PATIENCE)
    with ThreadPoolExecutor() as threads:
        for done, together in enumerate(plan, 1):
            lengths = [longest * chance.random() ** 2 for _ in together]
            tell(f"{load.instances():>7,} instances: {' and '.join(e.name for e in together)}")
            list(threads.map(lambda fault, seconds: fault.happen(seconds), together, lengths))
            happened += [each.name for each in together]
            wanted = max(instances * done / len(plan), load.instances() + 1)
            while (so_far := load.instances()) < wanted:
                wait_until(lambda: load.instances() > so_far, PATIENCE)
    return happened


def drain(hub):
    """Nobody retries or replays anything. The devices stay switched on for late reports."""
    ports = {peer["port"] for title, peer in hub.settings["peers"].items() if title != "PACS"}
    with ExitStack() as stack:
        for port in ports:
            taking = listen_for_reports(
                socket.create_server(("127.0.0.1", port)), None, lambda _: None
            )
            hub.network.run(taking.__aenter__())
            stack.callback(lambda each=taking: hub.network.run(each.__aexit__(None, None, None)))
        deadline = time.monotonic() + PATIENCE
        while undone := hub.undone():
            assert time.monotonic() < deadline, f"not drained: {undone}"
            time.sleep(1)
    assert not (given_up := hub.given_up()), given_up
    assert not [each for step in hub.storage.call("storage/verify") for each in step["problems"]]


def plant_losses(hub, load):
    """Takes a committed instance and the end of a step from the hub. The audit must name both."""
    lines = (load.folder / "ledger.jsonl").read_text().splitlines()[-4:]
    exam = json.loads(lines[-1])
    lost = exam["commitments"][0]["committed"][0]
    question = {"level": "IMAGE", "keys": {"SOPInstanceUID": lost}}
    ((copy,),) = (page["instances"] for page in hub.storage.call("storage/locate", question))
    (hub.blobs / copy["blob_key"]).unlink()
    hub.sql("UPDATE steps SET status = 'IN PROGRESS' WHERE uid = %s", exam["step_uid"])

    folder = shutil.copytree(load.folder, hub.folder / "planted")
    (folder / "ledger.jsonl").write_text("\n".join(lines))
    with Load(hub, folder, "--wait", 0, "--processes", 1, again=True) as audit:
        report = audit.report(PATIENCE)
    found = {(each["fault"], each["uid"]) for each in report["audit"]["examples"]}
    planted = {("lost", lost), ("falsely committed", lost), ("step lost", exam["step_uid"])}
    assert found == planted, found
    return report["verdict"]
