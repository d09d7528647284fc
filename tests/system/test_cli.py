"""These tests run the client commands against Orthanc and DCMTK."""

import json
import shutil
import subprocess
import sys

import pydicom
import pytest
from pydicom import uid

from tests.support import dcmtk, instances, peers
from tests.support.hubs import dimsehub
from tests.support.instances import PYDICOM_FILES, data_set_bytes, instance, study
from tests.support.processes import free_port, wait_until
from tests.support.servers import Orthanc


@pytest.fixture(scope="module")
def orthanc(embedded, tmp_path_factory):
    with Orthanc(tmp_path_factory.mktemp("orthanc"), {"DIMSEHUB": embedded.port}) as server:
        embedded.reconfigure({"peers": {"ORTHANC": {"host": server.host, "port": server.port}}})
        yield server


def succeeds(result):
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_each_repeated_study_is_sent_moved_and_fetched(embedded, tmp_path):
    peers.store_ok(embedded, *(images := [instance(), instance()]))
    both = [word for each in images for word in ("--study", each.StudyInstanceUID)]
    uids = sorted(each.SOPInstanceUID for each in images)

    with peers.StorageScp("TWICE") as pacs:
        embedded.reconfigure({"peers": pacs.as_peer()})
        succeeds(embedded.cli("move", "DIMSEHUB", *both, "--to", "TWICE"))
        assert sorted(each.uid for each in pacs.received) == uids
        sent = embedded.cli("jobs", "send", "TWICE", "--study", "1.2.3", *both, "--json")
        wait_until(lambda: len(pacs.received) == 4)
    got = embedded.cli("get", "DIMSEHUB", "--study", "1.2.3", *both, "--out", tmp_path)

    assert sorted(each.uid for each in pacs.received[2:]) == uids
    assert len(json.loads(sent.stdout)) == 2 and "1.2.3 was not queued" in sent.stderr
    assert sorted(path.stem for path in tmp_path.glob("*.dcm")) == uids
    assert (sent.returncode, got.returncode) == (1, 1) and "1.2.3: Nothing matched" in got.stderr
    assert embedded.cli("jobs", "--peer", "A", "--peer", "B").returncode == 2


def test_echo_send_find_move_and_get(embedded, orthanc, tmp_path):
    images = study(3, PatientName="Müller^[red]", SpecificCharacterSet="ISO_IR 100")
    paths = instances.write(tmp_path / "in" / "deep", images)
    dcmtk.run("dcmcjpeg", paths[0], paths[0])
    (tmp_path / "in" / "notes.txt").write_text("not DICOM")
    study_uid = images[0].StudyInstanceUID

    assert "answered" in succeeds(embedded.cli("echo", "ORTHANC"))

    sent = embedded.cli("send", "ORTHANC", tmp_path / "in")
    assert "Stored 3 instances" in succeeds(sent) and "Skipped 1 file" in sent.stderr

    table = succeeds(embedded.cli("find", orthanc.address, "patientname=Mül*"))
    assert "Müller^[red]" in table and study_uid in table and "Found 1 study." in table
    listed = succeeds(
        embedded.cli("find", "ORTHANC", "--level=image", "--study", study_uid, "--json")
    )
    assert {m["SOPInstanceUID"] for m in json.loads(listed)} == {i.SOPInstanceUID for i in images}

    assert "3 instances to DIMSEHUB" in succeeds(
        embedded.cli("move", "ORTHANC", "--study", study_uid)
    )
    assert len(peers.find(embedded, "IMAGE", StudyInstanceUID=study_uid)) == 3

    for peer in ("ORTHANC", "DIMSEHUB"):
        succeeds(
            embedded.cli("get", peer, f"PatientID={images[0].PatientID}", "--out", tmp_path / peer)
        )
        got = [pydicom.dcmread(tmp_path / peer / f"{i.SOPInstanceUID}.dcm") for i in images]
        assert [each.PixelData for each in got[1:]] == [each.PixelData for each in images[1:]]
    assert got[0].file_meta.TransferSyntaxUID == uid.JPEGLosslessSV1


def test_find_stops_at_its_limit(embedded):
    peers.store_ok(embedded, *(instance() for _ in range(5)))

    assert len(json.loads(succeeds(embedded.cli("find", "DIMSEHUB", "--limit=2", "--json")))) == 2


def test_text_from_a_peer_cannot_control_the_terminal(embedded):
    peers.store_ok(
        embedded, image := instance(SpecificCharacterSet="ISO_IR 192", PatientName="A\x1b[2JB")
    )

    assert "A?[2JB" in succeeds(embedded.cli("find", "DIMSEHUB", f"PatientID={image.PatientID}"))


