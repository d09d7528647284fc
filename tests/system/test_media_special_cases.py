"""These tests cover failed burns, several volumes, imports and de-identified copies.

None of them depends on the adapters, so they share one embedded hub.
"""

import json
import shutil
import subprocess

import pydicom
import pytest

from tests.support import dcmtk, media_hub, peers
from tests.support.commitment_peers import delivery_states
from tests.support.hubs import DIMSEHUB, environment
from tests.support.instances import instance, study
from tests.support.media import (
    extracted,
    files_in,
    image_with_identifiers,
    made_by_dcmtk,
    planted_in,
    read_file_set,
    tool,
)
from tests.support.media_hub import AUTHORIZED, burner, order, refusal, stored, uids, until
from tests.support.peers import StorageScp
from tests.support.processes import small_disk, wait_until
from tests.support.servers import http

# These fixtures are shared with related test modules.
workshop = media_hub.workshop
hub_settings = media_hub.hub_settings


def upload(hub, content, **question):
    headers = AUTHORIZED | {"Dimsehub-Question": json.dumps(question)}
    return http.post(f"{hub.media.url}/api/v1/media/import", content=content, headers=headers)


@pytest.fixture
def fault(workshop):
    yield workshop / "fault"
    (workshop / "fault").unlink(missing_ok=True)


@pytest.mark.parametrize(
    ("kind", "reason"),
    [
        ("small", "has room for only 0.2 MB"),
        ("break", "Medium error"),
        ("scratch", "read back differs"),
    ],
)
def test_a_bad_disc_leaves_the_job_waiting_for_a_good_one(embedded, fault, kind, reason, tmp_path):
    (drive := tmp_path / "drive").touch()
    fault.write_text(kind)
    (image,) = stored(embedded, instance())

    medium = order(embedded, image, to=burner(embedded, drive=str(drive)))

    assert until(embedded, medium, "waiting", reason)["written"] == 0
    fault.unlink()
    if kind == "scratch":
        until(embedded, medium, "waiting", "not blank")
        drive.write_bytes(b"")
    assert until(embedded, medium, "done")["reason"] == ""
    assert read_file_set(extracted(drive, tmp_path / "disc")).keys() == uids([image])


def test_a_burn_is_cancelled_retried_listed_and_saved_as_a_file(embedded, fault, tmp_path):
    (drive := tmp_path / "drive").touch()
    fault.write_text("stall")
    (image,) = stored(embedded, instance(PatientName="[red]Doe^Jo"))
    export = ["--patient", image.PatientID, "--to", burner(embedded, drive=str(drive))]
    queued = embedded.cli("media", "export", *export, "--no-wait", "--json")
    medium = json.loads(queued.stdout)["id"]
    wait_until(fault.with_name("stalled").exists)

    assert "cancelled" in embedded.cli("media", "cancel", medium).stdout
    fault.unlink()
    embedded.media.call("media/retry", {"id": medium})

    until(embedded, medium, "done")
    assert "[red]Doe, Jo" in embedded.cli("media").stdout
    assert embedded.cli("media", "save", medium, "--out", tmp_path / "label.png").returncode == 0
    assert (tmp_path / "label.png").read_bytes() == files_in(extracted(drive, tmp_path / "d"))[
        "LABEL.PNG"
    ]
    assert "is done" in refusal(embedded, "cancel", id=medium)


def test_a_route_fills_a_usb_stick_once_it_is_plugged_in(embedded, tmp_path):
    title = burner(embedded, folder=str(tmp_path / "stick"), form="stick", quiet=0.1)
    embedded.reconfigure({"routes": [{"to": [title], "when": {"Modality": "PX"}}]})

    wanted, _ = stored(embedded, instance(Modality="PX"), instance())

    (view,) = (each for each in embedded.media.call("media/list") if each["to"] == title)
    until(embedded, view["id"], "waiting", "Plug in the USB stick")
    (tmp_path / "stick").mkdir()
    until(embedded, view["id"], "done")
    assert read_file_set(tmp_path / "stick").keys() == uids([wanted])
    assert delivery_states(embedded, wanted) == {}


def test_volumes_are_announced_beforehand_and_numbered(embedded, tmp_path):
    images = stored(embedded, *study(14, side=256))
    export = ["media", "export", "--series", images[0].SeriesInstanceUID, "--capacity", "3 MB"]

    told = json.loads(embedded.cli(*export, "--dry-run", "--json").stdout)["volumes"]
    assert embedded.cli(*export, "--out", tmp_path / "d.iso").returncode == 0

    sizes = [(tmp_path / f"d-{number}.iso").stat().st_size for number in (1, 2)]
    assert all(
        0.5 < real / each["size_on_disc"] <= 1 for real, each in zip(sizes, told, strict=True)
    )


def test_a_full_stick_is_left_as_it_was(embedded, tmp_path):
    (image,) = stored(embedded, instance(side=512))
    command = [*small_disk(tmp_path, "300k"), DIMSEHUB, "media", "export", "--data", embedded.data]
    command += ["--study", image.StudyInstanceUID, "--out", tmp_path]

    result = subprocess.run(command, capture_output=True, text=True, env=environment())

    assert result.returncode == 1 and "0.3 MB free" in result.stderr


