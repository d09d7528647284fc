"""This module has a hub with an unreliable archive, for the tests of pulls and priors."""

import shutil
from datetime import datetime, timedelta

import pytest

from tests.support import workflow
from tests.support.custody.rig import Peer, StorageRig
from tests.support.fetching import FetchingRig
from tests.support.instances import study
from tests.support.query_archive import QueryArchive

JANE = {"PatientID": "7", "PatientName": "Doe^Jane", "PatientBirthDate": "19700101"}


def uids(*images):
    return {image.SOPInstanceUID for image in images}


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    template = tmp_path_factory.mktemp("template")
    StorageRig(template, {}).close()  # migrated once
    with QueryArchive("PACS") as archive, Peer("VIEWER") as viewer, Peer("WS") as workstation:
        yield template, archive, viewer, workstation


class Site:
    """A site is a hub with an archive, a viewer to which all is routed, and a workstation."""

    def __init__(self, folder, archive, viewer, workstation):
        self.archive, self.viewer, self.workstation = archive, viewer, workstation
        for peer in (archive, viewer, workstation):
            peer.reset()
        self.settings = {
            "peers": archive.as_peer(commitment=True) | viewer.as_peer() | workstation.as_peer(),
            "routes": [{"to": ["VIEWER"]}],
            "jobs": {"longest_pause": 0.05},
        }
        self.rig = FetchingRig(folder, self.settings)

    def set_rule(self, **rule):
        rule = {"source": "PACS", "to": ["WS"], "method": "get"} | rule
        self.rig.configure(self.settings | {"priors": [rule]})

    def order(self, hours_ahead=1, **values):
        (added,) = self.rig.call(
            "worklist/add", orders=[workflow.order(**JANE | start_in(hours_ahead) | values)]
        )
        return added.id

    def settle(self):
        self.rig.wait_until_idle(["PACS", "VIEWER", "WS"])

    def prefetches(self):
        found = self.rig.wait_for_prefetches()
        self.settle()
        return found

    def in_hub(self):
        return {each.uid for each in self.rig.visible()}

    def expire(self):
        """Run expiry twice. In between, the archive commits what it has."""
        for _ in range(2):
            self.rig.expire_priors()
            for request, asked in self.rig.commitment_requests("PACS"):
                kept = [uid for uid in asked if uid in self.archive.holds]
                self.rig.report_commitment(request, kept, {*asked} - {*kept})


def start_in(hours):
    start = datetime.now().astimezone() + timedelta(hours=hours)
    return {workflow.DATE: f"{start:%Y%m%d}", workflow.TIME: f"{start:%H%M%S}"}


def prior(count=1, date="20200101", **values):
    return study(count, side=2, **JANE | {"StudyDate": date} | values)


@pytest.fixture
def site(shared, tmp_path):
    template, *peers = shared
    site = Site(shutil.copytree(template, tmp_path / "data"), *peers)
    yield site
    site.rig.close()
