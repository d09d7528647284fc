"""These tests watch a busy hub with a real Prometheus, and the rules and dashboards in deploy/."""

import re
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support import peers, workflow
from tests.support.certificates import Certificate
from tests.support.commitment_peers import Archive, Modality
from tests.support.emulated_exams import EmulatedExam
from tests.support.instances import instance, study
from tests.support.monitoring import ROOT, Prometheus, alerts, panel_queries, promtool
from tests.support.processes import free_port, wait_until
from tests.support.servers import http

pytestmark = pytest.mark.cluster

LAST_STORE = "dimsehub_peer_last_store_timestamp_seconds"
INCOMING, OUTGOING = "dimsehub_incoming_requests_total", "dimsehub_outgoing_requests_total"
CALLS = "dimsehub_outgoing_associations_total"


@pytest.fixture(scope="module")
def site(start_shared_hub, tmp_path_factory):
    """Forward MODALITY's images to three peers: one accepts, one refuses, and one is down."""
    own = Certificate(tmp_path_factory.mktemp("tls"), "authority").issue("hub", days=10)
    with (
        Modality() as modality,
        Archive(reports="never") as archive,
        workflow.Ris() as ris,
        peers.StorageScp("PICKY", answer=lambda _: 0xC000) as picky,
        peers.StorageScp("RUDE", answer=lambda event: event.assoc.abort()) as rude,
    ):
        known = modality.as_peer(calls_as=["ALIAS"]) | archive.as_peer(commitment=True)
        known |= picky.as_peer() | rude.as_peer() | ris.as_peer()
        known |= {title: {"host": "127.0.0.1", "port": free_port()} for title in ("GONE", "PET")}
        settings = {
            "peers": known,
            "routes": [{"to": ["ARCHIVE", "PICKY", "GONE"], "calling": ["MODALITY", "ALIAS"]}],
            "mpps": {"forward_to": [ris.title]},
            "printers": {"DIMSEHUB": {"dpi": 50}},
            "hl7": {"port": free_port()},
            "tls": own.settings(),
        }
        hub = start_shared_hub(settings, "cluster", ["worklist"])
        with Prometheus(hub) as prometheus:
            yield SimpleNamespace(hub=hub, modality=modality, prometheus=prometheus)


@pytest.fixture(scope="module")
def worked(site, tmp_path_factory):
    """Run a burst, an exam and some faults, after Prometheus has seen the counters at 0."""
    hub, images = site.hub, study(3)
    uid, port = images[0].StudyInstanceUID, hub.settings["peers"]["PET"]["port"]
    wait_until(lambda: len(site.prometheus.labels_of("dimsehub_ready == 1")) == len(hub.processes))
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda _: peers.store_ok(hub, *study(25), calling="PET"), range(4)))
    assert peers.store(hub, *images, instance(StudyInstanceUID=None), calling="ALIAS")[-1]
    site.modality.request_and_release(hub, [*images, instance()])
    Modality("STRANGER").request_and_release(hub, images)
    with peers.associated(hub, [peers.CT], called="WRONG") as association:
        # Not `is_rejected`: pynetdicom may see the closed socket before it reads the rejection.
        assert not association.is_established
    peers.move(hub, "PICKY", StudyInstanceUID=uid)
    peers.move(hub, "RUDE", StudyInstanceUID=uid)
    peers.get(hub, StudyInstanceUID=uid, calling="ALIAS")
    hub.storage.call("storage/retrieve", {"peer": "GONE", "study": uid})
    workflow.send_accepted_hl7(hub, workflow.orm("1", start=time.strftime("%Y%m%d%H%M")))
    EmulatedExam(
        tmp_path_factory.mktemp("exam"), "petsyngo", hub, port=port, calling_ae="PET"
    ).play()
    return site


def test_incoming_requests_are_counted_by_ae_title_and_in_total(worked):
    count, stores = worked.hub.gateway.metric, {"peer": "MODALITY", "dicom_service": "storage"}

    assert count(INCOMING, outcome="success", **stores) == 3
    assert count(INCOMING, outcome="failure", **stores) == 1
    assert count("dimsehub_incoming_request_seconds_count", **stores) == 4
    assert count(INCOMING, peer="(unknown)", dicom_service="commitment") == 1
    assert count(INCOMING, peer="(unknown)", dicom_service="retrieve") == 2
    assert count("dimsehub_incoming_associations_total", peer="MODALITY", result="called_ae") == 1
    for service in ("worklist", "mpps", "storage", "commitment", "print"):
        assert count(INCOMING, peer="PET", dicom_service=service, outcome="success"), service
    assert count("dimsehub_dimse_requests_total", operation="C-STORE", outcome="failure") == 1
    in_all = count("dimsehub_dimse_request_seconds_count", operation="C-STORE")
    assert in_all == count(INCOMING, operation="C-STORE") > 100
    assert count("dimsehub_associations_total", result="called_ae") == 1


