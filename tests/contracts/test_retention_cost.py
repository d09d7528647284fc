"""This test checks that a retention run does no more work in a large archive than a small one."""

import time
from functools import partial

from dimsehub.platform.jobs import JobStore
from dimsehub.settings import SettingsSource
from dimsehub_storage import service, tables
from dimsehub_storage.custody.commitment_requests import CommitmentRequests
from dimsehub_storage.custody.records import new_record
from dimsehub_storage.custody.retention import Retention
from tests.support.metered_tables import MeteredTables


def fill(numbers, db):
    """Add studies. Half are too recent to delete, and half are old but must be kept."""
    young = {"received_at": time.time(), "counts_from": time.time(), "obstacle": None}
    kept = {"received_at": 1, "counts_from": None, "obstacle": "not committed"}
    rows = [{"study_uid": str(n), "revision": 0} | (young, kept)[n % 2] for n in numbers]
    db.execute(tables.retention.insert(), rows)
    same = new_record(peer="PACS", sop_instance_uid="1", state="committed")
    db.execute(
        tables.custody.insert(), [same | {"blob_key": n, "study_uid": n} for n in map(str, numbers)]
    )
    if db.dialect.name == "postgresql":  # as autovacuum does
        db.exec_driver_sql("ANALYZE")


async def is_ready():
    return True


async def test_a_pass_with_nothing_due_reads_the_same_however_many_studies_there_are(open_tables):
    await (real := open_tables()).migrate(service.NAME, service.MIGRATIONS)
    source, metered = (
        SettingsSource(None, environ={"DIMSEHUB_RETENTION__DAYS": "1"}),
        MeteredTables(real, "t"),
    )
    requests = CommitmentRequests(source, JobStore(tables.jobs, metered), None)
    retention = Retention(source, metered, None, None, requests, None, is_ready)
    await retention.run_pass()

    costs = []
    for numbers in (range(1000), range(1000, 20_000)):
        await real.write(partial(fill, numbers))
        await retention.run_pass()  # PostgreSQL reads its own catalogue after ANALYZE
        before = metered.work
        await retention.run_pass()
        costs.append(metered.work - before)

    assert costs[1] <= costs[0] + 500
