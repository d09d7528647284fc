"""Media through the command line, the API and AE titles, and burnt on xorriso's file drive."""

import io
import json
import shutil
import sqlite3
import subprocess
import zipfile
from contextlib import closing

import pydicom
import pytest
from pydicom import uid

from tests.support import dcmtk, peers
from tests.support.committing import states
from tests.support.hubs import DIMSEHUB, TOKEN, environment
from tests.support.instances import data_set_bytes, instance, study
from tests.support.media import (
    SECRET,
    errors_in,
    extracted,
    files_in,
    identified,
    made_by_dcmtk,
    planted_in,
    read_file_set,
    tool,
)
from tests.support.peers import Destination
from tests.support.processes import small_disk, wait_until
from tests.support.programs import need, on_path
from tests.support.servers import http, unique_name

AUTHORIZED = {"Authorization": f"Bearer {TOKEN}"}
# This runs the real xorriso, unless the file `fault` beside it names a fault to simulate.
XORRISO = """#!/bin/sh
fault=$(cat "$(dirname "$0")/fault" 2>/dev/null)
case "$fault $*" in
  small*-toc*) {xorriso} "$@" | sed 's/^Media space .*/Media space  : 100s/' ;;
  scratch*-check_media*) {xorriso} "$@" | tr D E ;;
  stall*cdrecord*) touch "$(dirname "$0")/stalled"; exec sleep 20 ;;
  break*cdrecord*) echo 'libburn : FATAL : SCSI error on write: Medium error' >&2; exit 5 ;;
  *) exec {xorriso} "$@" ;;
esac
"""


@pytest.fixture(scope="module")
def more_services():
    return ("media",)


@pytest.fixture(scope="module")
def workshop(tmp_path_factory):
    folder = tmp_path_factory.mktemp("workshop")
    (folder / "xorriso").write_text(XORRISO.format(xorriso=need(on_path("xorriso"), "xorriso")))
    (folder / "xorriso").chmod(0o755)
    return folder


@pytest.fixture(scope="module")
def hub_settings(workshop):
    media = {"xorriso": str(workshop / "xorriso"), "institution": "Zzyzx Clinic"}
    jobs = {"longest_pause": 0.2, "lease": 2}
    return {"media": media, "jobs": jobs, "deidentification": {"secret": SECRET}}


def stored(hub, *images):
    peers.keep(hub, *images)
    return images


def uids(images):
    return {each.SOPInstanceUID for each in images}


def burner(hub, **settings):
    hub.reconfigure({"burners": {(title := unique_name()): settings}})
    return title


def order(hub, image, **wish):
    return hub.media.call("media/export", {"studies": [image.StudyInstanceUID], **wish})[0]["id"]


def until(hub, medium, state, reason=""):
    def reached():
        (view,) = hub.media.call("media/explain", {"id": medium})
        assert view["state"] != "failed" or state == "failed", view
        return view["state"] == state and reason in view["reason"] and view

    return wait_until(reached, 30)


def refusal(hub, call, **question):
    response = http.post(f"{hub.media.url}/api/v1/media/{call}", json=question, headers=AUTHORIZED)
    assert response.status_code == 400
    return response.json()["error"]


def upload(hub, content, **question):
    headers = AUTHORIZED | {"Dimsehub-Question": json.dumps(question)}
    return http.post(f"{hub.media.url}/api/v1/media/import", content=content, headers=headers)


def test_a_study_is_exported_to_an_iso_image_and_added_to_a_usb_stick(hub, tmp_path):
    images, earlier = stored(hub, *study(3)), instance()
    stick, export = made_by_dcmtk(tmp_path / "stick", [earlier]), ["media", "export", "--study"]

    results = [
        hub.cli(*export, images[0].StudyInstanceUID, "--out", out)
        for out in (tmp_path / "new/a.ISO", stick)
    ]

    assert [(r.returncode, r.stderr, "3 instances" in r.stdout) for r in results] == [
        (0, "", True)
    ] * 2
    disc = extracted(tmp_path / "new/a.ISO", tmp_path / "disc")
    assert read_file_set(disc) == {each.SOPInstanceUID: each for each in images}
    assert read_file_set(stick).keys() == uids([earlier, *images])
    assert errors_in(disc / "DICOMDIR") == [] and not list(hub.blobs.glob("media/*"))


def test_a_deidentified_download_has_no_identifier_and_lists_what_it_lacks(hub, tmp_path):
    capture = identified(
        SOPClassUID=uid.SecondaryCaptureImageStorage, SOPInstanceUID="1.2.826.0.1.999.6"
    )
    image, _ = stored(hub, identified(), capture)

    view = until(hub, order(hub, image, deidentify="basic", pseudonym="CASE 7"), "ready")

    assert [each["sop_instance_uid"] for each in view["left_out"]] == [capture.SOPInstanceUID]
    url = f"{hub.media.url}/api/v1/media/download"
    as_zip, as_iso = (
        http.post(url, json={"id": view["id"], "form": f}, headers=AUTHORIZED)
        for f in ("zip", "iso")
    )
    assert planted_in(as_iso.content) == [] and len(as_iso.content) == int(
        as_iso.headers["Content-Length"]
    )
    zipfile.ZipFile(io.BytesIO(as_zip.content)).extractall(tmp_path)
    assert [each.PatientID for each in read_file_set(tmp_path).values()] == ["CASE 7"]
    assert planted_in(hub.log.encode(), ["Zzyzx", "7654321"]) == []
    hub.media.call("media/discard", {"id": view["id"]})
    assert "discarded" in refusal(hub, "download", id=view["id"])


