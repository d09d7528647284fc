"""This module renders the load report as an HTML page, and words its summary."""

from dimsehub.util.wording import count, size
from dimsehub_emulator.html_pages import render_page
from dimsehub_emulator.load.charts import Chart, Samples, lay_out_chart
from dimsehub_emulator.load.report import LoadReport

LATENCY_HEADINGS = ("Milliseconds", "Count", "Median", "90%", "99%", "Longest")

_RATE_CHART = "Instances per second"
# For each chart: the label of each curve, and the field of `TimelinePoint` that it shows.
_CHARTS = {
    _RATE_CHART: {"acknowledged": "instances_per_second"},
    "Megabytes per second": {"acknowledged": "megabytes_per_second"},
    "C-STORE latency, in milliseconds": {"median": "store_p50", "99%": "store_p99"},
    "Devices": {
        "busy": "busy_devices",
        "exams waiting": "waiting_exams",
        "reports awaited": "awaited_reports",
    },
    "The hub's backlog": {"events": "backlog_events"},
    "Errors": {"failed attempts": "errors"},
}


def summary(report: LoadReport) -> list[str]:
    """Return the sentences that open the report, on the page and on the terminal."""
    exams = report.exams
    mix = ", ".join(f"{devices} {profile}" for profile, devices in report.mix.items())
    return [
        f"{count(sum(report.mix.values()), 'device')} ({mix}) completed {exams.completed:,} of "
        f"{count(exams.due, 'exam')} in {report.seconds:,.0f} s.",
        f"{count(report.instances, 'instance')} ({size(report.bytes)}) were acknowledged: "
        f"{report.instances_per_second:,g} per second, with {report.offered_rate:,g} offered.",
    ]


def latency_rows(report: LoadReport) -> list[list[str]]:
    """Return the cells of the latency table, in the order of `LATENCY_HEADINGS`."""
    return [
        [name, f"{each.count:,}", *map(_milliseconds, (each.p50, each.p90, each.p99, each.max))]
        for name, each in report.latencies.items()
    ]


def report_page(report: LoadReport) -> str:
    return render_page(
        "load.html",
        title=f"Load on {report.peers['storage']}",
        report=report,
        summary=summary(report),
        charts=_charts(report),
        latency_headings=LATENCY_HEADINGS,
        latency_rows=latency_rows(report),
    )


def _milliseconds(value: float) -> str:
    return f"{value:,.1f}" if value < 100 else f"{value:,.0f}"


def _charts(report: LoadReport) -> list[Chart]:
    charts = []
    for title, fields in _CHARTS.items():
        samples: dict[str, Samples] = {
            label: [(point.second, getattr(point, field)) for point in report.timeline]
            for label, field in fields.items()
        }
        if title == _RATE_CHART:
            samples["offered"] = [(point.second, report.offered_rate) for point in report.timeline]
        if chart := lay_out_chart(title, samples):
            charts.append(chart)
    return charts
