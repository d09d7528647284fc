"""These tests check that audit entries reach their buffer from any task, thread or request."""

import asyncio
import socket
from contextvars import Context

import httpx
from prometheus_client import REGISTRY

from dimsehub.contracts.audit_entries import AuditedStudy
from dimsehub.platform.adapters.local_calls import LocalCalls
from dimsehub.platform.audit import AuditEntry, record
from dimsehub.platform.audit.recorder import start_buffering
from dimsehub.platform.runtime.http import build_app, serving
from dimsehub.util.threads import WorkerThreads


def record_export(detail):
    record(AuditEntry(kind="export", detail=detail))


async def test_tasks_and_threads_record_into_the_buffers_of_their_process():
    async def in_a_task():
        record_export("task")

    buffers = start_buffering()
    threads = WorkerThreads(1, "test")
    await asyncio.create_task(in_a_task())
    await asyncio.to_thread(record_export, "to_thread")
    await threads.run(lambda: record_export("worker"))
    await threads.close()

    entries = buffers.entries.take(everything=True)
    assert [entry.detail for entry in entries] == ["task", "to_thread", "worker"]


async def test_entries_are_merged_only_for_the_same_patient():
    buffers = start_buffering()

    for patient_id in ("ANN", "BOB", "ANN"):
        study = AuditedStudy(patient_id=patient_id, instances={"1.2": 1})
        record(AuditEntry(kind="sent", studies={"1.2.3": study}))

    studies = [entry.studies["1.2.3"] for entry in buffers.entries.take(everything=True)]
    assert {each.patient_id: each.instances["1.2"] for each in studies} == {"ANN": 2, "BOB": 1}


async def test_a_request_is_recorded_even_if_the_http_server_has_an_empty_context():
    buffers = start_buffering()
    app = build_app("the-token-of-the-hub", None, [], LocalCalls())

    async def send_a_wrong_token():
        listener = socket.create_server(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{listener.getsockname()[1]}/api/v1/storage/find"
        async with serving(app, listener), httpx.AsyncClient(trust_env=False) as client:
            await client.post(url, headers={"Authorization": "Bearer wrong"})

    await asyncio.create_task(send_a_wrong_token(), context=Context())

    (entry,) = buffers.entries.take(everything=True)
    assert (entry.kind, entry.failed) == ("login", True)


def test_an_entry_that_has_no_buffer_is_counted_as_lost():
    before = REGISTRY.get_sample_value("dimsehub_audit_entries_lost") or 0

    Context().run(record_export, "nowhere")

    assert REGISTRY.get_sample_value("dimsehub_audit_entries_lost") == before + 1
