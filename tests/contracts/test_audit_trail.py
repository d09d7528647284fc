"""This test checks how the console turns events into audit trail entries."""

from types import SimpleNamespace

from dimsehub.contracts.calls.console import AuditBatch
from dimsehub.contracts.events.audit import ActionsRecorded
from dimsehub.platform.adapters.folder_blobs import FolderBlobs
from dimsehub.platform.audit import AuditedStudy, AuditEntry
from dimsehub.platform.event_log.attachments import write_attachment
from dimsehub.settings import Settings
from dimsehub_console import service, tables
from dimsehub_console.audit import trail


async def test_many_events_share_one_request_to_storage_and_each_is_recorded_once(
    open_tables, tmp_path, monkeypatch
):
    async def request(_, question):
        questions.append(question)
        yield SimpleNamespace(matches=[])

    async def keep_associations(_):
        pass

    monkeypatch.setattr(trail, "_BATCH_SIZE", 10)
    await (opened := open_tables()).migrate(service.NAME, service.MIGRATIONS)
    runner = SimpleNamespace(store=SimpleNamespace(tables=opened), wake=lambda: None)
    blobs, questions, uids = FolderBlobs(tmp_path / "blobs"), [], [f"1.{n}" for n in range(25)]
    kept = trail.AuditTrail(
        Settings(), runner, blobs, SimpleNamespace(request=request), keep_associations
    )
    entries = (AuditEntry(kind="received", studies={uid: AuditedStudy()}) for uid in uids)
    keys = [write_attachment(blobs, AuditBatch(entries=[each])) for each in entries]
    events = [ActionsRecorded(correlation_id="process", attachment=key) for key in keys]

    await kept.handle_events([events[0], *events])
    await kept.handle_events(events)

    rows = await opened.read(lambda db: db.execute(tables.audit_records.select()).all())
    assert sorted(row.study for row in rows) == sorted(uids)
    assert len(questions) == 3 and not [*blobs.keys("attachments")]
