"""These tests export, import and burn media in both modes, by command, API and AE title."""

import io
import sqlite3
import zipfile
from contextlib import closing

import pytest
from pydicom import uid

from tests.support import dcmtk, media_hub, peers
from tests.support.instances import data_set_bytes, instance, study
from tests.support.media import (
    dciodvfy_errors,
    extracted,
    image_with_identifiers,
    made_by_dcmtk,
    planted_in,
    read_file_set,
    tool,
)
from tests.support.media_hub import AUTHORIZED, burner, order, refusal, stored, uids, until
from tests.support.processes import wait_until
from tests.support.servers import http

# These fixtures are shared with related test modules.
workshop = media_hub.workshop
hub_settings = media_hub.hub_settings


@pytest.fixture(scope="module")
def more_services():
    return ("media",)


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
    assert dciodvfy_errors(disc / "DICOMDIR") == [] and not list(hub.blobs.glob("media/*"))


def test_a_deidentified_download_has_no_identifier_and_lists_what_it_lacks(hub, tmp_path):
    capture = image_with_identifiers(
        SOPClassUID=uid.SecondaryCaptureImageStorage, SOPInstanceUID="1.2.826.0.1.999.6"
    )
    image, _ = stored(hub, image_with_identifiers(), capture)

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
        peers.store_ok(hub, *images, called=title)
        wait_until(lambda: len(list(tmp_path.glob("discs/*.iso"))) == count)  # noqa: B023

    discs = [read_file_set(extracted(p, tmp_path / p.stem)) for p in tmp_path.glob("discs/*.iso")]
    assert sorted(map(sorted, discs)) == sorted(map(sorted, map(uids, (first, second, second))))


def test_a_study_resent_while_the_media_service_was_down_is_burnt(start_hub, tmp_path):
    """Storage drops the duplicate's blob before the media service has read it."""
    hub = start_hub(mode="embedded")
    (image,) = stored(hub, instance())
    title = burner(hub, folder=str(tmp_path), quiet=0.1)
    secret = hub.data / "deidentification-secret"
    peers.store_ok(hub, image, called=title)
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
