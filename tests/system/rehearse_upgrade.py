"""This test upgrades a busy cluster from the first release, which it takes from git."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import peers
from tests.support.chaos import drain, retrying_load
from tests.support.faults import RECOVERY_TIMEOUT
from tests.support.hubs import DIMSEHUB, EmbeddedHub, dimsehub
from tests.support.instances import instance
from tests.support.processes import wait_until
from tests.support.replicated_hub import Load, ReplicatedHub, device_peers

RELEASE = "144cecb"
REPLICAS = {"gateway": 2, "storage": 2, "commitment": 1, "worklist": 1}


@pytest.fixture(scope="module")
def old_packages(tmp_path_factory):
    """Return a PYTHONPATH with the release's packages. It needs no library that we do not have."""
    folder = tmp_path_factory.mktemp("release")
    command = ["git", "archive", RELEASE, "shared", "services", "tools"]
    archive = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True)
    assert archive.returncode == 0, f"This test needs a git clone with the commit {RELEASE}."
    subprocess.run(["tar", "--extract", "--directory", folder], input=archive.stdout, check=True)
    roots = [folder / "shared", *folder.glob("services/*"), *folder.glob("tools/*")]
    return os.pathsep.join(map(str, roots))


@pytest.fixture
def busy_old_cluster(old_packages, tmp_path, kafka, redis, postgres):
    """Yield a cluster of the old release, the PACS to which it forwards, and a running load."""
    (tmp_path / "pacs").mkdir()
    pacs = EmbeddedHub(tmp_path / "pacs", {"dicom": {"ae_title": "PACS"}})
    pacs.address = f"PACS@{pacs.host}:{pacs.port}"
    known = device_peers(["LOAD", "MODALITY"])
    known["PACS"] = {"host": pacs.host, "port": pacs.port, "commitment": True}
    settings = {"peers": known, "routes": [{"to": ["PACS"]}], "mpps": {"forward_to": ["PACS"]}}
    hub = ReplicatedHub(tmp_path, kafka, redis, postgres, REPLICAS, settings)
    del hub.settings["http"]["silence_timeout"]  # The old release does not know this setting.
    hub.configure({})
    pacs.configure({"peers": {hub.title: {"host": hub.host, "port": hub.port}}})
    for each in hub.processes:
        each.command[:1] = [sys.executable, "-P", "-c", "from dimsehub_cli.main import *; main()"]
        each.options["env"]["PYTHONPATH"] = old_packages
    fleet = ["--devices", 3, "--mix", "duet,veradius", "--rate", 1, "--together"]
    with pacs, hub, retrying_load(hub, "fleet", *fleet, "--skip", "worklist") as load:
        assert hub.sql("SELECT version_num FROM storage_schema") == [("0004",)]
        committed = "SELECT 1 FROM deliveries WHERE state = 'committed'"
        wait_until(lambda: hub.sql(committed), RECOVERY_TIMEOUT, pause=0.5)
        yield hub, pacs, load


def start_new_release(replica):
    replica.command[:4] = [str(DIMSEHUB)]
    del replica.options["env"]["PYTHONPATH"]
    replica.options["env"]["DIMSEHUB_HTTP__SILENCE_TIMEOUT"] = "120"
    replica.start()


def replace(replica):
    assert replica.stop() == 0, replica.log[-3000:]
    start_new_release(replica)


def wait_for_another_exam(load):
    before = load.instances()
    wait_until(lambda: load.instances() > before, RECOVERY_TIMEOUT)


def check_that_nothing_is_lost(hub, pacs, load):
    wait_for_another_exam(load)
    load.end_arrivals()
    report = load.report(2 * RECOVERY_TIMEOUT)
    assert report["passed"], (report["verdict"], report["audit"]["examples"])
    assert report["audit"]["compared"] == report["instances"] > 0
    drain(hub)
    assert hub.sql("SELECT DISTINCT state FROM custody") == [("committed",)]
    with Load(pacs, shutil.copytree(load.folder, hub.folder / "forwarded"), again=True) as audit:
        assert audit.report(RECOVERY_TIMEOUT)["passed"]
    print(report["verdict"], report["errors"])


def test_the_documented_upgrade_accepts_images_throughout_and_loses_nothing(busy_old_cluster):
    hub, pacs, load = busy_old_cluster
    gateways = hub.replicas["gateway"]
    forgotten = hub.replicas["storage"][1]  # It keeps running, as in a rolling update.
    with_tables = [each for each in hub.processes if each not in (*gateways, forgotten)]

    for each in with_tables:
        assert each.stop() == 0, each.log[-3000:]
    peers.store_ok(hub, image := instance())
    migration = dimsehub("migrate", "--config", hub.config)
    if "deadlock" in migration.stderr:  # with the forgotten replica
        migration = dimsehub("migrate", "--config", hub.config)
    assert migration.returncode == 0, migration.stderr
    for each in with_tables:
        start_new_release(each)
    wait_until(lambda: "PostgreSQL cannot be used" in forgotten.log, RECOVERY_TIMEOUT, pause=0.5)
    replace(forgotten)

    # The old gateways can query and retrieve from the new storage service.
    study = {"StudyInstanceUID": image.StudyInstanceUID}
    wait_until(lambda: peers.find_responses(hub, "STUDY", **study)[-1][0].Status == 0, 120)
    assert [each.uid for each in peers.get(hub, **study)[1]] == [image.SOPInstanceUID]
    for each in gateways:
        replace(each)
        wait_for_another_exam(load)
    check_that_nothing_is_lost(hub, pacs, load)
