"""These tests cover what all services share: health, the token, metrics, logs and shutdown."""

import asyncio
import json
import signal

import pytest
from aiokafka import AIOKafkaConsumer

from tests.support import peers
from tests.support.hubs import TOKEN, dimsehub
from tests.support.instances import encoded, instance
from tests.support.peers import RawAssociation
from tests.support.processes import is_listening, wait_until
from tests.support.servers import http


def test_health_readiness_and_metrics_need_no_token(hub):
    for service in hub.processes:
        assert http.get(f"{service.url}/healthz").json()["status"] == "ok"
        assert set(http.get(f"{service.url}/readyz").json()["checks"].values()) == {"ok"}
        assert service.metric("process_start_time_seconds") > 0


@pytest.mark.parametrize("header", ["", "Bearer", "Bearer wrong", f"Basic {TOKEN}", TOKEN])
@pytest.mark.parametrize("path", ["api/v1/storage/find", "api/v1/gateway/peers", "x", "healthz/x"])
def test_all_other_routes_need_the_token(hub, path, header):
    for service in hub.processes:
        response = http.post(f"{service.url}/{path}", headers={"Authorization": header})

        assert response.status_code == 401


def test_a_query_over_http_succeeds_and_an_invalid_one_is_refused(hub):
    peers.store_ok(hub, image := instance())
    question = {"level": "STUDY", "keys": {"PatientID": image.PatientID, "StudyDate": ""}}

    (page,) = hub.storage.call("storage/find", question)

    assert page["matches"][0]["StudyDate"] == "20260102"
    with pytest.raises(Exception, match="400 Bad Request"):
        hub.storage.call("storage/find", {"level": "GALAXY"})


def test_metrics_count_what_happened(hub):
    def counts():
        requests = "dimsehub_dimse_requests_total"
        return (
            hub.gateway.metric(requests, operation="C-STORE", outcome="success"),
            hub.gateway.metric(requests, operation="C-STORE", outcome="failure"),
            hub.storage.metric("dimsehub_copies_indexed_total", fate="duplicate"),
        )

    before, image = counts(), instance()
    peers.store(hub, image, image, instance(StudyInstanceUID=None))

    wait_until(
        lambda: [now - then for now, then in zip(counts(), before, strict=True)] == [2, 1, 1]
    )


def test_no_patient_data_reaches_logs_metrics_events_or_file_names(start_hub, mode, request):
    hub = start_hub({"log": {"level": "debug"}}, mode)
    secret = {
        "PatientName": "Planted^Secret",
        "PatientID": "PLANTED1",
        "AccessionNumber": "PLANTED2",
    }
    image = instance(**secret, SpecificCharacterSet="PLANTED")
    with RawAssociation(hub) as wire:
        assert [wire.store(image, encoded(image)[:cut]).Status for cut in (None, -9)] == [0, 0xC000]
    peers.find(hub, **secret)
    peers.find_responses(hub, "STUDY", StudyDate="PLANTED")
    peers.get(hub, offers=[], StudyInstanceUID=image.StudyInstanceUID)
    if mode == "embedded":
        events = b"".join(path.read_bytes() for path in hub.data.glob("events.db*"))
    else:
        events = asyncio.run(kafka_events(request.getfixturevalue("kafka"), hub))

    metrics = "".join(http.get(f"{each.url}/metrics").text for each in hub.processes)
    seen = hub.log + metrics + events.decode("latin_1") + str(hub.blob_files())
    assert "planted" not in seen.lower()
    assert image.SOPInstanceUID.encode() in events
    lines = [json.loads(line) for line in hub.log.splitlines() if line.startswith("{")]
    followed = {
        line["event"] for line in lines if line.get("correlation_id") == image.StudyInstanceUID
    }
    assert followed == {"instance stored", "instances indexed"}


async def kafka_events(kafka, hub):
    topics = [f"{hub.settings['kafka']['prefix']}.instances.{n}" for n in ("received", "indexed")]
    options = {
        "bootstrap_servers": kafka.address,
        "auto_offset_reset": "earliest",
        "metadata_max_age_ms": 500,
    }
    async with asyncio.timeout(60), AIOKafkaConsumer(**options) as consumer:
        while not set(topics) <= await consumer.topics():
            await asyncio.sleep(0.1)
        consumer.subscribe(topics)
        values = [(await consumer.getone()).value for _ in topics]
    assert {json.loads(value)["name"] for value in values} == {
        "InstanceReceived",
        "InstanceIndexed",
    }
    return b"".join(values)


def test_sigterm_lets_a_store_finish_ends_idle_associations_and_accepts_no_new_ones(
    start_hub, mode
):
    hub, image = start_hub(mode=mode), instance(side=400)

    with RawAssociation(hub) as idle, RawAssociation(hub) as busy:
        *most, last = busy.store_pdus(image)
        busy.send(*most)
        hub.gateway.popen.send_signal(signal.SIGTERM)
        assert isinstance(idle.read_pdu(), peers.pdu.A_ABORT_RQ)
        assert not is_listening(hub.port) and not hub.gateway.is_ready()
        busy.send(last)
        assert busy.message().command_set.Status == 0
        assert isinstance(busy.release(), peers.pdu.A_RELEASE_RP)

    assert hub.gateway.popen.wait(60) == hub.storage.stop() == hub.commitment.stop() == 0
    assert '"level": "error"' not in hub.log and "Traceback" not in hub.log
    assert len(peers.find(hub.start(), PatientID=image.PatientID)) == 1


def test_an_association_that_never_ends_is_aborted_when_the_drain_is_over(start_hub):
    hub = start_hub({"shutdown": {"drain": 0.5, "idle": 600}})

    with RawAssociation(hub) as endless:
        endless.send(*endless.store_pdus(instance(side=400))[:-1])

        assert hub.gateway.stop() == 0
        assert isinstance(endless.read_pdu(), peers.pdu.A_ABORT_RQ)

    assert hub.blob_files() == []


def test_a_second_hub_is_told_what_is_already_in_use(embedded, tmp_path):
    same_folder = embedded.cli("up")
    same_port = dimsehub("up", "--data", tmp_path, "--config", embedded.config)

    assert same_folder.returncode == same_port.returncode == 1
    assert "Another dimsehub is using" in same_folder.stderr
    assert f"127.0.0.1:{embedded.port}" in same_port.stderr and "dicom.port" in same_port.stderr


def test_serve_names_a_missing_setting():
    no_token = dimsehub("serve", "storage")
    no_database = dimsehub("serve", "storage", DIMSEHUB_TOKEN=TOKEN)

    assert no_token.returncode == no_database.returncode == 2
    assert "DIMSEHUB_HTTP__TOKEN" in no_token.stderr
    assert "DIMSEHUB_POSTGRES__URL" in no_database.stderr
