"""Render a structured report as HTML or as plain text (PS3.18 8.7.4)."""

from collections.abc import Iterator
from html import escape

from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.reports import children, meaning, value_as_text
from dimsehub.dicom.value_formats import format_date, format_person_name

HTML, PLAIN_TEXT = "text/html", "text/plain"
REPORT_TYPES = (HTML, PLAIN_TEXT)  # the first is the default


def render_report(report: Attributes, media_type: str) -> bytes:
    """Return the report's title, patient, state and content tree, encoded in UTF-8."""
    title = meaning(report) or "Report"
    details = (
        format_person_name(text(report, "PatientName")),
        text(report, "PatientID"),
        format_date(text(report, "ContentDate")),
        text(report, "CompletionFlag").lower(),
        text(report, "VerificationFlag").lower(),
    )
    subtitle = "; ".join(filter(None, details))
    if media_type == PLAIN_TEXT:
        return "\n".join([title, subtitle, "", *_lines(report, ""), ""]).encode()
    head = f'<!DOCTYPE html>\n<meta charset="utf-8">\n<title>{escape(title)}</title>\n'
    return f"{head}<h1>{escape(title)}</h1>\n<p>{escape(subtitle)}</p>\n{_list(report)}".encode()


def _describe(item: Attributes) -> list[str]:
    """Return the lines of a content item's name and value."""
    return ": ".join(filter(None, (meaning(item), value_as_text(item)))).splitlines()


def _lines(parent: Attributes, indent: str) -> Iterator[str]:
    for item in children(parent):
        yield from (indent + line for line in _describe(item))
        yield from _lines(item, indent + "  ")


def _list(parent: Attributes) -> str:
    entries = [
        f"<li>{'<br>'.join(map(escape, _describe(item)))}{_list(item)}</li>\n"
        for item in children(parent)
    ]
    return f"<ul>\n{''.join(entries)}</ul>\n" if entries else ""
