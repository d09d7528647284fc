"""The commissioning report as a page."""

from collections.abc import Iterator
from html import escape

from dimsehub import __version__
from dimsehub_emulator.html_pages import badge, page, table
from dimsehub_emulator.report import Commissioning, Negotiation, Step


def report_page(report: Commissioning) -> str:
    about = f"{report.started:%F %T %Z}, {report.seconds:.1f} s, by dimsehub {__version__}"
    lines = [
        *(f"<p>{escape(each)}</p>" for each in (about, *(f"Study {u}" for u in report.studies))),
        "<table><tr><th>Step<th>Outcome<th>Peer<th>Seconds<th>Result</tr>",
        *(
            f'<tr><td><a href="#step{number}">{escape(step.title)}</a><td class="tight">'
            f'{badge(step.outcome)}<td class="tight">{escape(step.peer)}<td>{step.seconds:.2f}'
            f"<td>{escape(step.summary or next((f.what for f in step.findings), ''))}</tr>"
            for number, step in enumerate(report.steps)
        ),
        "</table>",
        *(line for number, step in enumerate(report.steps) for line in _step(number, step)),
    ]
    return page(f"{report.device}: {report.scenario}", report.passed, report.verdict, lines)


def _step(number: int, step: Step) -> Iterator[str]:
    yield f'<h2 id="step{number}">{escape(step.title)} {badge(step.outcome)}</h2>'
    yield f"<p>{escape(step.summary)}</p>"
    for each in step.findings:
        times = f" ({each.times} times)" * (each.times > 1)
        yield f'<div class="finding {each.severity}"><p>{escape(each.what + times)}</p>'
        for label, words in ("The real device", each.device), ("What to change", each.remedy):
            yield f"<p><b>{label}:</b> {escape(words)}</p>" if words else ""
        yield "</div>"
    alike = {each.model_dump_json(): each for each in step.associations}
    for each_one in alike.values():
        yield from _association(each_one, step.associations.count(each_one))
    if step.messages:
        rows = ((m.operation, m.about, m.status, f"{m.milliseconds:.0f}") for m in step.messages)
        yield f"<details><summary>Messages: {len(step.messages)}</summary>"
        yield table(("Message", "About", "Status", "ms"), rows) + "</details>"


def _association(found: Negotiation, times: int) -> Iterator[str]:
    line = f"{found.calling_ae} to {found.called_ae}{f', {times} times' * (times > 1)}"
    counts = f"{len(found.accepted)} accepted, {len(found.refused)} refused"
    terms = (
        f"The peer is implementation {found.peer_implementation}, and takes PDUs of "
        f"{found.peer_max_pdu or 'any number of'} bytes. The window is {found.window}."
    )
    terms += "".join(f" Options of {name}: {flags}." for name, flags in found.extended.items())
    yield f"<details><summary>Association {escape(line)}: {counts}</summary><p>{escape(terms)}</p>"
    rows = [*found.accepted, *((name, "refused") for name in found.refused)]
    yield table(("Class", "Transfer syntax"), rows) + "</details>"
