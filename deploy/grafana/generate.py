"""This script writes the Grafana dashboards. Usage: python deploy/grafana/generate.py [FOLDER]

Every replica reports the full value of a shared metric, such as a backlog or a queue's length.
The queries therefore combine those metrics with max, and not with sum.
"""

import json
import sys
from pathlib import Path

import yaml
from grafana_foundation_sdk.builders import dashboard
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import common as kinds
from grafana_foundation_sdk.models import dashboard as models
from panels import Panel, bars, figure, graph, quantile, rate, sparse, stacked

FOLDER = Path(__file__).with_name("dashboards")
RULES = Path(__file__).parents[1] / "prometheus/alerts.yml"
SOURCE = kinds.DataSourceRef(type_val="prometheus", uid="${source}")
REQUESTS, SECONDS = "dimsehub_incoming_requests_total", "dimsehub_incoming_request_seconds"
OUTGOING = "dimsehub_outgoing_requests_total"
STORED = 'operation="C-STORE", outcome="success"'
FAILED = 'outcome=~"failure|aborted"'
PEER = 'peer=~"$peer"'


def overview() -> dict[str, list[Panel]]:
    processes = 'job="dimsehub"'
    groups = yaml.safe_load(RULES.read_text())["groups"]
    alert_names = "|".join(rule["alert"] for group in groups for rule in group["rules"])
    firing = f'ALERTS{{alertstate="firing", alertname=~"{alert_names}"}}'
    alert_legend = (
        "{{alertname}} {{peer}}{{queue}}{{group}}{{check}}{{component}}{{instance}}{{kind}}"
    )
    unready = f"count(up{{{processes}}}) - (sum(dimsehub_ready) or vector(0))"
    # A hub that has never had a job reports no queues. The second term then shows 0.
    failed = "sum(max by (service, queue) (dimsehub_jobs_failed)) or 0 * max(dimsehub_ready)"
    return {
        "Now": [
            figure("Processes not ready", unready, red_from=1),
            figure("Open associations", "sum(dimsehub_associations_open)"),
            figure(
                "Age of the oldest waiting event",
                "max(dimsehub_consumer_oldest_event_seconds)",
                "s",
                300,
            ),
            figure("Failed jobs", failed, red_from=1),
            figure("Dead letters", "max(dimsehub_dead_letters_waiting)", red_from=1),
            figure("Disk used", "max(dimsehub_disk_used_ratio)", "percentunit", 0.95),
            stacked(sparse("Alerts", "short", {alert_legend: firing})).span(24),
        ],
        "Traffic": [
            graph(
                "Instances per second",
                "short",
                {
                    "stored": rate(f"{REQUESTS}{{{STORED}}}"),
                    "indexed": rate("dimsehub_copies_indexed_total"),
                    "sent": rate(f"{OUTGOING}{{{STORED}}}"),
                },
            ),
            graph("Bytes received", "Bps", {"received": rate("dimsehub_received_bytes_total")}),
            graph("Requests", "reqps", {"{{dicom_service}}": rate(REQUESTS, "dicom_service")}),
            sparse(
                "Failed requests",
                "reqps",
                {"{{dicom_service}}": rate(f"{REQUESTS}{{{FAILED}}}", "dicom_service")},
            ),
            graph(
                "Response time, 95th percentile",
                "s",
                {"{{dicom_service}}": quantile(0.95, SECONDS, "dicom_service")},
            ),
            graph(
                "Associations",
                "reqps",
                {"{{result}}": rate("dimsehub_incoming_associations_total", "result")},
            ),
        ],
        "Resources": [
            graph(
                "CPU cores",
                "short",
                {
                    "{{component}} {{instance}}": rate(
                        f"process_cpu_seconds_total{{{processes}}}", "component, instance"
                    )
                },
            ),
            graph(
                "Memory",
                "bytes",
                {"{{component}} {{instance}}": f"process_resident_memory_bytes{{{processes}}}"},
            ),
            graph(
                "Free space in the blob store",
                "bytes",
                {"free": "min(dimsehub_disk_free_bytes)"},
                "This panel is empty if the blob store is S3.",
            ),
            graph(
                "Failing readiness checks",
                "short",
                {"{{check}}": "sum by (check) (1 - dimsehub_check_ok)"},
                "For each check of /readyz, the number of processes in which it fails.",
            ),
        ],
    }