def test_importing_a_disc_stores_its_instances_like_a_c_store(hub, tmp_path):
    images = study(4)
    disc = made_by_dcmtk(tmp_path / "disc", images)
    (disc / "IMAGES/IM3").write_bytes((disc / "IMAGES/IM3").read_bytes()[:-20])
    tool("xorriso", "-as", "mkisofs", "-o", tmp_path / "disc.iso", disc)

    result = hub.cli("media", "import", tmp_path / "disc.iso")

    assert result.returncode == 1 and "Imported 3 instances" in result.stdout
    assert "IMAGES/IM3" in result.stderr and "truncated" in result.stderr
    keys = dcmtk.keys("STUDY", StudyInstanceUID=images[0].StudyInstanceUID)
    (tmp_path / "back").mkdir()
    dcmtk.run("getscu", "-S", "+B", *keys, "-od", tmp_path / "back", *dcmtk.to(hub))
    assert sorted(map(data_set_bytes, (tmp_path / "back").iterdir())) == sorted(
        data_set_bytes(disc / f"IMAGES/IM{n}") for n in range(3)
    )


def test_sending_to_a_burners_ae_title_makes_one_disc_for_each_patient(hub, tmp_path):
    title = burner(hub, folder=str(tmp_path / "discs"), quiet=1)
    first, second = study(2), [instance()]
    stored(hub, instance(PatientID=first[0].PatientID))  # This goes to the hub's own AE title.

    for count, images in ((2, [first[0], *second, first[1]]), (3, second)):  # and a second copy
        peers.keep(hub, *images, called=title)
        wait_until(lambda: len(list(tmp_path.glob("discs/*.iso"))) == count)  # noqa: B023

    discs = [read_file_set(extracted(p, tmp_path / p.stem)) for p in tmp_path.glob("discs/*.iso")]
    assert sorted(map(sorted, discs)) == sorted(map(sorted, map(uids, (first, second, second))))


def test_a_study_resent_while_the_media_service_was_down_is_burnt(start_hub, tmp_path):
    """Storage drops the duplicate's blob before the media service has read it."""
    hub = start_hub(mode="embedded")
    (image,) = stored(hub, instance())
    title = burner(hub, folder=str(tmp_path), quiet=0.1)
    secret = hub.data / "deidentification-secret"
    peers.keep(hub, image, called=title)
    wait_until(lambda: list(tmp_path.glob("*.iso")) and len(hub.blob_files()) == 1)
    before = secret.read_text()

    with hub.media.down(), closing(sqlite3.connect(hub.data / "events.db")) as log, log:
        log.execute("DELETE FROM groups WHERE name = 'media.arrivals'")
        for path in hub.data.glob("media.db*"):
            path.unlink()

    wait_until(lambda: len(list(tmp_path.glob("*.iso"))) == 2)
    assert secret.read_text() == before and secret.stat().st_mode & 0o77 == 0


def test_discs_are_waited_for_burnt_in_order_and_survive_a_kill(hub, tmp_path):
    drive = tmp_path / "drive"
    title, other = burner(hub, drive=str(drive), capacity="3MB"), burner(hub, drive=str(drive))
    images, (later,) = stored(hub, *study(14, side=256)), stored(hub, instance())
    medium, behind = order(hub, images[0], to=title), order(hub, later, to=other)

    assert len(until(hub, medium, "waiting", "no disc")["volumes"]) == 2
    drive.write_bytes(b"holiday pictures")
    until(hub, medium, "waiting", "is not blank. Insert a blank disc for volume 1 of 2")
    assert drive.read_bytes() == b"holiday pictures"
    drive.write_bytes(b"")
    until(hub, medium, "waiting", "volume 2 of 2")
    with hub.media.down():
        drive.rename(tmp_path / "0.iso")
        drive.touch()
    assert until(hub, medium, "done")["written"] == 2
    drive.rename(tmp_path / "1.iso")
    drive.touch()
    until(hub, behind, "done")

    found = [
        read_file_set(extracted(p, tmp_path / f"{p.stem}.d"))
        for p in (tmp_path / "0.iso", tmp_path / "1.iso", drive)
    ]
    assert found[0].keys() ^ found[1].keys() == uids(images) and found[2].keys() == uids([later])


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
    assert states(embedded, wanted) == {}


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
    image = identified(SOPInstanceUID="1.2.826.0.1.999.7", StudyInstanceUID="1.2.826.0.1.999.8")
    marked = identified(
        BurnedInAnnotation="YES",
        StudyInstanceUID=image.StudyInstanceUID,
        SOPInstanceUID="1.2.826.0.1.999.9",
    )
    with Destination() as peer:
        research = {"host": peer.host, "port": peer.port, "deidentify": "basic"}
        embedded.reconfigure({"peers": {"RESEARCH": research}, "routes": [{"to": ["RESEARCH"]}]})
        stored(embedded, image, marked)
        wait_until(lambda: states(embedded, image).get("RESEARCH") == "sent")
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
    stored(embedded, identified(BurnedInAnnotation="YES", **uids))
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
