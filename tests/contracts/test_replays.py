"""These tests deliver old events again after pruning, and check that no effect is repeated."""

import time
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest
import time_machine

from dimsehub.archive.intake import Intake
from dimsehub.contracts.calls.forwarding import SentInstances
from dimsehub.dicom.commitment import SopReference
from dimsehub.dicom.part10 import FileMeta
from dimsehub.events import InstancesSent, PrintRequested, StepReported
from dimsehub.platform.adapters.folder_blobs import FolderBlobs
from dimsehub.platform.adapters.kafka_log import KafkaLog
from dimsehub.platform.adapters.sql_tables import SqliteTables
from dimsehub.platform.adapters.sqlite_log import SqliteLog
from dimsehub.platform.adapters.sqlite_state import SqliteState
from dimsehub.platform.event_log import dead_letters
from dimsehub.platform.event_log.replays import replayable_since
from dimsehub.platform.jobs import JobStore
from dimsehub.platform.ports import Ports
from dimsehub.platform.ports.blobs import BlobMissing
from dimsehub.settings import KafkaSettings, Settings
from dimsehub_commitment import service as commitment
from dimsehub_commitment import tables as commitment_tables
from dimsehub_console import service as console
from dimsehub_console import tables as console_tables
from dimsehub_console.webhooks.delivery import Notification, queue_notification
from dimsehub_console.webhooks.notifier import Notifier
from dimsehub_media import service as media
from dimsehub_media import tables as media_tables
from dimsehub_print import service as printing
from dimsehub_print import tables as print_tables
from dimsehub_print.spooler import Spooler
from dimsehub_worklist import service as worklist
from dimsehub_worklist.mpps.recorder import MppsRecorder
from tests.support.instances import encoded, instance
from tests.support.peers import CT, EXPLICIT
from tests.support.servers import unique_name

DAY = 86400
BURNER = {"burners": {"CD": {"drive": "/dev/sr0"}}}


class Storage:
    """This stands in for the storage service, which has sent one instance in every batch."""

    async def request(self, _call, _request):
        yield SentInstances(references=[SopReference(CT, "1.2.3")])


@pytest.fixture
def tables(tmp_path, closing):
    return closing(SqliteTables(tmp_path / "service.db"))


@pytest.fixture
def blobs(tmp_path):
    return FolderBlobs(tmp_path / "blobs")


@pytest.fixture
def ports(kafka, closing, tables, blobs, embedded_tables):
    settings = KafkaSettings(servers=[kafka.address], prefix=unique_name(), partitions=1)
    log = closing(KafkaLog(settings))
    state = SqliteState(embedded_tables)
    return Ports(
        blobs=lambda: blobs,
        log=lambda: log,
        state=lambda: state,
        tables=lambda _: tables,
        calls=lambda _: Storage(),
    )


def source(**settings):
    return SimpleNamespace(current=Settings(**settings), read_at=1.0)


def days_later(days):
    return time_machine.travel(time.time() + days * DAY)


def received(blobs, called_ae):
    image = instance()
    meta = FileMeta(CT, image.SOPInstanceUID, EXPLICIT, "CT1", called_ae)
    return Intake(blobs, meta, datetime.now(UTC)).finish(encoded(image))


def step_reported(**values):
    names = dict.fromkeys(("correlation_id", "sop_instance_uid", "calling_ae"), "1.2")
    return StepReported(
        **names, operation="N-SET", status="COMPLETED", attachment="attachments/gone", **values
    )


async def rows(tables, table):
    return await tables.read(lambda db: db.execute(table.select()).all())


async def finish_jobs(tables, schema):
    await tables.write(lambda db: db.execute(schema.jobs.update().values(state="done")))


async def handle_and_commit(log, group, events, handle):
    await log.append([event.to_record() for event in events])
    async with log.subscribe(events[0].topic, group) as subscription:
        handled = 0
        while handled < len(events):
            handled += len(await subscription.next_batch())
            await subscription.commit()
    await handle(events)


