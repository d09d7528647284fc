"""A real Prometheus watches a hub at work, with the rules and dashboards in deploy/."""

import re
import time
from types import SimpleNamespace

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support import peers
from tests.support.certificates import Certificate
from tests.support.committing import Archive, Modality
from tests.support.instances import instance, study
from tests.support.monitoring import ROOT, Prometheus, alerts, panel_queries, promtool
from tests.support.processes import free_port, wait_until
from tests.support.servers import http

LAST_STORE = "dimsehub_peer_last_store_timestamp_seconds"
OUTGOING, CALLS = "dimsehub_outgoing_requests_total", "dimsehub_outgoing_associations_total"


@pytest.fixture(scope="module")
def site(start_shared_hub, mode, tmp_path_factory):
    """Three peers are sent everything: one commits it, one refuses it, and one is not there."""
    own = Certificate(tmp_path_factory.mktemp("tls"), "authority").signs("hub", days=10)
    with (
        Modality() as modality,
        Archive() as archive,
        peers.Destination("PICKY", answer=lambda _: 0xC000) as picky,
    ):
        known = modality.as_peer(calls_as=["ALIAS"]) | archive.as_peer(commitment=True)
        known |= picky.as_peer() | {"GONE": {"host": "127.0.0.1", "port": free_port()}}
        routes = [{"to": ["ARCHIVE", "PICKY", "GONE"]}]
        hub = start_shared_hub({"peers": known, "routes": routes, "tls": own.settings()}, mode)
        with Prometheus(hub) as prometheus:
            yield SimpleNamespace(hub=hub, modality=modality, prometheus=prometheus)


@pytest.fixture(scope="module")
def worked(site):
    """One exam with faults in it, after Prometheus has seen the counters at 0."""
    hub, images = site.hub, study(3)
    wait_until(lambda: len(site.prometheus.labels_of("up == 1")) == len(hub.processes))
    assert peers.store(hub, *images, instance(StudyInstanceUID=None), calling="ALIAS")[-1]
    site.modality.ask_and_leave(hub, [*images, instance()])
    Modality("STRANGER").ask_and_leave(hub, images)
    peers.move(hub, "PICKY", StudyInstanceUID=images[0].StudyInstanceUID)
    hub.storage.call("storage/retrieve", {"peer": "GONE", "study": images[0].StudyInstanceUID})
    return site


def test_each_request_is_counted_under_its_service_and_peer(worked):
    gateway, storage, commitment = worked.hub.gateway, worked.hub.storage, worked.hub.commitment
    requests, stores = "dimsehub_incoming_requests_total", {"dicom_service": "storage"}

    wait_until(lambda: commitment.metric(OUTGOING, peer="ARCHIVE", operation="N-ACTION"))
    wait_until(lambda: storage.metric(OUTGOING, peer="ARCHIVE", outcome="success", **stores) == 3)
    wait_until(lambda: storage.metric(CALLS, peer="GONE", result="unreachable"))
    wait_until(lambda: storage.metric("dimsehub_jobs_failed", queue="PICKY"))
    wait_until(lambda: commitment.metric("dimsehub_jobs_open", queue="(unknown)") == 1)
    wait_until(
        lambda: commitment.metric("dimsehub_commitment_failures_total", peer="MODALITY") == 1
    )

    assert gateway.metric(requests, peer="MODALITY", outcome="success", **stores) == 3
    assert gateway.metric(requests, peer="MODALITY", outcome="failure", **stores) == 1
    assert gateway.metric("dimsehub_incoming_request_seconds_count", peer="MODALITY", **stores) == 4
    assert gateway.metric(requests, peer="(unknown)", dicom_service="commitment") == 1
    assert gateway.metric(requests, peer="(unknown)", dicom_service="retrieve") == 1
    refused = [
        each.metric(OUTGOING, peer="PICKY", outcome="failure") for each in worked.hub.processes
    ]
    assert sum(refused) == 6  # routed, and moved
    assert storage.metric(CALLS, peer="GONE", result="accepted") == 0


def test_the_output_is_conventional_bounded_and_as_the_docs_say(worked):
    rows = re.findall(
        r"^\| (`dimsehub_.*?) \|(.*?)\|", (ROOT / "docs/monitoring.md").read_text(), re.M
    )
    documented = {
        name: {*re.findall(r"`(\w+)`", labels)}
        for names, labels in rows
        for name in re.findall(r"`(\w+)`", names)
    }
    for process in worked.hub.processes:
        text = http.get(f"{process.url}/metrics").text

        promtool("check", "metrics", input=text)
        assert not re.search("STRANGER|ALIAS|VIEWER", text)
        for family in text_string_to_metric_families(text):
            if family.name.startswith("dimsehub_") and family.samples:
                name = family.name + "_total" * (family.type == "counter")
                assert {*family.samples[0].labels} - {"le"} == documented[name], name


def test_every_panel_has_data_and_the_rules_see_the_faults(worked):
    prometheus = worked.prometheus
    empty = {
        panel: query.replace("$__rate_interval", "1m").replace("$peer", ".*")
        for panel, query in panel_queries().items()
    }
    assert len(empty) > 30
    deadline = time.monotonic() + 60
    while empty and time.monotonic() < deadline:
        peers.keep(worked.hub, *study(5))
        time.sleep(0.5)
        empty = {panel: query for panel, query in empty.items() if not prometheus.labels_of(query)}
    assert empty == {}

    expected = {
        ("RequestsRefused", "MODALITY"),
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
    peers.keep(hub, instance())
    stored_by = time.time()
    assert hub.gateway.stop() == 0

    hub.gateway.start()

    assert began <= wait_until(lambda: hub.gateway.metric(LAST_STORE, peer="MODALITY"))
    assert hub.gateway.metric(LAST_STORE) < stored_by + 1  # no other peer has stored
    wait_until(lambda: hub.gateway.metric("dimsehub_ready"))