def test_send_gives_storescp_the_files_own_bytes_with_or_without_file_meta(tmp_path):
    names = ["rtstruct.dcm", "ExplVR_BigEndNoMeta.dcm", "image_dfl.dcm", "MR_small_RLE.dcm"]

    with dcmtk.StoreScp(tmp_path / "in") as receiver:
        succeeds(dimsehub("send", receiver.address, *(PYDICOM_FILES / name for name in names)))

    received = [data_set_bytes(path) for path in receiver.files().values()]
    for name in names:
        content = (PYDICOM_FILES / name).read_bytes()
        assert any(content.endswith((data, data[:-1])) for data in received), name


def test_send_names_each_file_that_fails_and_sends_the_rest(tmp_path):
    good, refused = instances.write(tmp_path, study(2))
    shutil.copy(PYDICOM_FILES / "MR_truncated.dcm", tmp_path / "cut.dcm")

    with peers.StorageScp(answer=lambda e: 0xA700 * (e.dataset.InstanceNumber - 1)) as receiver:
        result = dimsehub("send", receiver.address, tmp_path)

    assert (result.returncode, "Stored 1 instance" in result.stdout) == (1, True)
    assert f"{refused}: status A700 (out of resources)" in result.stderr
    assert "cut.dcm: The data set is truncated" in result.stderr
    assert "2 files could not be stored" in result.stderr and str(good) not in result.stderr


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["echo", "X@127.0.0.1:{closed}"], 1, "the connection failed"),
        (["echo", "WRONG@127.0.0.1:{port}"], 1, "does not recognize the called AE title 'WRONG'"),
        (["echo", "X@{http}"], 1, "Check that this is a DICOM port"),
        (["echo", "VEIWER"], 2, "Did you mean VIEWER?"),
        (["echo", "X@host"], 2, "AE@host:port"),
        (["send", "DIMSEHUB", "nowhere.dcm"], 2, "no file or directory nowhere.dcm"),
        (["find", "DIMSEHUB", "PatientNmae=X"], 2, "Did you mean PatientName?"),
        (["find", "DIMSEHUB", "StudyDate=2026-01-02"], 2, "StudyDate must be YYYYMMDD"),
        (["move", "DIMSEHUB", "PatientName=X"], 2, "--study UID"),
        (["move", "DIMSEHUB", "--study=1.2", "--to=NOBODY"], 1, "the destination is unknown"),
        (["move", "DIMSEHUB", "--study=1.2", "--to=VIEWER"], 1, "Nothing matched"),
        (["verify", "--data", "/nonexistent"], 2, "holds no hub"),
        (["associations", "--data", "/nonexistent"], 1, "No hub is running"),
        (["up", "--config", "nowhere.toml"], 2, "nowhere.toml"),
        (["jobs", "--data", "/other", "pause", "VIEWER"], 2, "Put the options after `pause`"),
        (["jobs", "send", "NOBODY", "--study=1.2"], 2, "Set host and port under [peers.NOBODY]"),
        (["jobs", "explain", "nope"], 2, "There is no job nope"),
        (["events", "replay"], 2, "--all"),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, list) else "",
)
def test_failures_are_explained_in_plain_words(embedded, arguments, code, message):
    values = {"closed": free_port(), "port": embedded.port, "http": embedded.gateway.url[7:]}

    result = embedded.cli(*(each.format(**values) for each in arguments))

    assert (result.returncode, message in result.stderr) == (code, True), result.stderr
    assert "Traceback" not in result.stderr


def test_a_hub_that_accepts_only_known_peers_explains_how_to_allow_its_commands(
    start_hub, tmp_path
):
    hub = start_hub({"dicom": {"allow_unknown_callers": False}})
    instances.write(tmp_path, [instance()])

    refused = hub.cli("send", "DIMSEHUB", tmp_path)
    hub.reconfigure({"peers": {"DIMSEHUB": {"addresses": ["127.0.0.1"]}}})

    assert 'add [peers."DIMSEHUB"] with addresses = ["127.0.0.1"]' in refused.stderr
    assert "Stored 1 instance" in succeeds(hub.cli("send", "DIMSEHUB", tmp_path))


def test_help_loads_no_service():
    check = "import sys, dimsehub_cli.main; print(*sys.modules)"

    loaded = subprocess.run([sys.executable, "-c", check], capture_output=True, text=True).stdout

    assert "typer" in loaded.split()
    assert not {"pydantic", "pydicom", "rich", "sqlalchemy", "dimsehub_gateway"} & set(
        loaded.split()
    )
