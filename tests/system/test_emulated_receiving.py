"""`dimsehub emulate --listen`, called by DCMTK and pynetdicom."""

import json
from contextlib import ExitStack, contextmanager

import pydicom
import pytest
from pydicom import uid
from pynetdicom import pdu

from tests.support import dcmtk, peers
from tests.support.committing import Modality
from tests.support.hubs import DIMSEHUB, dimsehub, environment
from tests.support.instances import encoded, instance, study, write
from tests.support.peers import BIG_ENDIAN, CT, EXPLICIT, IMPLICIT, Wire
from tests.support.processes import Process, free_port


@contextmanager
def listening(folder, device, title, *options):
    port, log = free_port(), folder / "log"
    command = [DIMSEHUB, "emulate", device, "--listen", "--port", port, "--out", folder, *options]
    env = environment(XDG_DATA_HOME="/nonexistent")
    with Process(command, log, lambda: "Listening as" in log.read_text(), env=env) as process:
        process.title, process.host, process.port = title, "127.0.0.1", port
        yield process
        process.status = process.stop()
        process.report = json.loads((folder / "report.json").read_text())


def test_artis_stores_is_queried_moves_and_commits(tmp_path):
    images, absent = study(2), instance()

    with (
        Modality("PACS") as pacs,
        listening(tmp_path, "artis", "ARTIS", "--to", pacs.address) as artis,
    ):
        dcmtk.storescu(artis, write(tmp_path / "in", study(2)))
        peers.keep(artis, *images, called="ARTIS")
        peers.keep(artis, instance(SOPInstanceUID=images[0].SOPInstanceUID), called="ARTIS")
        keys = {"PatientID": images[0].PatientID, "NumberOfStudyRelatedInstances": ""}
        (found,) = dcmtk.findscu(artis, "STUDY", **keys)
        wanted = dcmtk.keys("STUDY", StudyInstanceUID=images[0].StudyInstanceUID)
        dcmtk.run("movescu", "-S", *wanted, "-aem", "PACS", *dcmtk.to(artis))
        pacs.ask_and_leave(artis, [*images, absent], called="ARTIS")
        report = pacs.report()

    assert found.NumberOfStudyRelatedInstances == 2
    assert pacs.uids() == report.committed == [each.SOPInstanceUID for each in images]
    assert (report.failed, report.proposed_roles) == (
        {absent.SOPInstanceUID: 0x0110},
        (False, True),
    )
    first = pydicom.dcmread(tmp_path / "received" / f"{images[0].SOPInstanceUID}.dcm")
    assert first == images[0] and artis.status == 0


@pytest.mark.parametrize(
    ("device", "title", "odd", "statuses", "wrong_title"),
    [
        ("petsyngo", "PETSYNGO", {"SeriesInstanceUID": None}, (0, 0x0117), 3),
        ("luminos", "FLC_STORE_SCU", {"PixelRepresentation": 1}, (0xC000, 0xA900), 3),
        ("veradius-workstation", "VF1", {"SOPClassUID": uid.MRImageStorage}, (0, 0xA900), 7),
    ],
)
def test_each_takes_and_refuses_with_its_own_statuses(
    tmp_path, device, title, odd, statuses, wrong_title
):
    contexts = [(CT, [BIG_ENDIAN, IMPLICIT, EXPLICIT]), (uid.VLEndoscopicImageStorage, [EXPLICIT])]

    def store(made):
        with Wire(receiver, contexts, called=title) as wire:
            assert list(wire.accepted) == [(CT, EXPLICIT)]
            status = wire.store(image, encoded(made)).Status
            assert isinstance(wire.release(), pdu.A_ABORT_RQ if status else pdu.A_RELEASE_RP)
        return status

    with listening(tmp_path, device, title) as receiver:
        image = instance()
        unfit = instance(SOPInstanceUID=image.SOPInstanceUID, **odd)
        found = [store(unfit), store(image), store(image)]
        with Wire(receiver, called="OTHER") as stranger:
            assert stranger.rejection == (1, 1, wrong_title)

    assert found == [statuses[1], 0, statuses[0]] and receiver.status == 1
    checks = {f["check"] for step in receiver.report["steps"] for f in step["findings"]}
    assert checks == {"refused", "called-title"}


def test_a_thirteenth_association_is_one_too_many(tmp_path):
    with listening(tmp_path, "petsyngo", "PETSYNGO") as receiver, ExitStack() as stack:
        wires = [stack.enter_context(Wire(receiver, called="PETSYNGO")) for _ in range(13)]

    assert [bool(each.accepted) for each in wires] == [True] * 12 + [False]
    assert wires[-1].rejection == (2, 3, 1)


def test_a_device_that_receives_nothing_says_so():
    result = dimsehub("emulate", "duet", "--listen")

    assert result.returncode == 2 and "receives no images" in result.stderr