async def test_no_disc_is_burnt_again_or_by_a_later_route(ports, tables, blobs):
    settings = source(**BURNER)
    service = media.Media(settings, ports)
    await tables.migrate("media", media.MIGRATIONS)
    events = [received(blobs, "CD"), received(blobs, "DIMSEHUB")]
    await handle_and_commit(ports.log(), "media.arrivals", events, service._collector.handle_events)
    assert len(await rows(tables, media_tables.orders)) == 1
    await finish_jobs(tables, media_tables.jobs)

    for days in 8, 29:
        with days_later(days):
            await service._prune()
            settings.current = Settings(**BURNER, routes=[{"to": ["CD"]}])
            await service._collector.handle_events(events)
        assert await rows(tables, media_tables.orders) == []

    with days_later(60):  # A log with another prefix is what Kafka is after the events expired.
        ports.log()._settings = ports.log()._settings.model_copy(update={"prefix": unique_name()})
        ports.log()._known_topics.clear()
        await service._prune()
    assert await rows(tables, media_tables.arrivals) == []


async def test_no_archive_is_asked_for_commitment_again(ports, tables):
    pacs = {"host": "127.0.0.1", "port": 104, "commitment": True, "commitment_expiry": 60}
    service = commitment.Commitment(source(peers={"PACS": pacs}), ports)
    await tables.migrate("commitment", commitment.MIGRATIONS)
    event = InstancesSent(correlation_id="1.2", peer="PACS", batch="one", count=1)
    await handle_and_commit(ports.log(), "commitment.batches", [event], service._sent.handle_events)
    await finish_jobs(tables, commitment_tables.jobs)

    with days_later(35):
        await service._prune()
        await service._sent.handle_events([event])

    assert [job.state for job in await rows(tables, commitment_tables.jobs.jobs)] == ["done"]


async def test_a_study_is_reported_again_only_for_an_event_after_its_notification(tables):
    await tables.migrate("console", console.MIGRATIONS)
    jobs = JobStore(console_tables.jobs, tables)
    hook = {"url": "http://127.0.0.1/hook", "secret": "whsec_" + "A" * 32}
    notifier = Notifier(source(webhooks={"RIS": hook}), jobs, lambda: None)
    earlier = step_reported(time=datetime.now(UTC) - timedelta(seconds=5))
    later = step_reported(time=datetime.now(UTC) + timedelta(days=1))
    notification = Notification("study-complete", "id", datetime.now(UTC), {})
    await tables.write(lambda db: queue_notification(db, jobs, "RIS", "1.2", notification))

    with days_later(8):
        await notifier.on_mpps_reported([earlier])
        assert [job.kind for job in await rows(tables, jobs.jobs)] == ["notify"]
        await notifier.on_mpps_reported([later, earlier])
        assert sorted(job.kind for job in await rows(tables, jobs.jobs)) == [
            "notify",
            "watch-study",
        ]


async def test_a_pruned_print_or_mpps_is_skipped_but_a_lost_one_is_an_error(tables, blobs):
    await tables.migrate("print", printing.MIGRATIONS)
    await tables.migrate("worklist", worklist.MIGRATIONS)
    settings = source(print={"keep_days": 2}, worklist={"keep_days": 2})
    spooler = Spooler(settings, JobStore(print_tables.jobs, tables), blobs, lambda: None)
    recorder = MppsRecorder(SimpleNamespace(source=settings, tables=tables), blobs, None)
    names = dict.fromkeys(("correlation_id", "print_id", "calling_ae", "called_ae"), "one")
    print_requested = PrintRequested(**names, films=1, attachment="attachments/gone")

    for handle, event in [
        (spooler.handle_events, print_requested),
        (recorder.record_events, step_reported()),
    ]:
        with pytest.raises(BlobMissing):
            await handle([event])
        with days_later(3):
            await handle([event])


async def test_an_embedded_hub_remembers_only_unhandled_events_and_dead_letters(embedded_tables):
    log = SqliteLog(embedded_tables)
    event = step_reported()
    appended_at = time.time()

    async def remembers():
        with days_later(100):
            return await replayable_since(log, StepReported) < appended_at

    async with log.subscribe(event.topic, "group") as subscription:
        await log.append([event.to_record()])
        await subscription.next_batch()
        assert await remembers()
        await subscription.commit()
    assert not await remembers()
    await dead_letters.add(log, "another group", event.to_record(), "It failed.")
    assert await remembers()
