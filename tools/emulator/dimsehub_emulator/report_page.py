"""The report as one HTML file that needs nothing else."""

from collections.abc import Iterable, Iterator
from html import escape

from dimsehub import __version__
from dimsehub_emulator.report import Commissioning, Negotiation, Step

_STYLE = """
:root { color-scheme: light dark; }
body { font: 15px/1.45 system-ui, sans-serif; max-width: 62rem; margin: auto; padding: 1rem; }
table { border-collapse: collapse; width: 100%; margin: .5rem 0; }
th, td { text-align: left; vertical-align: top; padding: .25rem .75rem .25rem 0; }
tr { border-bottom: 1px solid #8884; } td { overflow-wrap: anywhere; }
td:first-child, td.tight { white-space: nowrap; }
h2 { font-size: 1.1rem; margin: 1.8rem 0 .3rem; } p { margin: .3rem 0; }
summary { cursor: pointer; } a { color: inherit; }
.finding { border-left: 4px solid var(--tone); padding: .1rem .8rem; margin: .6rem 0; }
.badge { color: white; background: var(--tone); border-radius: 4px; padding: 0 .45em; }
.passed { --tone: #1a7f37; } .failed, .lacking { --tone: #c62828; }
.warning, .untested { --tone: #9a6700; } .skipped { --tone: #6e7781; }
"""


def report_page(report: Commissioning) -> str:
    title = escape(f"{report.device}: {report.scenario}")
    about = f"{report.started:%F %T %Z}, {report.seconds:.1f} s, by dimsehub {__version__}"
    lines = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        f'<meta name="viewport" content="width=device-width"><title>{title}</title>',
        f"<style>{_STYLE}</style><h1>{title}</h1>",
        f"<p>{_badge('passed' if report.passed else 'failed')} {escape(report.verdict)}</p>",
        *(f"<p>{escape(each)}</p>" for each in (about, *(f"Study {u}" for u in report.studies))),
        "<table><tr><th>Step<th>Outcome<th>Peer<th>Seconds<th>Result</tr>",
        *(
            f'<tr><td><a href="#step{number}">{escape(step.title)}</a><td class="tight">'
            f'{_badge(step.outcome)}<td class="tight">{escape(step.peer)}<td>{step.seconds:.2f}'
            f"<td>{escape(step.summary or next((f.what for f in step.findings), ''))}</tr>"
            for number, step in enumerate(report.steps)
        ),
        "</table>",
        *(line for number, step in enumerate(report.steps) for line in _step(number, step)),
    ]
    return "\n".join([*lines, "</html>\n"])


def _step(number: int, step: Step) -> Iterator[str]:
    yield f'<h2 id="step{number}">{escape(step.title)} {_badge(step.outcome)}</h2>'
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
        yield _table(("Message", "About", "Status", "ms"), rows) + "</details>"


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
    yield _table(("Class", "Transfer syntax"), rows) + "</details>"


def _table(headings: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    body = ("<tr>" + "".join(f"<td>{escape(cell)}" for cell in row) for row in rows)
    return f"<table><tr>{''.join(f'<th>{each}' for each in headings)}{''.join(body)}</table>"


def _badge(outcome: str) -> str:
    return f'<span class="badge {outcome}">{outcome}</span>'
