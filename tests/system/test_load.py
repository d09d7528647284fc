"""These tests run `dimsehub load` against other archives. test_chaos.py runs it against the hub."""

import json
import time

import pytest
from pynetdicom import evt

from tests.support import peers
from tests.support.commitment_peers import Archive
from tests.support.hubs import dimsehub
from tests.support.instances import dataset
from tests.support.peers import EXPLICIT, IMPLICIT
from tests.support.processes import free_port
from tests.support.servers import Orthanc
from tests.support.workflow import MPPS

SCANNER = """
extends = "petsyngo"
workflow = "mpps-start acquire mpps-end storage commitment"
series = [{ kind = "CT", description = "Four", count = 4, rows = 16, columns = 16, bits = 16 }]
commitment.hold = 60
"""


class CarelessArchive(Archive):
    """This archive always reports success. Of four images it loses, alters and doubles one each."""

    def __init__(self):
        accepts = [(each, [IMPLICIT, EXPLICIT]) for each in (peers.FIND, peers.GET, MPPS)]
        super().__init__("<CARELESS>", accepts=accepts, answer=self._keep)
        self.ae.add_supported_context(peers.CT, [IMPLICIT], scu_role=True, scp_role=True)
        self.images, self.ended = [], set()

    def more_handlers(self):
        handlers = [(evt.EVT_N_CREATE, self._create), (evt.EVT_N_SET, self._set)]
        handlers += [(evt.EVT_C_FIND, self._find), (evt.EVT_C_GET, self._get)]
        return super().more_handlers() + handlers

    def uids_of(self, *numbers):
        return {each.SOPInstanceUID for each in self.images if each.InstanceNumber in numbers}

    def _keep(self, event):
        self.images.append(image := event.dataset)
        image.file_meta = event.file_meta
        if image.InstanceNumber == 2:
            image.PatientName = "Somebody^Else"
        return 0

    def _create(self, _):
        time.sleep(0.5)
        return 0, None

    def _set(self, event):
        was_ended = (uid := event.request.RequestedSOPInstanceUID) in self.ended
        self.ended.add(uid)
        return 0x0112 * was_ended, None

    def _find(self, event):
        yield 0xFF00, dataset(StudyInstanceUID=event.identifier.StudyInstanceUID)

    def _get(self, event):
        _, *kept = (
            e for e in self.images if e.StudyInstanceUID == event.identifier.StudyInstanceUID
        )
        yield len(kept) + 1
        yield from ((0xFF00, each) for each in (*kept, kept[1]))


def test_the_audit_reports_every_fault_of_a_slow_and_careless_archive(tmp_path):
    (profile := tmp_path / "<ct>.toml").write_text(SCANNER)
    options = ["--mix", profile, "--devices", 1, "--rate", 80, "--duration", 0.1, "--decoys", 1]

    with CarelessArchive() as archive:
        options += ["--to", archive.address, "--port", 0]
        loaded = dimsehub("load", *options, "--out", tmp_path, "--audit", "none")
        audited = dimsehub("load", *options, "--again", tmp_path, "--wait", 0, "--json")

    assert (loaded.returncode, audited.returncode) == (0, 1), loaded.stderr + audited.stderr
    report = json.loads(audited.stdout)
    # The second exam was due long before the first had ended, and its wait is counted.
    assert report["exams"]["completed"] == 2
    assert report["latencies"]["waiting for the device"]["max"] >= 400
    assert report["latencies"]["mpps N-CREATE"]["p50"] >= 495

    def named(fault):
        return {each["uid"] for each in report["audit"]["examples"] if each["fault"] == fault}

    assert [*map(named, ("lost", "altered", "doubled"))] == [*map(archive.uids_of, (1, 2, 3))]
    decoys = {each.ReferencedSOPSequence[-1].ReferencedSOPInstanceUID for each in archive.requests}
    assert named("falsely committed") == archive.uids_of(1, 2) | decoys
    assert named("step lost") == archive.ended
    assert "2 acknowledged instances lost; 2 instances altered" in audited.stderr
    page = (tmp_path / "report.html").read_text()
    assert "<polyline" in page and "PatientName differs." in page
    assert "&lt;CARELESS&gt;" in page and "<CARELESS>" not in page and "<ct>" not in page


@pytest.mark.orthanc
def test_orthanc_passes_a_load_from_two_processes(tmp_path):
    port = free_port()
    options = ["--devices", 2, "--mix", "luminos,veradius", "--rate", 8, "--duration", 1, "--small"]

    with Orthanc(tmp_path, {"LOAD": port}) as orthanc:
        options += ["--to", orthanc.address, "--port", port, "--processes", 2, "--decoys", 1]
        done = dimsehub("load", *options, "--out", tmp_path / "run", "--json")
        held = orthanc.get("/statistics").json()

    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout)
    assert "does not offer mpps" in done.stderr and "mpps" not in report["peers"]
    assert report["exams"]["completed"] == held["CountStudies"] == held["CountPatients"] == 2
    assert report["instances"] == report["audit"]["compared"] == held["CountInstances"]
    assert report["audit"]["decoys"] == report["audit"]["commitments"] == 3
