"""These tests cover the job queue on SQLite and on PostgreSQL."""

import asyncio
import time
from datetime import UTC, datetime

import pytest
import sqlalchemy as sa

from dimsehub.errors import DimsehubError, Unavailable, UsageError
from dimsehub.platform.jobs import (
    JobDeferred,
    JobStore,
    RetryableJobError,
)
from dimsehub.platform.jobs.runner import PREEMPTED
from tests.support.job_replicas import CALLS, OUTBOX, SCHEMA, Replica, Scripted, metadata


@pytest.fixture
def kind():
    return Scripted()


@pytest.fixture
async def replica(open_tables, closing, kind):
    tables = open_tables()
    await tables.write(metadata.create_all)
    return closing(Replica(tables, kind))


async def test_jobs_run_by_priority_then_age_and_a_duplicate_joins_the_queued_job(replica, kind):
    ids = [await replica.add(s, priority=p) for s, p in [("a", 0), ("b", 0), ("c", 5), ("a", 0)]]
    replica.start()

    await replica.until(ids[1], state="done")

    assert (kind.runs, ids[0]) == (["c", "a", "b"], ids[3])


async def test_retries_back_off_from_one_second_to_a_cap_and_block_no_other_queue(replica, kind):
    kind.script["dead"] = [Unavailable("it is down")] * 9
    dead, behind, other = [
        await replica.add(*each) for each in [("dead",), ("behind",), ("other", "B")]
    ]
    replica.start()
    await replica.until(other, state="done")

    jobs, queues = SCHEMA.jobs, SCHEMA.queues
    backing_off = sa.select(jobs.c.attempts, queues.c.due_at - jobs.c.due_at)
    backing_off = backing_off.join_from(jobs, queues, jobs.c.queue == queues.c.name)
    backing_off = backing_off.where(
        jobs.c.id == dead, jobs.c.state == "queued", jobs.c.attempts > 0
    )
    pauses = {}
    while max(pauses, default=0) < 4:
        rows = await replica.store.tables.read(lambda db: db.execute(backing_off).all())
        pauses |= {attempts: round(seconds) for attempts, seconds in rows}
        await asyncio.sleep(0.02)

    assert len(pauses) > 2 and pauses.items() <= {1: 1, 2: 2, 3: 4, 4: 4}.items()
    assert "behind" not in kind.runs
    assert (await replica.until(behind, state="queued", reason="it is down")).attempts == 0


async def test_a_deferred_retrying_or_failed_job_does_not_block_its_queue(replica, kind):
    kind.script = {
        "waits": [JobDeferred(60, "not now")],
        "again": [RetryableJobError("busy")],
        "fails": [DimsehubError("refused")],
        "crashes": [ValueError("quoting Doe^Jane")],
    }
    waits, again, fails, crashes = [await replica.add(subject) for subject in kind.script]
    replica.start()

    await replica.until(again, state="done", attempts=2)
    await replica.until(waits, state="queued", reason="not now", attempts=0)
    await replica.until(crashes, state="failed", reason="ValueError")
    await replica.until(fails, state="failed", reason="refused")

    await replica.request(CALLS.retry, id=fails)
    await replica.until(fails, state="done")
    with pytest.raises(UsageError, match="is done"):
        await replica.request(CALLS.cancel, id=fails)


async def test_pause_and_cancel_stop_a_running_job(replica, kind):
    kind.script["long"] = ["hang", "hang"]
    long = await replica.add("long")
    replica.start()
    await replica.until(long, state="running")

    await replica.request(CALLS.pause, queue="A")
    await replica.until(long, state="queued", reason="The job's queue is paused.")
    later = await replica.add("later")
    await replica.request(CALLS.pause, queue="A", is_paused=False)
    await replica.until(long, state="running")
    await asyncio.sleep(0.2)
    await replica.request(CALLS.cancel, id=long)

    await replica.until(later, state="done")
    assert (kind.runs, kind.stopped) == (["long", "long", "later"], ["long", "long"])
    await replica.until(long, state="cancelled")


async def test_a_dead_replicas_job_is_taken_over_and_a_live_ones_is_not(
    replica, kind, open_tables, closing
):
    kind.script["alive"] = ["hang"]
    alive, orphan = await replica.add("alive"), await replica.add("orphan", "B")
    await replica.store.tables.write(lambda db: replica.store.claim(db, "B", "dead", 6))
    replica.start()
    closing(Replica(open_tables(), kind)).start()

    await replica.until(orphan, state="done")

    assert kind.runs == ["alive", "orphan"]
    await replica.until(alive, state="running")


async def test_replicas_run_each_job_once(replica, kind, open_tables, closing):
    ids = [await replica.add(str(n), "ABC"[n % 3]) for n in range(45)]
    for each in (replica, closing(Replica(open_tables(), kind))):
        each.start()

    for job_id in ids:
        await replica.until(job_id, state="done")

    assert sorted(map(int, kind.runs)) == list(range(45))


@pytest.mark.parametrize("can_resume", [True, False])
async def test_only_a_due_job_of_higher_priority_preempts_a_resumable_job(
    replica, kind, can_resume
):
    async def renewed_twice():
        lease = sa.select(SCHEMA.jobs.c.due_at).filter_by(id=large)
        seen = set()
        while len(seen) < 3:
            seen.add(await replica.store.tables.read(lambda db: db.scalar(lease)))
            await asyncio.sleep(0.05)

    kind.can_resume, kind.script = can_resume, {"large": ["hang"], "urgent": ["hang"]}
    large = await replica.add("large", priority=1)
    replica.start()
    await replica.until(large, state="running")
    equal = await replica.add("equal", priority=1)
    await replica.add("not due", priority=9, delay=600)
    if not can_resume:
        await replica.add("urgent", priority=2)
    await renewed_twice()
    assert (kind.runs, kind.stopped) == (["large"], [])

    if can_resume:
        urgent = await replica.add("urgent", priority=2)
        await replica.until(large, state="queued", reason=PREEMPTED, attempts=0)
        await replica.until(urgent, state="running")
        await asyncio.sleep(0.2)
        await replica.request(CALLS.cancel, id=urgent)
        await replica.until(equal, state="done")
        assert kind.runs == ["large", "urgent", "large", "equal"]
        await replica.until(large, state="done", attempts=1)


