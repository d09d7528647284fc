"""This test backs up a busy cluster and restores it, by the steps in docs/guides/cluster.md."""

import shutil
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import pytest

from tests.support import peers, programs, workflow
from tests.support.hubs import ClusterHub
from tests.support.instances import encoded, instance
from tests.support.peers import StorageScp
from tests.support.processes import wait_until
from tests.support.production_servers import Minio
from tests.support.servers import unique_name


def postgres_tool(name, *arguments):
    subprocess.run([programs.postgres_folder() / name, *arguments], check=True)


@contextmanager
def arriving_images(hub):
    """Keep storing images, and yield the growing list of those that were acknowledged."""
    acknowledged, stopped = [], threading.Event()

    def send():
        while not stopped.wait(0.2):
            peers.store_ok(hub, image := instance())
            acknowledged.append(image)

    with ThreadPoolExecutor(1) as thread:
        sender = thread.submit(send)
        try:
            yield acknowledged
        finally:
            stopped.set()
        sender.result()


def wait_for_more(images):
    wanted = len(images) + 10
    wait_until(lambda: len(images) >= wanted)


@pytest.fixture(params=["folder", "MinIO"])
def blob_stores(request, tmp_path):
    """Yield the `[blobs]` settings of a store and of its backup, and a function that copies it."""
    if request.param == "folder":
        folders = tmp_path / "blobs", tmp_path / "copy"

        def copy_folder():
            with suppress(shutil.Error):  # Drafts and attachments disappear during the copy.
                shutil.copytree(*folders)

        yield *({"folder": str(each)} for each in folders), copy_folder
        return
    with Minio(tmp_path) as minio:
        buckets, client = (minio.new_bucket(), minio.new_bucket()), minio.client
        source, target = (each["bucket"] for each in buckets)

        def copy_bucket():
            for page in client.get_paginator("list_objects_v2").paginate(Bucket=source):
                for key in (each["Key"] for each in page["Contents"]):
                    with suppress(client.exceptions.NoSuchKey):
                        client.copy_object(Bucket=target, Key=key, CopySource=f"{source}/{key}")

        yield *({"s3": each} for each in buckets), copy_bucket


def test_a_restored_cluster_has_and_forwards_all_that_it_had_acknowledged(
    blob_stores, tmp_path, kafka, redis, postgres
):
    blobs, copied_blobs, copy_blobs = blob_stores
    pacs, dump = StorageScp("PACS"), tmp_path / "dimsehub.dump"
    settings = {"blobs": blobs, "peers": pacs.as_peer(), "routes": [{"to": ["PACS"]}]}
    settings["jobs"] = {"longest_pause": 1}
    hub = ClusterHub(tmp_path, kafka, redis, postgres, settings, ["worklist", "console"])

    with hub, arriving_images(hub) as images:  # The PACS is unavailable, so the images are queued.
        (order,) = workflow.place_orders(hub, workflow.order())
        mpps = workflow.n_create(hub, workflow.mpps_start(order))
        wait_until(lambda: workflow.order_states(hub) == ["started"])
        wait_for_more(images)
        peers.find(hub, StudyInstanceUID=images[0].StudyInstanceUID)
        url = hub.settings["postgres"]["url"]
        postgres_tool("pg_dump", "--format", "custom", "--file", dump, url)
        wait_for_more(images)  # These are only in the copy of the blob store.
        backed_up = list(images)
        copy_blobs()
        peers.store_ok(hub, too_late := instance())

    url = postgres.new_database()
    postgres_tool("pg_restore", "--exit-on-error", "--no-owner", "--dbname", url, dump)
    hub.configure(
        {"postgres": {"url": url}, "blobs": copied_blobs, "kafka": {"prefix": unique_name()}}
    )
    with pacs, hub:
        verification = hub.cli("verify")

        assert verification.returncode == 0, verification.stdout + verification.stderr
        expected = {each.SOPInstanceUID: encoded(each) for each in backed_up}
        wait_until(lambda: expected.keys() <= {*pacs.uids()}, 180)
        assert expected.items() <= {each.uid: each.data for each in pacs.received}.items()
        studies = {each.StudyInstanceUID for each in peers.find(hub, StudyInstanceUID="")}
        assert {each.StudyInstanceUID for each in backed_up} <= studies
        assert too_late.StudyInstanceUID not in studies

        workflow.n_set(hub, mpps, workflow.mpps_end())
        peers.store_ok(hub, too_late)
        wait_until(lambda: workflow.order_states(hub) == ["completed"])
        wait_until(lambda: too_late.SOPInstanceUID in pacs.uids())
        assert not hub.storage.call("events/dead-letters")
