"""These tests compare a moved blob store with the index, over many pages and across replicas."""

import asyncio
import tempfile
from pathlib import Path

import pytest
import sqlalchemy as sa
from hypothesis import given, settings
from hypothesis import strategies as st

from dimsehub.archive import blob_store_check
from dimsehub.archive.blob_store_check import BlobIndex, IndexedStoreCheck
from dimsehub.errors import Unavailable, UsageError
from dimsehub.platform.adapters.folder_blobs import FolderBlobs
from dimsehub.platform.adapters.sql_tables import SqliteTables
from dimsehub.platform.ports import Ports
from dimsehub.platform.ports.tables import SortedText

metadata = sa.MetaData()
files = sa.Table("files", metadata, sa.Column("key", SortedText, primary_key=True))
marks = sa.Table("marks", metadata, sa.Column("name", sa.Text), sa.Column("value", sa.Text))
KEYS = [f"instances/{n // 5}/{n:02}" for n in range(20)]


@pytest.fixture(autouse=True)
def small_pages(monkeypatch):
    monkeypatch.setattr(blob_store_check, "_PAGE", 3)
    monkeypatch.setattr(blob_store_check, "_SAVE_EVERY", 1)


def store_with(folder, keys):
    for key in keys:
        (folder / key).parent.mkdir(parents=True, exist_ok=True)
        (folder / key).touch()
    return FolderBlobs(folder)


async def start(tables, blobs, folder, allowed=0):
    """Run the check as a starting service does. `folder` has no migrations."""
    ports = Ports(lambda: blobs, None, None, lambda _: tables, None)
    index = BlobIndex("test", folder, sa.select(files.c.key), marks)
    await IndexedStoreCheck(ports, index, allowed, announces=False).start()


async def indexing(tables, keys):
    await tables.write(metadata.create_all)
    await tables.write(lambda db: [db.execute(files.insert(), {"key": key}) for key in keys])
    return tables


@settings(max_examples=30)
@given(st.sets(st.sampled_from(KEYS)), st.sets(st.sampled_from(KEYS)), st.integers(0, 2))
def test_a_moved_store_is_refused_exactly_if_too_many_files_are_missing(indexed, left, allowed):
    async def check(folder):
        tables = await indexing(SqliteTables(folder / "index.db"), indexed)
        moved, missing = store_with(folder / "new", {*KEYS} - left), len(indexed & left)
        try:
            await start(tables, store_with(folder / "old", KEYS), folder)
            for _ in range(2):  # A second attempt is refused too.
                if missing > allowed:
                    with pytest.raises(UsageError, match=f"lacks {missing} file"):
                        await start(tables, moved, folder, allowed)
                else:
                    await start(tables, moved, folder, allowed)
            await start(tables, FolderBlobs(folder / "old"), folder)
        finally:
            await tables.close()

    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(check(Path(folder)))


async def test_an_interrupted_comparison_resumes_where_it_stopped(open_tables, tmp_path):
    tables, begun_after = await indexing(open_tables(), KEYS), []
    await start(tables, store_with(tmp_path / "old", KEYS), tmp_path)
    moved = store_with(tmp_path / "new", KEYS[:-1])
    listing = moved.keys

    def failing_once(folder, after=""):
        if folder == "instances":
            begun_after.append(after)
        for key in listing(folder, after):
            if key == KEYS[10] and len(begun_after) == 1:
                raise Unavailable("The share is away")
            yield key

    moved.keys = failing_once
    with pytest.raises(Unavailable):
        await start(tables, moved, tmp_path)
    with pytest.raises(UsageError, match="lacks 1 file"):
        await start(tables, moved, tmp_path)
    assert begun_after == ["", KEYS[8]]


async def test_replicas_that_start_together_agree_on_one_id(open_tables, tmp_path):
    await indexing(open_tables(), KEYS)
    blobs = store_with(tmp_path / "blobs", KEYS)

    await asyncio.gather(*(start(open_tables(), blobs, tmp_path) for _ in range(3)))

    assert len([*blobs.keys("store-id")]) == 1