def test_a_damaged_instance_fails_the_export_and_leaves_no_image(embedded, tmp_path):
    images = stored(embedded, *study(4, side=512))
    content = embedded.blob_files()[-1].read_bytes()
    embedded.blob_files()[-1].write_bytes(content[:-4] + b"flip")

    result = embedded.cli(
        "media", "export", "--study", images[0].StudyInstanceUID, "--out", tmp_path / "a.iso"
    )

    assert result.returncode == 1 and "fails its checksum" in result.stderr
    assert list(tmp_path.iterdir()) == []


def test_an_export_with_nothing_left_fails_and_leaves_no_job_to_attend_to(embedded, tmp_path):
    (image,) = stored(embedded, instance(BurnedInAnnotation="YES"))
    export = ["--study", image.StudyInstanceUID, "--out", tmp_path / "a", "--deidentify", "HIGH"]

    result = embedded.cli("media", "export", *export)

    assert result.returncode == 1 and f"{image.SOPInstanceUID}: Left out" in result.stderr
    assert embedded.media.call("media/jobs", {"states": ["failed"]}) == []
    assert list(tmp_path.iterdir()) == []


def test_invalid_media_requests_are_refused_with_a_remedy(embedded):
    one, two = stored(embedded, *(instance(PatientID="TWICE", IssuerOfPatientID=i) for i in "AB"))
    both = [one.StudyInstanceUID, two.StudyInstanceUID]

    assert "no study 1.2.3" in refusal(embedded, "export", studies=["1.2.3", *both])
    assert "no patient" in refusal(embedded, "export", patients=["TWI*"])
    assert "2 patients share" in refusal(embedded, "export", patients=["TWICE"])
    stored(embedded, instance(StudyInstanceUID=two.StudyInstanceUID))
    assert "2 patients share" in refusal(embedded, "export", studies=both)
    both = [one.StudyInstanceUID, stored(embedded, instance())[0].StudyInstanceUID]
    assert "one pseudonym" in refusal(
        embedded, "export", studies=both, deidentify="high", pseudonym="X"
    )
    assert "not a burner" in refusal(embedded, "export", studies=both, to="NOWHERE")
    assert "STD-GEN-DVD-JPEG" in refusal(embedded, "export", studies=both, profile="floppy")
    (view,) = embedded.media.call("media/export", {"patients": ["TWICE"], "issuer": "B"})
    assert until(embedded, view["id"], "ready")["volumes"][0]["instances"] == 1


def test_a_chosen_study_is_imported_under_the_local_id(embedded, tmp_path):
    outside = {"IssuerOfPatientID": "THEIRS", "SpecificCharacterSet": "ISO_IR 100"}
    wanted, other = instance(InstitutionName="Hôpital", **outside), instance()
    disc, local = made_by_dcmtk(tmp_path / "disc", [wanted, other]), ["--patient-id", "患者1"]

    listed = json.loads(embedded.cli("media", "list", disc, "--json").stdout)
    refused = embedded.cli("media", "import", disc, *local)
    embedded.cli("media", "import", disc / "DICOMDIR", *local, "--study", wanted.StudyInstanceUID)

    assert [each["PatientID"] for each in listed] == [wanted.PatientID, other.PatientID]
    assert refused.returncode == 2 and "2 patients" in refused.stderr
    assert peers.find(embedded, PatientID=other.PatientID) == []
    found = pydicom.dcmread(embedded.blob_files()[-1])
    (change,) = found.OriginalAttributesSequence
    (old,) = change.ModifiedAttributesSequence
    assert (found.PatientID, found.get("IssuerOfPatientID")) == ("患者1", None)
    assert (old.PatientID, old.IssuerOfPatientID) == (wanted.PatientID, "THEIRS")
    assert (change.SourceOfPreviousValues, change.ReasonForTheAttributeModification) == (
        "Hôpital",
        "COERCE",
    )
    assert found.PixelData == wanted.PixelData


def test_the_api_imports_a_zip_file(embedded, tmp_path):
    disc = made_by_dcmtk(tmp_path / "disc", images := study(2))
    (disc / "IMAGES/IM1").unlink()
    shutil.make_archive(tmp_path / "a", "zip", disc)

    response = upload(embedded, (tmp_path / "a.zip").read_bytes())

    answers = map(json.loads, response.text.splitlines())
    assert {a["file"]: a["sop_instance_uid"] for a in answers} == {
        "IMAGES/IM0": images[0].SOPInstanceUID,
        "IMAGES/IM1": None,
    }
    assert len(peers.find(embedded, PatientID=images[0].PatientID)) == 1
    assert upload(embedded, b"a letter").status_code == 400


