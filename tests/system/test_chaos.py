"""This test is a short version of `make chaos`."""

import pytest

from tests.support.chaos import drain, inject_faults, plant_losses, retrying_load
from tests.support.disks import BlobDisk
from tests.support.faults import RECOVERY_TIMEOUT, faults_of
from tests.support.replicated_hub import ReplicatedHub, device_peers

REPLICAS = {"gateway": 2, "storage": 1, "commitment": 1, "worklist": 1}


@pytest.mark.exhaustive
@pytest.mark.timeout(600)
def test_each_fault_once_loses_nothing_and_a_planted_loss_is_caught(
    tmp_path, kafka, redis, postgres
):
    with BlobDisk(tmp_path, 100) as disk:
        settings = {"blobs": {"folder": str(disk.path / "blobs")}, "peers": device_peers(["LOAD"])}
        settings["jobs"] = {"lease": 3, "longest_pause": 1}
        hub = ReplicatedHub(tmp_path, kafka, redis, postgres, REPLICAS, settings)
        faults = faults_of(hub, disk)
        fleet = ["--devices", 3, "--mix", "veradius,duet", "--rate", 2, "--together"]
        with hub, retrying_load(hub, "fleet", *fleet, "--skip", "echo,worklist") as load:
            inject_faults(faults, load, number=len(faults), instances=0, longest=1, seed=1)
            load.end_arrivals()
            report = load.report(2 * RECOVERY_TIMEOUT)

            assert report["passed"], (report["verdict"], report["audit"]["examples"])
            assert report["audit"]["compared"] == report["instances"] > 0
            assert report["audit"]["steps"] == report["exams"]["completed"]
            assert report["errors"], "no device felt a fault"
            drain(hub)
            plant_losses(hub, load)
