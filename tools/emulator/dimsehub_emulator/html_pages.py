"""What the reports' pages share. Each is one HTML file that needs nothing else."""

from collections.abc import Iterable
from html import escape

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


def page(title: str, passed: bool, verdict: str, body: Iterable[str], style: str = "") -> str:
    lines = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        f'<meta name="viewport" content="width=device-width"><title>{escape(title)}</title>',
        f"<style>{_STYLE}{style}</style><h1>{escape(title)}</h1>",
        f"<p>{badge('passed' if passed else 'failed')} {escape(verdict)}</p>",
    ]
    return "\n".join([*lines, *body, "</html>\n"])


def table(headings: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    body = ("<tr>" + "".join(f"<td>{escape(cell)}" for cell in row) for row in rows)
    return f"<table><tr>{''.join(f'<th>{each}' for each in headings)}{''.join(body)}</table>"


def badge(outcome: str) -> str:
    return f'<span class="badge {outcome}">{outcome}</span>'
