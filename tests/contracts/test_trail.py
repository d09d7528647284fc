from types import SimpleNamespace

from dimsehub.contracts.calls.console import Actions
from dimsehub.contracts.events.audit import ActionsRecorded
from dimsehub.platform.adapters.folder_blobs import FolderBlobs
from dimsehub.platform.audit import Entry, Study
from dimsehub.platform.event_log.attachments import attach
from dimsehub.settings import Settings
from dimsehub_console import service, tables
from dimsehub_console.audit import trail


async def test_many_events_share_a_question_to_storage_and_each_is_kept_once(
    open_tables, tmp_path, monkeypatch
):
    async def ask(_, question):
        questions.append(question)
        yield SimpleNamespace(matches=[])

    async def keep_associations(_):
        pass

    monkeypatch.setattr(trail, "_BATCH_SIZE", 10)
    await (opened := open_tables()).migrate(service.NAME, service.MIGRATIONS)
    runner = SimpleNamespace(store=SimpleNamespace(tables=opened), wake=lambda: None)
    blobs, questions, uids = FolderBlobs(tmp_path / "blobs"), [], [f"1.{n}" for n in range(25)]
    kept = trail.AuditTrail(Settings(), runner, blobs, SimpleNamespace(ask=ask), keep_associations)
    entries = (Entry(kind="received", studies={uid: Study()}) for uid in uids)
    keys = [attach(blobs, Actions(entries=[each])) for each in entries]
    events = [ActionsRecorded(correlation_id="process", attachment=key) for key in keys]

    await kept.handle_events([events[0], *events])
    await kept.handle_events(events)

    rows = await opened.read(lambda db: db.execute(tables.audit_records.select()).all())
    assert sorted(row.study for row in rows) == sorted(uids)
    assert len(questions) == 3 and not [*blobs.keys("attachments")]
