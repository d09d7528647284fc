"""These tests run the blob store's contract against a folder and against S3."""

import io
import os
import shutil
import subprocess
import sys

import pytest

from dimsehub.errors import Unavailable
from dimsehub.platform.adapters.folder_blobs import FolderBlobs
from dimsehub.platform.adapters.s3_blobs import S3Blobs
from dimsehub.platform.ports.blobs import BlobMissing
from dimsehub.settings import S3Settings
from tests.support.processes import small_disk


@pytest.fixture(params=["folder", "s3"])
def blobs(request, tmp_path):
    if request.param == "folder":
        return FolderBlobs(tmp_path / "blobs")
    return S3Blobs(S3Settings(**request.getfixturevalue("s3").new_bucket()))


def put(blobs, key, *pieces):
    draft = blobs.draft()
    for piece in pieces:
        draft.write(piece)
    draft.keep(key)
    draft.close()


@pytest.mark.parametrize("size", [1, 70_000, 20 << 20])
def test_a_blob_reads_back_whole_and_in_parts(blobs, size):
    data = os.urandom(size)
    put(blobs, "a/b/c", data[: size // 2], data[size // 2 :])

    with blobs.open("a/b/c") as file:
        assert file.read(size + 1) == data
        assert file.seek(0, io.SEEK_END) == size
        file.seek(size // 3)
        assert file.read(100) == data[size // 3 :][:100]
        file.seek(size + 5)
        assert file.read(1) == b""


def test_a_draft_can_be_read_back_but_is_invisible_to_other_readers(blobs):
    draft = blobs.draft()
    draft.write(b"half an image")
    draft.file.seek(5)

    assert draft.file.read() == b"an image"
    assert list(blobs.keys("a")) == []
    draft.close()
    assert blobs.sweep_drafts(untouched_for=0) == 0


def test_a_missing_blob_is_named_in_the_error_and_deleting_twice_is_harmless(blobs):
    put(blobs, "a/gone", b"x")
    blobs.delete("a/gone")
    blobs.delete("a/gone")

    with pytest.raises(BlobMissing, match="a/gone"):
        blobs.open("a/gone")


def test_keys_are_listed_in_order_from_any_starting_key(blobs):
    keys = ["a/01/x", "a/01/y", "a/02-z", "a/02/x", "a/10/01/x", "a/10/02/x"]
    for key in [*reversed(keys), "ab/x", "b/x"]:
        put(blobs, key, b"x")

    assert list(blobs.keys("a")) == keys
    for after in [*keys, "a/01", "a/01/xx", "a/10/02", "a/9"]:
        assert list(blobs.keys("a", after)) == [key for key in keys if key > after]


@pytest.fixture
def lost_store(blobs, request, tmp_path):
    """Return a store whose share was unmounted, or whose bucket does not exist."""
    if isinstance(blobs, FolderBlobs):
        (tmp_path / "blobs").rename(tmp_path / "elsewhere")
        return blobs
    return S3Blobs(S3Settings(**request.getfixturevalue("s3").new_bucket() | {"bucket": "none"}))


@pytest.mark.parametrize(
    "use",
    [
        lambda blobs: blobs.check(),
        lambda blobs: blobs.open("a/x"),
        lambda blobs: list(blobs.keys("a")),
        lambda blobs: put(blobs, "a/x", b"x"),
    ],
)
def test_a_lost_store_is_an_outage_and_not_a_missing_blob(lost_store, use):
    with pytest.raises(Unavailable):
        use(lost_store)


def test_a_folder_sweeps_only_drafts_that_nobody_has_touched(tmp_path):
    blobs = FolderBlobs(tmp_path)
    dead, alive = blobs.draft(), blobs.draft()
    os.utime(dead.file.name, (0, 0))

    assert blobs.sweep_drafts(untouched_for=60) == 1
    alive.keep("a/x")
    assert list(blobs.keys("a")) == ["a/x"]


@pytest.mark.parametrize("key", ["../secret", "a/../../secret", "{folder}/secret"])
def test_no_key_reaches_outside_the_folder(tmp_path, key):
    (tmp_path / "secret").write_text("x")
    (tmp_path / "blobs" / "a").mkdir(parents=True)

    with pytest.raises(BlobMissing):
        FolderBlobs(tmp_path / "blobs").open(key.format(folder=tmp_path))


REMOUNT = """
import subprocess, sys
from pathlib import Path
from dimsehub.platform.adapters.folder_blobs import FolderBlobs
from dimsehub.platform.ports.blobs import write_blob

mount_point, share = sys.argv[1:]
mount = ["mount", "--bind", share, mount_point]
subprocess.run(mount, check=True)
blobs = FolderBlobs(Path(mount_point))
write_blob(blobs, "attachments/before", b"x")
subprocess.run(["umount", mount_point], check=True)
subprocess.run(mount, check=True)
write_blob(blobs, "attachments/after", b"x")
"""


def test_a_share_can_be_unmounted_and_is_used_again_after_a_remount(tmp_path):
    mount_point, share = tmp_path / "mount", tmp_path / "share"
    mount_point.mkdir()
    share.mkdir()

    in_own_namespace = small_disk(mount_point, 1 << 20)
    subprocess.run(
        [*in_own_namespace, sys.executable, "-c", REMOUNT, mount_point, share], check=True
    )

    assert sorted(each.name for each in share.glob("attachments/*")) == ["after", "before"]


def test_blobs_go_to_a_folder_that_has_replaced_the_first_one(tmp_path):
    blobs = FolderBlobs(tmp_path / "blobs")
    put(blobs, "a/before", b"x")
    shutil.copytree((tmp_path / "blobs").rename(tmp_path / "old"), tmp_path / "blobs")

    put(blobs, "a/after", b"x")

    assert list(blobs.keys("a")) == ["a/after", "a/before"]
