"""These tests check that a hub starts only on a blob store that has the files in its index."""

import shutil
import sqlite3
from contextlib import closing

import pytest

from dimsehub.platform.adapters.s3_blobs import S3Blobs
from dimsehub.platform.ports.blobs import write_blob
from dimsehub.settings import S3Settings
from tests.support import peers
from tests.support.instances import encoded, study
from tests.support.processes import is_listening, wait_until


def stopped_with(hub, images):
    peers.store_ok(hub, *images)
    assert len(peers.find(hub, "IMAGE")) == len(images)
    stop(hub)
    return hub


def stop(hub):
    for process in hub.processes:
        process.kill()


def use(hub, **blobs):
    hub.settings.pop("blobs", None)
    hub.configure({"blobs": blobs})


def refusal(hub):
    before = len(hub.storage.log)
    hub.storage.launch()
    assert hub.storage.popen.wait(60) == 2
    return " ".join(hub.storage.log[before:].split())


def retrieved(hub, images):
    _, got = peers.get(hub.start(), StudyInstanceUID=images[0].StudyInstanceUID)
    stop(hub)
    return [each.data for each in got]


def test_a_change_of_store_is_refused_until_all_files_have_moved(start_hub, mode, s3, tmp_path):
    images = study(3)
    hub, bucket = stopped_with(start_hub(mode=mode), images), s3.new_bucket()
    content = [encoded(each) for each in images]

    use(hub, s3=bucket)
    said = refusal(hub)
    assert bucket["bucket"] in said and str(hub.blobs) in said and "lacks 3 files" in said
    store = S3Blobs(S3Settings(**bucket))
    assert [*store.keys("")] == [], "a refused start must write nothing"

    last = hub.blob_files()[-1]
    for path in [each for each in hub.blobs.rglob("*") if each.is_file() and each != last]:
        write_blob(store, str(path.relative_to(hub.blobs)), path.read_bytes())
    assert f"lacks 1 file that the index names, such as {last.relative_to(hub.blobs)}" in refusal(
        hub
    )
    write_blob(store, str(last.relative_to(hub.blobs)), last.read_bytes())
    assert retrieved(hub, images) == content

    for other in {"s3": s3.new_bucket()}, {"folder": str(tmp_path / "empty")}:
        use(hub, **other)
        assert f"last ran with the S3 bucket {bucket['bucket']}" in refusal(hub)
    use(hub, folder=str(hub.blobs))
    assert retrieved(hub, images) == content


def test_a_disk_that_is_not_mounted_is_refused_and_a_known_loss_can_be_accepted(
    start_hub, tmp_path
):
    hub = stopped_with(start_hub(), images := study(3))
    hub.blob_files()[0].unlink()
    assert len(retrieved(hub, images)) == 2  # a loss in the same store stops no start

    moved = hub.blobs.rename(tmp_path / "moved")
    assert "lacks 3 files" in refusal(hub)
    use(hub, folder=str(moved))
    assert "`blobs.allow_missing`" in refusal(hub)
    use(hub, folder=str(moved), allow_missing=1)
    assert len(retrieved(hub, images)) == 2


@pytest.mark.parametrize("is_marked", [False, True])
def test_a_store_with_none_of_the_files_is_refused_with_or_without_its_marker(start_hub, is_marked):
    hub = stopped_with(start_hub(), study(12))
    if not is_marked:  # as the first release left it
        shutil.rmtree(hub.blobs / "store-id")
        with closing(sqlite3.connect(hub.data / "storage.db")) as db, db:
            assert db.execute("DELETE FROM storage_marks WHERE name = 'blob store'").rowcount
    shutil.rmtree(hub.blobs / "instances")

    assert "lacks 12 files" in refusal(hub)
    assert not is_listening(hub.port)


@pytest.mark.cluster
def test_a_gateway_stores_nothing_into_a_blob_store_that_storage_does_not_use(start_hub, tmp_path):
    hub = stopped_with(start_hub(mode="cluster"), study(1))
    use(hub, folder=str(shutil.copytree(hub.blobs, tmp_path / "new")))
    hub.start()
    peers.find(hub)

    for folder in hub.blobs, tmp_path / "empty":
        variables = {"DIMSEHUB_BLOBS__FOLDER": str(folder), "DIMSEHUB_DICOM__PORT": "0"}
        gateway = hub.replica("gateway", **variables)
        try:
            gateway.launch()
            wait_until(lambda: "not the one that the storage service uses" in gateway.log)  # noqa: B023
            assert not gateway.is_ready()
        finally:
            gateway.kill()
