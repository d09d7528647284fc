"""These tests call `dimsehub emulate --listen` with DCMTK and pynetdicom."""

import json
from contextlib import ExitStack, contextmanager

import pydicom
import pytest
from pydicom import uid
from pynetdicom import pdu, sop_class

from tests.support import dcmtk, peers
from tests.support.commitment_peers import Modality
from tests.support.hubs import DIMSEHUB, dimsehub, environment
from tests.support.instances import dataset, encoded, instance, study, write
from tests.support.peers import BIG_ENDIAN, CT, EXPLICIT, IMPLICIT, RawAssociation
from tests.support.processes import Process, free_port

FIND = sop_class.StudyRootQueryRetrieveInformationModelFind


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
        listening(tmp_path, "artis", "ARTIS", "--to", pacs.address, "--caller", "*") as artis,
    ):
        dcmtk.storescu(artis, write(tmp_path / "in", study(2)))
        peers.store_ok(artis, *images, called="ARTIS")
        peers.store_ok(artis, instance(SOPInstanceUID=images[0].SOPInstanceUID), called="ARTIS")
        keys = {"PatientID": images[0].PatientID, "NumberOfStudyRelatedInstances": ""}
        (found,) = dcmtk.findscu(artis, "STUDY", **keys)
        wanted = dcmtk.keys("STUDY", StudyInstanceUID=images[0].StudyInstanceUID)
        dcmtk.run("movescu", "-S", *wanted, "-aem", "PACS", *dcmtk.to(artis))
        pacs.request_and_release(artis, [*images, absent], called="ARTIS")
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
def test_each_device_accepts_and_refuses_with_its_own_statuses(
    tmp_path, device, title, odd, statuses, wrong_title
):
    contexts = [(CT, [BIG_ENDIAN, IMPLICIT, EXPLICIT]), (uid.VLEndoscopicImageStorage, [EXPLICIT])]

    def store(made):
        with RawAssociation(receiver, contexts, called=title) as wire:
            assert list(wire.accepted) == [(CT, EXPLICIT)]
            status = wire.store(image, encoded(made)).Status
            assert isinstance(wire.release(), pdu.A_ABORT_RQ if status else pdu.A_RELEASE_RP)
        return status

    with listening(tmp_path, device, title, "--caller", "MODALITY") as receiver:
        image = instance()
        unfit = instance(SOPInstanceUID=image.SOPInstanceUID, **odd)
        found = [store(unfit), store(image), store(image)]
        with RawAssociation(receiver, called="OTHER") as stranger:
            assert stranger.rejection == (1, 1, wrong_title)

    assert found == [statuses[1], 0, statuses[0]] and receiver.status == 1
    checks = {f["check"] for step in receiver.report["steps"] for f in step["findings"]}
    assert checks - {"not-retrieving"} == {"refused", "called-title"}
    assert ("not-retrieving" in checks) == (device == "luminos")


def test_a_thirteenth_association_is_rejected(tmp_path):
    with listening(tmp_path, "petsyngo", "PETSYNGO") as receiver, ExitStack() as stack:
        wires = [
            stack.enter_context(RawAssociation(receiver, called="PETSYNGO")) for _ in range(13)
        ]

    assert [bool(each.accepted) for each in wires] == [True] * 12 + [False]
    assert wires[-1].rejection == (2, 3, 1)


def test_a_device_that_receives_nothing_says_so():
    result = dimsehub("emulate", "duet", "--listen")

    assert result.returncode == 2 and "receives no images" in result.stderr


def test_artis_refuses_queries_below_series_level_and_flags_unsupported_keys(tmp_path):
    def statuses(level, **keys):
        query = dataset(QueryRetrieveLevel=level, StudyInstanceUID=image.StudyInstanceUID, **keys)
        with peers.associated(artis, [FIND], "MODALITY", called="ARTIS") as association:
            return [status.Status for status, _ in association.send_c_find(query, FIND)]

    with listening(tmp_path, "artis", "ARTIS", "--caller", "MODALITY") as artis:
        with RawAssociation(artis, called="ARTIS") as wire:
            image = instance()
            assert wire.store(image, encoded(image)).Status == 0
        series = statuses("SERIES", SeriesInstanceUID="")
        other_key = statuses("SERIES", SeriesInstanceUID="", BodyPartExamined="KNEE")
        images = statuses("IMAGE", SeriesInstanceUID=image.SeriesInstanceUID, SOPInstanceUID="")

    assert (series, other_key, images) == ([0xFF00, 0], [0xFF01, 0], [0xA900])


def status_of(receiver, made):
    with RawAssociation(receiver, [(made.SOPClassUID, [EXPLICIT])], called=receiver.title) as wire:
        return wire.store(made, encoded(made)).Status


def test_petsyngo_refuses_an_image_without_rows_or_frames(tmp_path):
    made = [
        instance(Rows=None),
        instance(SOPClassUID=uid.EnhancedCTImageStorage),
        instance(SOPClassUID=uid.EnhancedCTImageStorage, NumberOfFrames=1),
        instance(SOPClassUID=uid.RawDataStorage, Rows=None),
    ]

    with listening(tmp_path, "petsyngo", "PETSYNGO") as receiver:
        assert [status_of(receiver, each) for each in made] == [0x0117, 0x0117, 0, 0]


def test_luminos_requires_known_callers_and_square_pixels_and_strips_private_data(tmp_path):
    image = instance(PixelAspectRatio=[2, 2], ReferencedImageSequence=[{}])
    image.private_block(0x0021, "SIEMENS_FLCOMPACT_VA01A_PROC", create=True).add_new(1, "LO", "own")
    for level in (image, image.ReferencedImageSequence[0]):
        level.private_block(0x0021, "STRANGER", create=True).add_new(1, "LO", "foreign")
    oblong = [instance(PixelAspectRatio=[4, 3]), instance(PixelSpacing=[0.5, 0.6])]

    with listening(tmp_path, "luminos", "FLC_STORE_SCU", "--caller", "MODALITY") as receiver:
        assert [status_of(receiver, each) for each in (image, *oblong)] == [0, 0xA900, 0xA900]
        with RawAssociation(receiver, calling="STRANGER", called=receiver.title) as stranger:
            assert stranger.rejection == (1, 1, 3)

    (kept,) = map(pydicom.dcmread, (tmp_path / "received").iterdir())
    private = [each.value for each in kept.iterall() if each.is_private]
    assert private == ["SIEMENS_FLCOMPACT_VA01A_PROC", "own"] and kept.PixelData == image.PixelData
    checks = {f["check"] for step in receiver.report["steps"] for f in step["findings"]}
    assert {"calling-title", "private-removed"} <= checks