def test_each_services_outgoing_requests_are_counted(worked):
    hub, done = worked.hub, {"outcome": "success"}

    wait_until(lambda: hub.commitment.metric(OUTGOING, peer="ARCHIVE", operation="N-ACTION"))
    wait_until(lambda: hub.worklist.metric(OUTGOING, peer="RIS", dicom_service="mpps", **done))
    wait_until(lambda: hub.storage.metric(OUTGOING, peer="ARCHIVE", **done) == 3)
    wait_until(lambda: hub.storage.metric(OUTGOING, peer="PICKY", outcome="failure") == 3)
    wait_until(lambda: hub.storage.metric(CALLS, peer="GONE", result="unreachable"))
    wait_until(lambda: hub.storage.metric("dimsehub_jobs_failed", queue="PICKY"))
    wait_until(lambda: hub.commitment.metric("dimsehub_jobs_open", queue="(unknown)") == 1)

    assert hub.gateway.metric(OUTGOING, peer="PICKY", outcome="failure") == 3  # of the C-MOVE
    assert hub.gateway.metric(OUTGOING, peer="MODALITY", operation="C-STORE", **done) == 3  # C-GET
    assert hub.gateway.metric(OUTGOING, peer="RUDE", outcome="aborted") >= 1
    assert hub.storage.metric(CALLS, peer="GONE", result="accepted") == 0


def test_the_output_is_conventional_bounded_and_as_the_docs_say(worked):
    rows = re.findall(
        r"^\| (`dimsehub_.*?) \|(.*?)\|", (ROOT / "docs/guides/monitoring.md").read_text(), re.M
    )
    documented = {
        name: {*re.findall(r"`(\w+)`", labels)}
        for names, labels in rows
        for name in re.findall(r"`(\w+)`", names)
    }
    for process in worked.hub.processes:
        text = http.get(f"{process.url}/metrics").text

        promtool("check", "metrics", input=text)
        assert not re.search("STRANGER|ALIAS|VIEWER|WRONG", text)
        for family in text_string_to_metric_families(text):
            if family.name.startswith("dimsehub_") and family.samples:
                name = family.name + "_total" * (family.type == "counter")
                assert {*family.samples[0].labels} - {"le"} == documented[name], name


def test_every_panel_has_data_and_the_rules_see_the_faults(worked):
    prometheus = worked.prometheus
    empty = {
        panel: query.replace("$__rate_interval", "10m").replace("$peer", ".*")
        for panel, query in panel_queries().items()
    }
    assert len(empty) > 30
    deadline = time.monotonic() + 60
    while empty and time.monotonic() < deadline:
        peers.store_ok(worked.hub, *study(5))
        time.sleep(0.5)
        empty = {panel: query for panel, query in empty.items() if not prometheus.labels_of(query)}
    assert empty == {}

    expected = {
        ("RequestsRefused", "MODALITY"),
        ("AssociationsRejected", "MODALITY"),
        ("CommitmentFailed", "MODALITY"),
        ("PeerFailing", "PICKY"),
        ("PeerUnreachable", "GONE"),
        ("JobsFailed", "PICKY"),
        ("CertificateExpiring", None),
    }

    def raised():
        found = prometheus.labels_of("ALERTS")
        return {(each["alertname"], each.get("peer", each.get("queue"))) for each in found}

    wait_until(lambda: expected <= raised())
    rules = [rule for group in prometheus.get("rules")["groups"] for rule in group["rules"]]
    assert {rule["name"]: rule["health"] for rule in rules} == dict.fromkeys(alerts(), "ok")
    used = re.findall(r"dimsehub_\w+", " ".join(rule["expr"] for rule in alerts().values()))
    assert {*used} <= {*prometheus.get("label/__name__/values")}
    assert len(prometheus.labels_of('dimsehub_ready{component!=""}')) == len(worked.hub.processes)


def test_a_new_gateway_knows_when_a_peer_last_stored(worked):
    hub, began = worked.hub, time.time()
    peers.store_ok(hub, instance())
    stored_by = time.time()
    assert hub.gateway.stop() == 0

    hub.gateway.start()

    assert began <= wait_until(lambda: hub.gateway.metric(LAST_STORE, peer="MODALITY"))
    assert hub.gateway.metric(LAST_STORE, peer="MODALITY") < stored_by + 1
    assert 0 < hub.gateway.metric(LAST_STORE, peer="PET") < began
    assert not hub.gateway.metric(LAST_STORE, peer="ARCHIVE")
    wait_until(lambda: hub.gateway.metric("dimsehub_ready"))
