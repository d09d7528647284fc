"""These tests migrate tables that an earlier release has filled."""

import contextlib
import hashlib
import io
import shutil
import time
from datetime import UTC, datetime
from importlib import import_module

import psycopg
import pytest
import sqlalchemy as sa

from dimsehub.archive.blob_names import blob_key, key_prefix
from dimsehub.archive.index_columns import name_columns
from dimsehub.contracts.calls.exams import STORED_EXAMS, ExamFilter
from dimsehub.platform.adapters.folder_blobs import FolderBlobs
from dimsehub.platform.adapters.postgres_tables import PostgresTables
from dimsehub.platform.jobs import JobStore
from dimsehub_commitment import service as commitment
from dimsehub_commitment.tables import jobs, transaction_studies
from dimsehub_storage import service as storage
from dimsehub_storage.dose.register import DoseRegister
from dimsehub_storage.query import exams
from dimsehub_storage.tables import doses
from tests.support.doses import irradiation, report

BLANKS = {str: "", int: 0, float: 0, bool: False, dict: {}}


async def as_it_was(tables, service, revisions, rows, folder):
    """Create the tables at an earlier revision. `rows` need only the values that matter."""
    folder.mkdir()
    for script in sorted(service.MIGRATIONS.glob("0*.py"))[:revisions]:
        shutil.copy(script, folder)
    await tables.migrate(service.NAME, folder)

    def fill(db):
        for name, values in rows:
            table = sa.Table(name, sa.MetaData(), autoload_with=db)
            needed = (column for column in table.c if not column.nullable)
            blank = {column.name: BLANKS.get(column.type.python_type, {}) for column in needed}
            db.execute(table.insert(), blank | values)

    await tables.write(fill)


def kept(blobs, made):
    made.save_as(file := io.BytesIO(), enforce_file_format=True)
    key = blob_key(key_prefix(datetime.now(UTC)), hashlib.sha256(file.getvalue()).hexdigest())
    with contextlib.closing(blobs.draft()) as draft:
        draft.write(file.getvalue())
        draft.keep(key)
    return key


async def test_earlier_patients_are_found_and_earlier_dose_reports_are_read(open_tables, tmp_path):
    tables, blobs, made = (
        open_tables(),
        FolderBlobs(tmp_path / "blobs"),
        report(irradiation("2e-4")),
    )
    own = {"series": 1, "sop_class_uid": made.SOPClassUID, "blob_key": kept(blobs, made)}
    rows = [
        ("patients", {"id": 1} | name_columns({"PatientName": "Müller^Zoë=山田"})),
        ("studies", {"id": 1, "patient": 1, "uid": "1.2"}),
        ("series", {"id": 1, "study": 1}),
        ("instances", own | {"id": 1, "uid": made.SOPInstanceUID}),
        ("instances", own | {"id": 2, "uid": "1.3", "blob_key": own["blob_key"][:-5] + "x.dcm"}),
    ]
    await as_it_was(tables, storage, 3, rows, tmp_path / "scripts")

    await tables.migrate(storage.NAME, storage.MIGRATIONS)
    for _ in range(2):
        await DoseRegister(tables, blobs, None).read_earlier_reports()

    search = exams.handlers(tables)[STORED_EXAMS]
    for text, expected in ("zoe mül", ["1.2"]), ("山", ["1.2"]), ("mlr", []):  # phonetic code
        assert [exam.study async for exam in search(ExamFilter(text=text))] == expected
    (row,) = await tables.read(lambda db: db.execute(doses.select()).all())
    assert (row.uid, row.share["totals"]) == (made.SOPInstanceUID, {"dap_gy_cm2": 2})


async def test_earlier_commitment_requests_are_linked_to_their_study(open_tables, tmp_path):
    rows = [("transactions", {"id": r, "role": r, "correlation_id": "1.2"}) for r in ("scu", "scp")]
    await as_it_was(tables := open_tables(), commitment, 1, rows, tmp_path / "scripts")

    await tables.migrate(commitment.NAME, commitment.MIGRATIONS)

    assert await tables.read(lambda db: db.execute(transaction_studies.select()).all()) == [
        ("scu", "1.2")
    ]


async def test_earlier_jobs_are_counted_and_keep_their_order(open_tables, tmp_path):
    fast = time.time() + 3600  # the clock was wrong when they were queued
    states = {"older": "queued", "newer": "queued", "broken": "failed", "over": "done"}
    rows = [("commitment_queues", {"name": "PACS"})] + [
        ("commitment_jobs", {"id": name, "queue": "PACS", "state": state} | times)
        for number, (name, state) in enumerate(states.items())
        for times in [dict.fromkeys(("created_at", "due_at"), fast + number)]
    ]
    await as_it_was(tables := open_tables(), commitment, 2, rows, tmp_path / "scripts")

    await tables.migrate(commitment.NAME, commitment.MIGRATIONS)

    store = JobStore(jobs, tables)
    (queue,) = await tables.read(store.overview)
    assert (queue.depth, queue.failed) == (2, 1)
    assert (await tables.write(lambda db: store.claim(db, "PACS", "lease", 15))).id == "older"
    await tables.write(lambda db: store.change(db, "older", state="failed"))
    (queue,) = await tables.read(store.overview)
    assert (queue.depth, queue.failed) == (1, 2)


@pytest.mark.parametrize(
    ("name", "released_revisions"),
    {"storage": 4, "commitment": 2, "worklist": 2, "print": 1, "media": 1, "console": 2}.items(),
)
async def test_a_replica_of_the_first_release_can_change_no_upgraded_table(
    name, released_revisions, postgres, tmp_path, closing
):
    service, url = import_module(f"dimsehub_{name}.service"), postgres.new_database()
    tables = closing(PostgresTables(url))
    await as_it_was(tables, service, released_revisions, [], tmp_path / "scripts")
    known = {*await tables.read(lambda db: sa.inspect(db).get_table_names())} - {f"{name}_schema"}

    with psycopg.connect(url, autocommit=True) as old_replica:
        old_replica.execute(f"DELETE FROM {name}_jobs")
        await tables.migrate(name, service.MIGRATIONS)

        for table in known:
            with pytest.raises(psycopg.ProgrammingError, match=r"later release|does not exist"):
                old_replica.execute(f"DELETE FROM {table}")
        await tables.write(lambda db: db.exec_driver_sql(f"DELETE FROM {name}_jobs"))
        old_replica.execute("SET dimsehub.release = 2")  # as an administrator may
        old_replica.execute(f"DELETE FROM {name}_jobs")
