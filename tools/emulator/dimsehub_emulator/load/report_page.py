"""The load report as a page."""

import math
from collections.abc import Iterator
from html import escape
from itertools import groupby

from dimsehub import __version__
from dimsehub.util.wording import count, size
from dimsehub_emulator.load.report import Audit, LoadReport
from dimsehub_emulator.markup import page, table

Line = list[tuple[float, float | None]]  # None is a gap

LATENCY_HEADINGS = ("Milliseconds", "Count", "Median", "90%", "99%", "Longest")
_STYLE = """
.plots { display: grid; gap: 0 2rem; }
@media (min-width: 50rem) { .plots { grid-template-columns: 1fr 1fr; } }
figure { margin: .6rem 0; } figcaption span { margin-left: .8em; white-space: nowrap; }
svg text { font-size: 12px; fill: currentColor; } svg line { stroke: #8884; }
polyline { fill: none; stroke-width: 1.6; stroke-linejoin: round; stroke-linecap: round; }
"""
_COLOURS = ("#2f7ed8", "#d9730d", "#8b5cf6")
_LEFT, _RIGHT, _TOP, _BOTTOM = 68, 460, 10, 160
_PLOTS = {
    "Instances a second": {"acknowledged": "instances_per_second"},
    "Megabytes a second": {"acknowledged": "megabytes_per_second"},
    "C-STORE, in milliseconds": {"median": "store_p50", "99%": "store_p99"},
    "Devices": {
        "busy": "busy_devices",
        "exams waiting": "waiting_exams",
        "reports awaited": "awaited_reports",
    },
    "The hub's backlog": {"events": "backlog_events"},
    "Errors": {"failed tries": "errors"},
}


def summary(report: LoadReport) -> list[str]:
    exams, mix = report.exams, ", ".join(f"{n} {kind}" for kind, n in report.mix.items())
    return [
        f"{count(sum(report.mix.values()), 'device')} ({mix}) completed {exams.completed:,} of "
        f"{count(exams.due, 'exam')} in {report.seconds:,.0f} s.",
        f"{count(report.instances, 'instance')} ({size(report.bytes)}) were acknowledged: "
        f"{report.instances_per_second:,g} a second, with {report.offered_rate:,g} offered.",
    ]


def latency_rows(report: LoadReport) -> list[list[str]]:
    return [
        [
            name,
            f"{each.count:,}",
            *(f"{ms:,.{int(ms < 100)}f}" for ms in (each.p50, each.p90, each.p99, each.max)),
        ]
        for name, each in report.latencies.items()
    ]


def report_page(report: LoadReport) -> str:
    return page(
        f"Load on {report.peers['storage']}", report.passed, report.verdict, _body(report), _STYLE
    )


def _body(report: LoadReport) -> Iterator[str]:
    about = (
        f"{report.started:%F %T %Z}, by dimsehub {__version__} with seed {report.seed}. The "
        f"generator used {report.generator_cpu_seconds:,.0f} s of processor time."
    )
    yield from (f"<p>{escape(each)}</p>" for each in (*summary(report), about))
    yield from (f'<p class="finding warning">{escape(each)}</p>' for each in report.remarks())
    yield '<h2>Over time</h2><div class="plots">'
    for title, fields in _PLOTS.items():
        lines: dict[str, Line] = {
            label: [(each.second, getattr(each, name)) for each in report.timeline]
            for label, name in fields.items()
        }
        if title.startswith("Instances"):
            lines["offered"] = [(each.second, report.offered_rate) for each in report.timeline]
        yield "".join(_plot(title, lines))
    yield "</div><h2>Latency</h2>" + table(LATENCY_HEADINGS, latency_rows(report))
    if report.errors:
        rows = ((each.service, f"{each.times:,}", each.cause) for each in report.errors)
        yield "<h2>Errors</h2>" + table(("Service", "Times", "Cause"), rows)
    if report.audit:
        yield from _audit(report.audit)
    served = ((each, peer, f"{report.steps[each]:,}") for each, peer in report.peers.items())
    yield "<h2>Peers</h2>" + table(("Service", "Peer", "Steps that succeeded"), served)


def _audit(audit: Audit) -> Iterator[str]:
    decoys = f", with {count(audit.decoys, 'decoy')}" * bool(audit.decoys)
    yield f"<h2>Audit</h2><p>It covers {audit.extent()}{decoys}.</p>"
    yield f"<p>It found {'; '.join(audit.findings()) or 'no fault'}.</p>"
    if audit.examples:
        rows = ((e.fault, e.uid, e.study_uid, e.detail) for e in audit.examples)
        yield table(("Fault", "UID", "Study", "Detail"), rows)


def _plot(title: str, lines: dict[str, Line]) -> Iterator[str]:
    points = [(x, y) for line in lines.values() for x, y in line if y is not None]
    if not points:
        return
    longest = max(x for line in lines.values() for x, _ in line) or 1
    unit, name = (60, "min") if longest > 300 else (1, "s")
    heights = _ticks(max(y for _, y in points))

    def across(x: float) -> float:
        return round(_LEFT + (_RIGHT - _LEFT) * x / longest, 1)

    def up(y: float) -> float:
        return round(_BOTTOM - (_BOTTOM - _TOP) * y / heights[-1], 1)

    yield f"<figure><figcaption><b>{escape(title)}</b>"
    for label, colour in zip(lines, _COLOURS, strict=False):
        yield f' <span style="color: {colour}">{label}</span>'
    yield f'</figcaption><svg viewBox="0 0 480 182" role="img" aria-label="{escape(title)}">'
    for y in heights:
        yield f'<line x1="{_LEFT}" x2="{_RIGHT}" y1="{up(y)}" y2="{up(y)}"/>'
        yield f'<text x="{_LEFT - 6}" y="{up(y) + 4}" text-anchor="end">{y:,.10g}</text>'
    for x in (x for x in _ticks(longest / unit) if x * unit <= longest):
        yield f'<text x="{across(x * unit)}" y="177" text-anchor="middle">{x:g} {name}</text>'
    for line, colour in zip(lines.values(), _COLOURS, strict=False):
        for _, stretch in groupby(line, lambda point: point[1] is None):
            if drawn := [f"{across(x)},{up(y)}" for x, y in stretch if y is not None]:
                # The first is there twice, so that a lone point shows.
                yield f'<polyline stroke="{colour}" points="{drawn[0]} {" ".join(drawn)}"/>'
    yield "</svg></figure>"


def _ticks(most: float) -> list[float]:
    """Round numbers from nought, the last of them at least `most`."""
    most = most or 5
    power = 10 ** math.floor(math.log10(most / 5))
    step = next(each * power for each in (1, 2, 5, 10) if 5 * each * power >= most)
    return [step * each for each in range(math.ceil(most / step) + 1)]
