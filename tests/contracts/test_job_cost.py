"""These tests check that job operations cost the same in a long queue, and count correctly."""

import random
from collections import Counter

import pytest
import sqlalchemy as sa

from dimsehub.platform.jobs.store import OPEN
from tests.support.job_replicas import CALLS, SCHEMA, Replica, Scripted, metadata
from tests.support.metered_tables import MeteredTables

JOBS = SCHEMA.jobs


@pytest.fixture
async def tables(open_tables):
    await (tables := open_tables()).write(metadata.create_all)
    return tables


def fill(store, numbers, db):
    """Add jobs. A quarter each are due, backing off with a higher priority, failed and done."""
    now = store.ensure_queue(db, "DEAD")
    kinds = [("queued", 0, 0), ("queued", now + 3600, 5), ("failed", now, 0), ("done", now, 0)]
    same = {"kind": "work", "queue": "DEAD", "details": {}, "reason": "", "lease": ""}
    same |= {"attempts": 0, "created_at": now}
    rows = [
        same
        | {"id": f"job {n}", "subject": f"1.2.{n}", "queued_at": n + 1}
        | dict(zip(("state", "due_at", "priority"), kinds[n % 4], strict=True))
        for n in numbers
    ]
    db.execute(JOBS.insert(), rows)
    if db.dialect.name == "postgresql":  # as autovacuum does; SQLite has no statistics
        db.exec_driver_sql("ANALYZE")


async def costs(replica, name):
    store, runner, found = replica.store, replica.runner, {}

    async def count(what, work):
        before, result = store.tables.work, await work
        found[what] = store.tables.work - before
        return result

    def write(what, work):
        return count(what, store.tables.write(work))

    await count("add", replica.add(name, "DEAD", priority=1))
    await count("join", replica.add(name, "DEAD"))
    for turn in ("urgent", "oldest"):
        job = await write(f"claim {turn}", lambda db: store.claim(db, "DEAD", "lease", 60))
        assert (job.subject == name) == (turn == "urgent")
        await write(f"renew {turn}", lambda db, job=job: runner._renew(job, "lease", db))
        await write(
            f"settle {turn}", lambda db, job=job: runner._store_outcome(job, "lease", None, db)
        )
    await write("overview and metrics", store.overview)
    await write("hurry", lambda db: store.run_now(db, name))
    await write("close", lambda db: store.close_all(db, name, "done"))
    await count(
        "list", replica.request(CALLS.jobs, states=["queued", "running", "failed"], limit=10)
    )
    await count("list a study", replica.request(CALLS.jobs, subject=name, queue="DEAD"))
    await count("cancel", replica.request(CALLS.cancel, id=f"job {int(name) - 2}"))
    steps = replica.handlers()[CALLS.cancel_failed](CALLS.cancel_failed.request_type(queue="DEAD"))
    assert (await count("one step of cancelling all", anext(steps))).changed == 50
    await steps.aclose()
    return found


async def test_no_operation_does_more_work_when_ten_times_as_many_jobs_wait(tables):
    (kind := Scripted()).can_resume = True
    replica, measured = Replica(MeteredTables(tables, "test_jobs"), kind), []
    for numbers in (range(1000), range(1000, 10_000)):
        await tables.write(lambda db, numbers=numbers: fill(replica.store, numbers, db))
        measured.append(await costs(replica, str(numbers.stop)))
    few, many = measured

    assert sum(few.values()) > 0
    # Growth would be tenfold. PostgreSQL also counts index entries of rows that changed just now.
    grown = {what: (few[what], work) for what, work in many.items() if work > few[what] * 1.5 + 20}
    assert grown == {}


async def test_the_job_counts_stay_right_after_any_sql_statement(tables):
    store, chance = Replica(tables, Scripted()).store, random.Random(16)
    states = ("queued", "running", "done", "failed", "cancelled")

    def change_and_compare(db):
        queue, subject = chance.choice("AB"), str(chance.randrange(12))
        some = chance.choice([JOBS.c.subject == subject, JOBS.c.state == chance.choice(states)])
        store.add(db, "work", queue, subject)
        if chance.random() < 0.1:
            db.execute(JOBS.delete().where(some))
        elif chance.random() < 0.6:
            db.execute(JOBS.update().where(some).values(state=chance.choice(states)))
        actual = Counter(tuple(row) for row in db.execute(sa.select(JOBS.c.queue, JOBS.c.state)))
        for each in store.overview(db):
            assert each.depth == sum(actual[each.name, state] for state in OPEN)
            assert each.failed == actual[each.name, "failed"]

    await tables.write(lambda db: [change_and_compare(db) for _ in range(200)])
