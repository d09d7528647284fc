"""These tests check that a full disk is reported, refuses stores first, and can be cleared."""

import shutil
from contextlib import ExitStack

import httpx
import psycopg
import pytest

from tests.support import peers, workflow
from tests.support.disks import BlobDisk, LoopDisk, fill
from tests.support.health import attention_for, failing_check, passes_the_kubernetes_probe
from tests.support.http_api import auth_header
from tests.support.hubs import TOKEN, ClusterHub, EmbeddedHub
from tests.support.instances import instance, study
from tests.support.processes import wait_until
from tests.support.servers import Postgres, http

OUT_OF_RESOURCES = 0xA700


@pytest.fixture
def disk(tmp_path):
    with BlobDisk(tmp_path, 64) as small:
        yield small


def embedded_on(disk, tmp_path, settings=None):
    (tmp_path / "data").symlink_to(tmp_path / "disk")
    return EmbeddedHub(tmp_path, settings, wrapper=disk.inside)


@pytest.fixture
def hub(mode, disk, tmp_path, start_hub):
    """Put all of an embedded hub, or the blobs of a cluster, on the small disk."""
    if mode == "cluster":
        yield start_hub({"blobs": {"folder": str(disk.path)}}, mode, ["console"])
    else:
        with embedded_on(disk, tmp_path) as embedded:
            yield embedded


def can_sign_in(hub):
    headers = {"Dimsehub-Page": "1", "Sec-Fetch-Site": "same-origin"} | auth_header(TOKEN)
    return http.post(f"{hub.console.url}/sign-in", headers=headers).status_code == 204


def restart_while_degraded(hub):
    def has_started(process):
        assert process.popen.poll() is None, process.log[-2000:]
        try:
            return passes_the_kubernetes_probe(process)
        except httpx.TransportError:
            return False

    for process in hub.processes:
        process.stop()
    for process in hub.processes:
        process.launch()
    wait_until(lambda: all(map(has_started, hub.processes)))


def delete(hub, image):
    hub.console.call("storage/delete-study", {"study": image.StudyInstanceUID, "force": True})


def test_stores_stop_at_the_reserve_and_resume_after_a_deletion(hub, disk):
    images = study(64, side=724)  # of 1 MiB each
    statuses = peers.store(hub, *images)
    kept = statuses.count(0)

    assert kept > 30 and statuses == [0] * kept + [OUT_OF_RESOURCES] * (64 - kept)
    assert shutil.disk_usage(disk.path).free > 1 << 20
    assert "is full" in failing_check(hub.gateway, "disk space")
    assert "studies delete" in attention_for(hub, "disk space")[0]
    assert all(map(passes_the_kubernetes_probe, hub.processes))
    assert len(peers.find(hub, "IMAGE")) == kept
    workflow.n_create(hub, workflow.mpps_start(workflow.order()))  # an MPPS may use the reserve

    delete(hub, images[0])
    wait_until(hub.gateway.is_ready)
    peers.store_ok(hub, images[-1])
    assert attention_for(hub, "disk space") == []


def test_an_operator_can_sign_in_restart_and_delete_after_another_program_fills_the_disk(hub, disk):
    peers.store_ok(hub, *(images := study(24, side=724)), other := instance())
    assert len(peers.find(hub)) == 2

    fill(disk.path)
    assert "is full" in failing_check(hub.gateway, "disk space")
    assert can_sign_in(hub)
    assert peers.store(hub, instance()) == [OUT_OF_RESOURCES]
    fill(disk.path)
    restart_while_degraded(hub)
    assert attention_for(hub, "disk space") and can_sign_in(hub)
    delete(hub, images[0])

    assert [each.PatientID for each in peers.find(hub, PatientID="")] == [other.PatientID]
    wait_until(hub.gateway.is_ready)
    peers.store_ok(hub, instance())


@pytest.mark.parametrize("store", ["folder", "s3"])
def test_a_full_index_disk_refuses_stores_though_the_blobs_have_room(
    disk, tmp_path, store, request
):
    elsewhere = str(tmp_path / "blobs")
    blobs = {store: request.getfixturevalue("s3").new_bucket() if store == "s3" else elsewhere}
    with embedded_on(disk, tmp_path, {"blobs": blobs}) as hub:
        peers.store_ok(hub, image := instance())
        reserve = (disk.path / "reserve").stat().st_size

        ballast = fill(disk.path)
        assert "the data directory is full" in failing_check(hub.gateway, "disk space")
        delete(hub, image)
        assert peers.store(hub, instance()) == [OUT_OF_RESOURCES]
        assert attention_for(hub, "disk space") and peers.find(hub) == []
        assert (disk.path / "reserve").stat().st_size < reserve

        ballast.unlink()
        wait_until(hub.gateway.is_ready)
        peers.store_ok(hub, instance())
        assert (disk.path / "reserve").stat().st_size == reserve


def test_a_full_disk_under_postgresql_is_reported_and_no_image_is_lost(tmp_path, kafka, redis):
    with ExitStack() as stack:
        disk, postgres = stack.enter_context(LoopDisk(64)), stack.enter_context(Postgres(tmp_path))
        hub = ClusterHub(tmp_path, kafka, redis, postgres, more_services=["console"])
        url = hub.settings["postgres"]["url"]
        # Only the tables are on the small disk. With its write-ahead log full, PostgreSQL stops.
        (space := disk.path / "tables").mkdir()
        shutil.chown(space, "nobody")
        with psycopg.connect(url, autocommit=True) as db:
            db.execute(f"CREATE TABLESPACE small LOCATION '{space}'")
            db.execute("ALTER ROLE hub SET default_tablespace = small")
        stack.enter_context(hub)

        ballast = fill(disk.path)
        peers.store_ok(hub, *study(3))
        assert "PostgreSQL is full" in failing_check(hub.storage, "tables")
        assert "PostgreSQL is full" in attention_for(hub, "tables")[0]
        assert all(map(passes_the_kubernetes_probe, hub.processes))

        ballast.unlink()
        wait_until(lambda: len(peers.find(hub, "IMAGE")) == 3)
        assert hub.storage.call("events/dead-letters") == []
