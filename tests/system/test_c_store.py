"""These tests cover the hub as a C-STORE SCP: files, refusals, duplicates and new versions."""

import copy
import struct
from concurrent.futures import ThreadPoolExecutor

import pydicom
import pytest
from pydicom import uid
from pydicom.encaps import encapsulate

from tests.support import peers
from tests.support.instances import data_set_bytes, encoded, instance, new_uid, study
from tests.support.peers import CT, EXPLICIT, RawAssociation
from tests.support.processes import wait_until


def blobs_of(hub, image):
    """Wait for the index, and return this instance's data sets in the blob store."""
    peers.find(hub, StudyInstanceUID="1.2")
    wanted = image.SOPInstanceUID.encode()
    return [data_set_bytes(path) for path in hub.blob_files() if wanted in path.read_bytes()[:600]]


def current(hub, image):
    _, (back,) = peers.get(hub, "IMAGE", SOPInstanceUID=image.SOPInstanceUID)
    return back.data


def changed(image, **values):
    other = copy.deepcopy(image)
    for keyword, value in values.items():
        setattr(other, keyword, value)
    return other


def test_a_blob_is_a_dicom_file_with_the_received_bytes_and_an_anonymous_name(hub):
    image, before = instance(), set(hub.blob_files())

    peers.store_ok(hub, image, calling="CT ROOM 1")

    (path,) = set(hub.blob_files()) - before
    assert data_set_bytes(path) == encoded(image)
    assert pydicom.dcmread(path).file_meta.SendingApplicationEntityTitle == "CT ROOM 1"
    assert image.PatientID not in str(path) and image.SOPInstanceUID not in str(path)


@pytest.mark.parametrize(
    ("values", "damage", "status", "comment"),
    [
        ({}, lambda data: data[:-10], 0xC000, "truncated in or after (7FE0,0010)"),
        ({"side": 1200}, lambda data: data[:-2], 0xC000, "truncated"),
        ({}, lambda data: b"This is no data set. " * 9, 0xC000, "no valid element"),
        ({"StudyInstanceUID": None}, None, 0xA900, "StudyInstanceUID is missing"),
        ({"SeriesInstanceUID": ""}, None, 0xA900, "SeriesInstanceUID is missing"),
        ({"SOPInstanceUID": None}, None, 0xA900, "SOPInstanceUID is missing"),
        ({"SOPClassUID": None}, None, 0xA900, "SOPClassUID is missing"),
        ({"SOPInstanceUID": "../../etc"}, None, 0xA900, "is not a UID"),
        ({"SOPInstanceUID": "2.25.77"}, lambda d: d.replace(b"25.77", b"25.78"), 0xA900, "differs"),
    ],
)
def test_an_invalid_data_set_is_refused_with_the_reason_and_the_association_continues(
    embedded, values, damage, status, comment
):
    bad, before = instance(**values), embedded.blob_files()

    with RawAssociation(embedded) as wire:
        answer = wire.store(bad, damage and damage(encoded(bad)))
        assert (answer.Status, embedded.blob_files()) == (status, before)
        assert comment in answer.ErrorComment
        assert ("OffendingElement" in answer) == (status == 0xA900)
        assert wire.store(instance()).Status == 0

    wait_until(lambda: not list((embedded.blobs / "incoming").iterdir()))


def test_a_sop_class_that_differs_from_its_presentation_context_is_refused(embedded):
    with RawAssociation(embedded) as wire:
        assert wire.store(instance(), AffectedSOPClassUID=uid.MRImageStorage).Status == 0x0122


def test_a_sequence_whose_items_are_broken_does_not_hide_the_instance(embedded):
    image = instance(ProcedureCodeSequence=[])
    empty = struct.pack("<HH2sHL", 8, 0x1032, b"SQ", 0, 0)
    items = struct.pack("<HHL10sHHL", 0xFFFE, 0xE000, 10, b"not valid.", 0xFFFE, 0xE0DD, 0)

    with RawAssociation(embedded) as wire:
        data = encoded(image).replace(empty, empty[:8] + b"\xff" * 4 + items)
        assert wire.store(image, data).Status == 0

    assert len(peers.find(embedded, PatientID=image.PatientID)) == 1


def test_an_object_with_no_patient_is_kept_and_makes_no_patient(hub):
    absent = dict.fromkeys(["PatientName", "PatientID", "StudyInstanceUID", "SeriesInstanceUID"])
    protocol = instance(SOPClassUID=uid.HangingProtocolStorage, PixelData=None, **absent)
    before = len(peers.find(hub, StudyInstanceUID=""))

    peers.store_ok(hub, protocol)

    offers = [(uid.HangingProtocolStorage, [EXPLICIT])]
    _, (back,) = peers.get(hub, "IMAGE", offers, SOPInstanceUID=protocol.SOPInstanceUID)
    assert back.data == encoded(protocol)
    assert len(peers.find(hub, StudyInstanceUID="")) == before


