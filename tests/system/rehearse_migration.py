"""This test migrates 2,000 studies from Orthanc, and kills both sides on the way."""

import json
import time

import pytest

from tests.support import peers
from tests.support.fetching import archive_of_studies, upload
from tests.support.processes import free_port, wait_until
from tests.support.servers import Orthanc

STUDIES = 2000


@pytest.mark.orthanc
def test_two_thousand_studies_survive_kills_of_both_sides(start_hub, tmp_path):
    images = archive_of_studies(STUDIES, busy_day=150, undated=30)
    port = free_port()
    with (
        Orthanc(
            tmp_path, {"DIMSEHUB": port}, LimitFindResults=100, SyncStorageArea=False
        ) as orthanc,
        peers.StorageScp("VIEWER") as viewer,
    ):
        upload(orthanc, images)
        source = {"ORTHANC": {"host": orthanc.host, "port": orthanc.port}}
        hub = start_hub(
            {
                "dicom": {"port": port},
                "peers": source | viewer.as_peer(),
                "routes": [{"to": ["VIEWER"]}],
                "jobs": {"longest_pause": 2},
            }
        )
        hub.port = port

        def run(*arguments):
            return {"id": json.loads(hub.cli(*arguments, "--parallel", "4", "--json").stdout)["id"]}

        def wait_for(pull, condition):
            def reached():
                (view,) = hub.storage.call("storage/pull", pull)
                assert view["state"] != "failed", view
                return condition(view) and view

            return wait_until(reached, timeout=3000, pause=0.5)

        started = time.monotonic()
        pull = run("pull", "ORTHANC", "--max-disk", "100")
        for victim, is_time in [
            (hub.storage, lambda view: view["studies"] > 500),
            (orthanc, lambda view: view["studies"] > 1200),
            (orthanc, lambda view: view["complete"] > 300),
            (hub.storage, lambda view: view["complete"] > 700),
            (orthanc, lambda view: view["complete"] > 1100),
            (hub.storage, lambda view: view["complete"] > 1500),
        ]:
            wait_for(pull, is_time)
            with victim.down():
                pass
        pulled = wait_for(pull, lambda view: view["state"] == "done")
        print(f"\n{pulled['summary']} {time.monotonic() - started:.0f} s.")

        comparison = run("compare", "ORTHANC", "--no-wait")
        compared = wait_for(comparison, lambda view: view["state"] == "done")

        assert (pulled["is_verified"], pulled["complete"]) == (True, STUDIES)
        assert (compared["is_verified"], compared["instances"]) == (True, len(images))
        in_hub = {each.SOPInstanceUID for each in peers.find(hub, "IMAGE", SOPInstanceUID="")}
        assert in_hub == {image.SOPInstanceUID for image in images}
        assert hub.storage.call("storage/jobs", {"queue": "VIEWER"}) == []
        assert hub.cli("verify").returncode == 0