def test_a_peer_gets_deidentified_copies_by_route_and_by_move(embedded, tmp_path):
    image = image_with_identifiers(
        SOPInstanceUID="1.2.826.0.1.999.7", StudyInstanceUID="1.2.826.0.1.999.8"
    )
    marked = image_with_identifiers(
        BurnedInAnnotation="YES",
        StudyInstanceUID=image.StudyInstanceUID,
        SOPInstanceUID="1.2.826.0.1.999.9",
    )
    with StorageScp() as peer:
        research = {"host": peer.host, "port": peer.port, "deidentify": "basic"}
        embedded.reconfigure({"peers": {"RESEARCH": research}, "routes": [{"to": ["RESEARCH"]}]})
        stored(embedded, image, marked)
        wait_until(lambda: delivery_states(embedded, image).get("RESEARCH") == "sent")
        embedded.reconfigure({"routes": []})
        keys = dcmtk.keys("STUDY", StudyInstanceUID=image.StudyInstanceUID)
        dcmtk.run("movescu", "-S", *keys, "-aem", "RESEARCH", *dcmtk.to(embedded), check=False)

    (view,) = embedded.storage.call("storage/study", {"study": image.StudyInstanceUID})
    assert view["peers"]["RESEARCH"]["counts"] == {"sent": 1, "withheld": 1}
    routed, moved = peer.received
    assert (routed.uid, routed.data) == (moved.uid, moved.data)
    assert routed.uid.encode() in routed.data and planted_in(routed.data) == []


@pytest.mark.parametrize("profile", ["CD", "BD"])
def test_an_existing_image_is_added_to_or_replaced_only_when_asked(embedded, tmp_path, profile):
    first, second = stored(embedded, instance(), instance())
    disc = tmp_path / "disc.iso"

    def export(image, *options):
        wanted = ["--patient", image.PatientID, "--profile", profile, "--out", disc]
        return embedded.cli("media", "export", *wanted, *options)

    def on_it(name):
        return read_file_set(extracted(disc, tmp_path / name)).keys()

    assert export(first).returncode == 0 and "replaces the file" in export(first).stdout
    before, refused = disc.read_bytes(), export(second)
    assert refused.returncode == 2 and disc.read_bytes() == before
    assert "another patient's" in (said := " ".join(refused.stderr.split())) and "--append" in said
    assert export(second, "--append").returncode == 0 and on_it("both") == uids([first, second])
    assert (b"*UDF Metadata Partition" in disc.read_bytes()) == (profile == "BD")
    assert export(second, "--replace").returncode == 0 and on_it("one") == uids([second])
    assert {each.name for each in tmp_path.iterdir()} == {"disc.iso", "both", "one"}


def test_a_session_is_appended_to_the_same_patients_cd_only(embedded, tmp_path):
    (drive := tmp_path / "drive").write_bytes(b"holiday pictures")
    title = burner(embedded, drive=str(drive), append="patient")
    first, stranger = instance(), instance()
    later = instance(PatientID=first.PatientID, PatientName=first.PatientName)
    stored(embedded, first)

    until(embedded, medium := order(embedded, first, to=title), "waiting", "is not blank")
    drive.write_bytes(b"")
    until(embedded, medium, "done")
    once, _ = drive.read_bytes(), stored(embedded, later, stranger)
    until(embedded, order(embedded, later, to=title), "done")
    twice = drive.read_bytes()
    until(
        embedded,
        medium := order(embedded, stranger, to=title),
        "waiting",
        "belongs to another patient",
    )
    embedded.media.call("media/cancel", {"id": medium})

    assert read_file_set(extracted(drive, tmp_path / "x")).keys() == uids([first, later])
    assert drive.read_bytes() == twice and twice[1 << 16 : len(once) - 400_000] in once
    assert twice.count(b"\x0bDICOMDIR.;1") > once.count(b"\x0bDICOMDIR.;1")
    listed = embedded.cli("media", "list", drive, "--json").stdout
    assert first.StudyInstanceUID in listed and later.StudyInstanceUID in listed


def test_a_deidentified_peer_learns_nothing_from_queries_or_failures(embedded):
    uids = {"SOPInstanceUID": "1.2.826.0.1.999.10", "StudyInstanceUID": "1.2.826.0.1.999.11"}
    stored(embedded, image_with_identifiers(BurnedInAnnotation="YES", **uids))
    embedded.reconfigure({"peers": {"CURIOUS": {"deidentify": "basic"}}})
    to, study = ["-aet", "CURIOUS", *dcmtk.to(embedded)], uids["StudyInstanceUID"]

    for model, keys in [
        ("-S", dcmtk.keys("STUDY", PatientName="Z*")),
        ("-W", ["-k", "PatientName"]),
    ]:
        said = tool("findscu", "-d", model, *keys, *to, check=False)
        assert "0x0124" in said and "de-identified" in said and "Zzyzx" not in said
    said = tool(
        "getscu",
        "-ll",
        "trace",
        "-S",
        *dcmtk.keys("STUDY", StudyInstanceUID=study),
        *to,
        check=False,
    )
    assert "0xa702" in said and uids["SOPInstanceUID"] not in said
