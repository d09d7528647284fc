"""These tests send, find and retrieve instances with DCMTK, and expect the same bytes back."""

import pydicom
import pytest
from pydicom import uid

from tests.support import dcmtk, instances, peers
from tests.support.instances import data_set_bytes, syntax_of
from tests.support.processes import free_port

# getscu offers one context for each class, and this option puts a syntax first in it. Implicit VR
# has a test of its own, since +xi offers explicit VR in DCMTK 3.6.7.
GETSCU_OPTIONS = {
    uid.ExplicitVRLittleEndian: "+xe",
    uid.ExplicitVRBigEndian: "+xb",
    uid.DeflatedExplicitVRLittleEndian: "+xd",
    uid.JPEGBaseline8Bit: "+xy",
    uid.JPEGExtended12Bit: "+xx",
    uid.JPEGLosslessSV1: "+xs",
    uid.JPEGLSLossless: "+xt",
    uid.JPEGLSNearLossless: "+xu",
    uid.JPEG2000Lossless: "+xv",
    uid.JPEG2000: "+xw",
    uid.RLELossless: "+xr",
}


@pytest.fixture(scope="module", params=["embedded", "cluster", "cluster on S3"])
def hub(request, start_shared_hub):
    settings = {"peers": {"MOVESCU": {"host": "127.0.0.1", "port": free_port()}}}
    if "S3" in request.param:
        settings["blobs"] = {"s3": request.getfixturevalue("s3").new_bucket()}
    return start_shared_hub(settings, request.param.split()[0])


def storescu_reads(path):
    """Return whether storescu can send the file. It cannot find a UID whose VR is UN."""
    return b"\x08\x00\x18\x00UN" not in path.read_bytes()[:2000]


def rounds(paths):
    """Split the files into rounds without repeated UIDs, since many of pydicom's share one."""
    left = list(paths)
    while left:
        taken = {pydicom.dcmread(path).SOPInstanceUID: path for path in left}
        left = [path for path in left if path not in taken.values()]
        yield taken


@pytest.mark.parametrize("source", [instances.pydicom_instances, instances.vendor_instances])
def test_what_storescu_sends_is_found_and_comes_back_byte_for_byte(hub, source, tmp_path):
    for number, files in enumerate(rounds(filter(storescu_reads, source()))):
        folder = tmp_path / str(number)
        # storescu encodes a file anew as it sends it. A plain receiver shows what it sent.
        with dcmtk.StoreScp(folder / "sent") as witness:
            dcmtk.storescu(witness, files.values())
        sent = witness.files()
        assert sent.keys() == files.keys()

        dcmtk.storescu(hub, files.values())

        wanted = "\\".join(files)
        found = dcmtk.findscu(hub, "IMAGE", SOPInstanceUID=wanted, PatientName="", PatientID="")
        assert sorted(match.SOPInstanceUID for match in found) == sorted(files)
        for match in found:
            original = pydicom.dcmread(files[match.SOPInstanceUID])
            assert match.PatientID == original.get("PatientID", "")
            assert str(match.PatientName).rstrip("=") == str(
                original.get("PatientName", "")
            ).rstrip("=")
        assert_same(movescu(hub, wanted, folder / "moved"), sent)
        for syntax in {syntax_of(path) for path in sent.values()} & GETSCU_OPTIONS.keys():
            some = {k: p for k, p in sent.items() if syntax_of(p) == syntax and getscu_offers(p)}
            assert_same(getscu(hub, "\\".join(some), syntax, folder / f"got-{syntax}"), some)


@pytest.mark.parametrize("source", [instances.pydicom_instances, instances.vendor_instances])
def test_getscu_gets_implicit_vr_back_if_the_class_is_stored_in_no_other_syntax(
    source, start_hub, tmp_path
):
    hub = start_hub()
    paths = [path for path in source() if syntax_of(path) == uid.ImplicitVRLittleEndian]
    files = next(rounds(paths))
    with dcmtk.StoreScp(tmp_path / "sent") as witness:
        dcmtk.storescu(witness, files.values())
    dcmtk.storescu(hub, files.values())

    returned = getscu(hub, "\\".join(files), uid.ExplicitVRLittleEndian, tmp_path / "got")

    assert_same(returned, witness.files())


def test_the_files_own_bytes_come_back_when_they_are_sent_untouched(hub):
    for path in instances.pydicom_instances():
        original, syntax, data = pydicom.dcmread(path), syntax_of(path), data_set_bytes(path)
        offers = [(original.SOPClassUID, [syntax])]
        with peers.RawAssociation(hub, offers) as wire:
            assert wire.store(original, data).Status == 0, path.name

        _, (back,) = peers.get(hub, "IMAGE", offers, SOPInstanceUID=original.SOPInstanceUID)

        assert back.data == data + bytes(len(data) % 2), path.name


def movescu(hub, uids, folder):
    folder.mkdir()
    port = hub.settings["peers"]["MOVESCU"]["port"]
    # The receiver in movescu accepts no private class, so storescp is the destination.
    with dcmtk.StoreScp(folder / "in", port=port) as destination:
        dcmtk.run("movescu", "-S", *dcmtk.keys("IMAGE", SOPInstanceUID=uids), *dcmtk.to(hub))
    return destination.files()


def getscu_offers(path):
    """Return whether getscu proposes the SOP class. Its list is fixed."""
    sop_class = pydicom.dcmread(path).SOPClassUID
    return not sop_class.is_private and sop_class != uid.RadiopharmaceuticalRadiationDoseSRStorage


def getscu(hub, uids, syntax, folder):
    folder.mkdir()
    options = ["-S", "+B", GETSCU_OPTIONS[syntax], "-od", folder]
    dcmtk.run("getscu", *options, *dcmtk.keys("IMAGE", SOPInstanceUID=uids), *dcmtk.to(hub))
    return dcmtk.files_by_uid(folder)


def assert_same(returned, sent):
    assert returned.keys() == sent.keys()
    for key, path in sent.items():
        assert syntax_of(returned[key]) == syntax_of(path)
        assert data_set_bytes(returned[key]) == data_set_bytes(path), path.name