@pytest.mark.parametrize(
    "syntax", [uid.MPEG4HP41, uid.HTJ2KLossless, uid.DeflatedExplicitVRLittleEndian]
)
def test_video_and_similar_syntaxes_come_back_unchanged(embedded, syntax):
    image = instance(syntax, PixelData=encapsulate([b"an opaque stream"]))
    image["PixelData"].is_undefined_length = syntax.is_compressed
    peers.store_ok(embedded, image)

    _, (back,) = peers.get(
        embedded, offers=[(CT, [syntax])], StudyInstanceUID=image.StudyInstanceUID
    )

    assert back.data == encoded(image)


def test_identical_bytes_change_nothing_whoever_sends_them(hub):
    image = instance()

    peers.store_ok(hub, image, image)
    peers.store_ok(hub, image, calling="ANOTHER")

    assert blobs_of(hub, image) == [encoded(image)]
    (match,) = peers.find(hub, PatientID=image.PatientID, NumberOfStudyRelatedInstances="")
    assert match.NumberOfStudyRelatedInstances == 1


def test_one_instance_on_two_associations_at_once_leaves_one_whole_file(hub):
    image = instance(side=900)

    with ThreadPoolExecutor() as threads:
        statuses = list(threads.map(lambda _: peers.store(hub, image), range(4)))

    assert statuses == [[0]] * 4
    assert blobs_of(hub, image) == [encoded(image)]


def test_different_bytes_become_the_current_version_and_the_old_one_is_kept(hub):
    first = instance(PatientName="Wrong^Name", StudyDescription="Of someone else")
    corrected = changed(first, PatientName="Right^Name", StudyDescription="")

    peers.store_ok(hub, first, corrected)

    (match,) = peers.find(hub, PatientID=first.PatientID, PatientName="", StudyDescription="")
    assert (match.PatientName, match.StudyDescription) == ("Right^Name", "")
    assert current(hub, first) == encoded(corrected)
    assert blobs_of(hub, first) == [encoded(first), encoded(corrected)]

    peers.store_ok(hub, first)
    assert current(hub, first) == encoded(first)


def test_replacing_the_instances_of_a_conflict_leaves_nothing_empty_behind(hub):
    images = study(2)
    elsewhere = {"PatientID": new_uid()[-12:], "StudyInstanceUID": new_uid()}
    patient_root = peers.sop_class.PatientRootQueryRetrieveInformationModelFind

    def counts():
        ids = [images[0].PatientID, elsewhere["PatientID"]]
        keys = {"PatientID": ids, "NumberOfPatientRelatedInstances": ""}
        found = peers.find(hub, "PATIENT", model=patient_root, **keys)
        return {ids.index(m.PatientID): m.NumberOfPatientRelatedInstances for m in found}

    def replace():
        listed = hub.storage.call("storage/conflicts")
        (own,) = (c for c in listed if c["hidden"]["PatientID"] == elsewhere["PatientID"])
        hub.storage.call("storage/resolve-conflict", {"id": own["id"], "resolution": "replace"})

    peers.store_ok(hub, *images, changed(images[0], **elsewhere))
    assert counts() == {0: 2}
    replace()
    assert counts() == {0: 1, 1: 1}

    peers.store_ok(hub, changed(images[1], **elsewhere))
    replace()
    assert counts() == {1: 2}
    assert peers.find(hub, StudyInstanceUID=images[0].StudyInstanceUID) == []


def test_an_instance_that_lacks_a_value_does_not_clear_the_studys_value(hub):
    image, topogram = study(2)
    del topogram.AccessionNumber

    peers.store_ok(hub, image, topogram, changed(topogram, PatientName="Corrected"))

    (match,) = peers.find(hub, PatientID=image.PatientID, AccessionNumber="")
    assert match.AccessionNumber == image.AccessionNumber


def test_a_setting_makes_the_first_copy_win(start_hub):
    hub, first = start_hub({"storage": {"first_copy_wins": True}}), instance()
    second = changed(first, PatientName="Second")

    peers.store_ok(hub, first, second, second)

    assert current(hub, first) == encoded(first)
    assert peers.find(hub, PatientName="Second") == []
    assert blobs_of(hub, first) == [encoded(first), encoded(second)]