async def add_failed(replica, subjects, queue="A"):
    def add(db):
        for subject in subjects:
            replica.store.change(db, replica.store.add(db, "work", queue, subject), state="failed")
        # Old data may have more jobs with the same time than one transaction handles.
        db.execute(SCHEMA.jobs.update().filter_by(state="failed").values(queued_at=1))

    await replica.store.tables.write(add)


@pytest.mark.parametrize(
    ("call", "hook", "state"),
    [(CALLS.retry_failed, "retried", "queued"), (CALLS.cancel_failed, "cancelled", "cancelled")],
)
async def test_bulk_actions_on_failed_jobs_call_each_jobs_hooks(replica, kind, call, hook, state):
    failed = [*map(str, range(120))]
    await add_failed(replica, ["stubborn", *failed])
    await add_failed(replica, ["elsewhere"], "B")
    await replica.add("waiting")

    steps = await replica.request(call, queue="A")

    assert sum(step.changed for step in steps) == 120
    assert [why for step in steps for why in step.skipped.values()] == ["It may not be changed."]
    assert sorted(kind.hooks) == sorted((hook, subject, True) for subject in failed)
    untouched = {"stubborn": "failed", "elsewhere": "failed", "waiting": "queued"}
    assert await replica.states() == dict.fromkeys(failed, state) | untouched
    audited = await replica.store.tables.read(lambda db: db.execute(OUTBOX.select()).all())
    assert len(audited) == (120 if hook == "cancelled" else 0)


async def test_open_jobs_can_be_cancelled_with_the_failed_ones(replica, kind):
    kind.script["running"] = ["hang"]
    await add_failed(replica, ["failed"])
    done, running = await replica.add("done"), await replica.add("running")
    await replica.add("waiting")
    replica.start()
    await replica.until(done, state="done")
    await replica.until(running, state="running")

    steps = await replica.request(CALLS.cancel_failed, queue="A", include_open=True)

    cancelled = dict.fromkeys(("failed", "running", "waiting"), "cancelled")
    assert await replica.states() == cancelled | {"done": "done"}
    assert sum(step.changed for step in steps) == len(kind.hooks) == 3


def set_clock(monkeypatch, offset):
    monkeypatch.setattr(time, "time", lambda: time.time_ns() / 1e9 + offset)


@pytest.mark.parametrize("restarts", [False, True])
async def test_delays_leases_and_job_order_survive_a_clock_that_goes_back(
    replica, kind, open_tables, closing, monkeypatch, restarts
):
    set_clock(monkeypatch, 3600)
    fast = closing(Replica(open_tables(), kind))
    kind.script = {"outage": [Unavailable("down")], "again": [RetryableJobError("busy")]}
    await fast.request(CALLS.pause, queue="ORDER")
    ids = [await fast.add("first", "ORDER"), await fast.add("orphan", "ORPHAN")]
    await fast.store.tables.write(lambda db: fast.store.claim(db, "ORPHAN", "dead", 2))
    ids += [await fast.add("quiet", "QUIET", delay=2)]
    ids += [await fast.add("outage", "B"), await fast.add("again", "C")]
    far = await fast.add("far", "FAR", delay=600)
    fast.start()
    while not {"outage", "again"} <= {*kind.runs}:
        await asyncio.sleep(0.02)
    await asyncio.sleep(0.2)

    set_clock(monkeypatch, 0)
    if restarts:
        await fast.close()
        replica.start()
    current = replica if restarts else fast
    ids.append(await current.add("second", "ORDER"))
    await current.request(CALLS.pause, queue="ORDER", is_paused=False)

    for job_id in ids:
        await current.until(job_id, state="done")
    assert kind.runs.index("first") < kind.runs.index("second")
    waiting = await current.until(far, state="queued")
    assert round((waiting.next_attempt - datetime.now(UTC)).total_seconds() / 600) == 1


async def test_a_clock_that_goes_forward_ends_no_delay_and_no_lease(replica, monkeypatch):
    def claim(queue):
        return replica.store.tables.write(lambda db: replica.store.claim(db, queue, "mine", 600))

    await replica.add("quiet", "A", delay=600)
    await replica.add("running", "B")
    assert await claim("B")

    set_clock(monkeypatch, 3600)

    assert (await claim("A"), await claim("B")) == (None, None)


async def test_replicas_whose_clocks_differ_respect_each_others_leases(
    replica, kind, open_tables, monkeypatch
):
    set_clock(monkeypatch, 3600)
    fast, slow = Replica(open_tables(), kind), replica
    await fast.add("long")

    def claim(each):
        return each.store.tables.write(lambda db: each.store.claim(db, "A", "lease", 600))

    assert await claim(slow) and not await claim(fast)


async def test_an_idle_runner_publishes_its_time_after_the_clock_went_back(replica, monkeypatch):
    await replica.add("far", delay=6000)
    replica.start()
    (first,) = await replica.store.tables.read(replica.store.overview)

    set_clock(monkeypatch, -3600)

    async with asyncio.timeout(30):
        while True:
            new = JobStore(SCHEMA, replica.store.tables)
            if await new.tables.read(new.now) > first.changed_at + 1:
                break
            await asyncio.sleep(0.1)
    assert new.clock.lead > 3500