def devices() -> dict[str, list[Panel]]:
    last_store = f"max by (peer) (dimsehub_peer_last_store_timestamp_seconds{{{PEER}}})"
    uncommitted = f"dimsehub_commitment_failures_total{{{PEER}}}"
    expiry = "dimsehub_certificate_expiry_timestamp_seconds"
    return {
        "Incoming requests": [
            bars(
                "Time since the last C-STORE",
                f"time() - {last_store}",
                "peer",
                "s",
                (4 * 3600, "yellow"),
                (4 * 86400, "red"),
            ),
            sparse(
                "Instances received per second",
                "short",
                {"{{peer}}": rate(f"{REQUESTS}{{{STORED}, {PEER}}}", "peer")},
            ),
            graph(
                "Requests",
                "reqps",
                {
                    "{{dicom_service}} {{operation}}": rate(
                        f"{REQUESTS}{{{PEER}}}", "dicom_service, operation"
                    )
                },
            ),
            sparse(
                "Failed requests",
                "reqps",
                {
                    "{{peer}} {{dicom_service}}": rate(
                        f"{REQUESTS}{{{FAILED}, {PEER}}}", "peer, dicom_service"
                    )
                },
            ),
            graph(
                "C-STORE time, 95th percentile",
                "s",
                {"{{peer}}": quantile(0.95, SECONDS, "peer", f'operation="C-STORE", {PEER}')},
                "This includes the time for transferring the instance over the network.",
            ),
            sparse(
                "Rejected associations",
                "reqps",
                {
                    "{{peer}} {{result}}": rate(
                        f'dimsehub_incoming_associations_total{{result!="accepted", {PEER}}}',
                        "peer, result",
                    )
                },
            ),
        ],
        "Outgoing requests": [
            sparse(
                "Requests to peers", "reqps", {"{{peer}}": rate(f"{OUTGOING}{{{PEER}}}", "peer")}
            ),
            sparse(
                "Failed requests and connections",
                "reqps",
                {
                    "{{peer}} failed": rate(f"{OUTGOING}{{{FAILED}, {PEER}}}", "peer"),
                    "{{peer}} not reached": rate(
                        f'dimsehub_outgoing_associations_total{{result!="accepted", {PEER}}}',
                        "peer",
                    ),
                },
            ),
            graph(
                "Response time of peers, 95th percentile",
                "s",
                {
                    "{{peer}} {{operation}}": quantile(
                        0.95, "dimsehub_outgoing_request_seconds", "peer, operation", PEER
                    )
                },
            ),
            sparse(
                "Failed commitments in the last hour",
                "short",
                {"{{peer}}": f"round(sum by (peer) (increase({uncommitted}[1h])))"},
            ),
        ],
        "Certificates": [
            graph(
                "Time until each certificate expires",
                "s",
                {"{{kind}} {{name}}": f"min by (kind, name) ({expiry}) - time()"},
                "This panel is empty if the hub does not use TLS.",
            ).span(24),
        ],
    }


def pipeline() -> dict[str, list[Panel]]:
    def by_queue(metric: str) -> dict[str, str]:
        return {"{{service}}: {{queue}}": f"max by (service, queue) (dimsehub_{metric})"}

    def by_group(metric: str) -> dict[str, str]:
        return {"{{group}}": f"max by (group) (dimsehub_consumer_{metric})"}

    return {
        "Events": [
            graph("Events waiting to be processed", "short", by_group("backlog_events")),
            graph("Age of the oldest waiting event", "s", by_group("oldest_event_seconds")),
            graph(
                "Events processed per second",
                "short",
                {"{{group}}": rate("dimsehub_events_handled_total", "group")},
            ),
            graph("Dead letters", "short", {"waiting": "max(dimsehub_dead_letters_waiting)"}),
        ],
        "Jobs": [
            sparse("Open jobs", "short", by_queue("jobs_open")),
            sparse("Age of the oldest open job", "s", by_queue("jobs_oldest_seconds")),
            sparse("Failed jobs", "short", by_queue("jobs_failed")),
            sparse("Consecutive job runs stopped by an outage", "short", by_queue("queue_outages")),
            graph(
                "Job runs per second",
                "short",
                {"{{kind}} {{state}}": rate("dimsehub_job_runs_total", "kind, state")},
                "The state is that of the job after the run. A queued job will be retried.",
            ),
            graph(
                "Duration of a job run, 95th percentile",
                "s",
                {"{{kind}}": quantile(0.95, "dimsehub_job_run_seconds", "kind")},
            ),
        ],
        "Storage commitment": [
            graph(
                "Open transactions",
                "short",
                {"{{state}}": "max by (state) (dimsehub_commitments_open)"},
            ),
            graph(
                "Instances committed or failed per second",
                "short",
                {
                    "{{role}} {{outcome}}": rate(
                        "dimsehub_commitment_instances_total", "role, outcome"
                    )
                },
                "scp: a device requested commitment from the hub. "
                "scu: the hub requested commitment from an archive.",
            ),
        ],
    }


def build_dashboard(name: str, rows: dict[str, list[Panel]]) -> dashboard.Dashboard:
    builder = dashboard.Dashboard(f"dimsehub {name}").uid(f"dimsehub-{name}").tags(["dimsehub"])
    builder.refresh("30s").time("now-6h", "now").tooltip(models.DashboardCursorSync.CROSSHAIR)
    others = dashboard.DashboardLink("Dashboards").type(models.DashboardLinkType.DASHBOARDS)
    builder.link(others.tags(["dimsehub"]).keep_time(True))
    builder.with_variable(dashboard.DatasourceVariable("source").label("Source").type("prometheus"))
    if name == "devices":
        peers = dashboard.QueryVariable("peer").label("Peer").datasource(SOURCE)
        peers.query("label_values(dimsehub_incoming_associations_total, peer)")
        peers.refresh(models.VariableRefresh.ON_TIME_RANGE_CHANGED)
        peers.sort(models.VariableSort.ALPHABETICAL_ASC)
        peers.current(models.VariableOption(text="All", value="$__all"))
        builder.with_variable(peers.multi(True).include_all(True).all_value(".*"))
    number = 0
    for title, panels in rows.items():
        builder.with_row(dashboard.Row(title).id(number := number + 1))
        for panel in panels:
            builder.with_panel(panel.id(number := number + 1).datasource(SOURCE))
    return builder


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else FOLDER
    for rows in (overview, devices, pipeline):
        built = build_dashboard(rows.__name__, rows()).build()
        text = json.dumps(built, cls=JSONEncoder, indent=1, sort_keys=True)
        (folder / f"{rows.__name__}.json").write_text(text + "\n")
