"""README.TXT and the pages for a browser, as IHE Portable Data for Imaging lays them out.

They are XHTML with no script and no style sheet. All that they say of patients comes from the
directory, so they identify nobody whom it does not.
"""

import html
import re
import textwrap
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from dimsehub import __version__
from dimsehub.contracts.calls.media import Cover
from dimsehub.dicom.attributes import Attributes, items, text
from dimsehub.dicom.reports import meaning, value_as_text
from dimsehub.dicom.value_formats import day, person
from dimsehub.util.wording import count, listed
from dimsehub_media.filesets.directory import Directory, Record
from dimsehub_media.filesets.records import NO_DATE

DICOM, WEB, DOCUMENTS, VIEWER = "DICOM", "IHE_PDI", "DOCS", "VIEWER"
INDEX, README, THUMBNAIL = "INDEX.HTM", "README.TXT", "THUMB.JPG"
MADE_BY = "Made by dimsehub"

_CONFIDENTIAL = "This medium holds confidential health information."
_NOT_FOR_DIAGNOSIS = "The pictures on these pages are previews, and not for diagnosis."
_TO_THE_ROOT = "../../../"
_PER_PAGE = 100


class Exhibit(NamedTuple):
    """A picture or a document on the pages of its series."""

    path: str
    caption: str


def front_pages(directory: Directory, cover: Cover, has: Callable[[str], bool]) -> dict[str, bytes]:
    """`has` says whether a file or folder is on the medium."""
    pages = {README: _readme(cover, has), INDEX: _overview(directory, cover, has, "")}
    if has(WEB):
        pages[f"{WEB}/{INDEX}"] = _overview(directory, cover, has, "../")
    return pages


def series_pages(
    folder: str, lineage: Sequence[Record], exhibits: Sequence[Exhibit]
) -> dict[str, bytes]:
    groups = [exhibits[at : at + _PER_PAGE] for at in range(0, len(exhibits), _PER_PAGE)]
    names = [INDEX, *(f"PAGE{number + 1:04}.HTM" for number in range(1, len(groups)))]
    patient, study, series = (record.keys for record in lineage)
    pages = {}
    for name, group in zip(names, groups, strict=False):
        turns = [
            f"<b>{number}</b>" if each == name else _link(each, str(number))
            for number, each in enumerate(names, 1)
        ]
        ways = _link(f"../../{INDEX}", "All studies")
        ways = f"<p>{ways}{' &#183; Page ' + ' '.join(turns) if len(turns) > 1 else ''}</p>"
        body = [ways, _tag("h2", patient_line(patient)), _tag("p", study_line(study))]
        body += [_tag("h3", _series_line(series)), _tag("p", _NOT_FOR_DIAGNOSIS)]
        pages[f"{folder}/{name}"] = _page(_series_line(series), [*body, *map(_shown, group), ways])
    return pages


def report_page(report: Attributes) -> bytes:
    """A structured report's content as nested lists."""
    title = meaning(report) or "Report"
    state = listed(text(report, "CompletionFlag"), text(report, "VerificationFlag")).lower()
    top = [f"<p>{_link(INDEX, 'Back')}</p>", _tag("h2", title)]
    who = _tag("p", listed(patient_line(report), day(text(report, "ContentDate")), state))
    return _page(title, [*top, who, *_content(report)])


def patient_line(keys: Attributes) -> str:
    name, patient_id = person(text(keys, "PatientName")), text(keys, "PatientID")
    born = day(text(keys, "PatientBirthDate"))
    return listed(name, (patient_id != name and f"ID {patient_id}") or "", born and f"born {born}")


def study_line(keys: Attributes) -> str:
    date = text(keys, "StudyDate")
    return listed(day(date) if date != NO_DATE else "", text(keys, "StudyDescription")) or "Study"


def remarks(cover: Cover) -> list[str]:
    """What whoever holds this volume must know about it."""
    found = [f"Volume {cover.volume} of {cover.volumes}."] if cover.volumes > 1 else []
    if cover.deidentified:
        is_low = cover.deidentified == "low"
        found.append("Names removed, but not anonymous." if is_low else "De-identified.")
    return found + ([f"{count(cover.left_out, 'object')} left out."] if cover.left_out else [])


def _readme(cover: Cover, has: Callable[[str], bool]) -> bytes:
    parts = {
        INDEX: "Open this in a web browser to see what is here.",
        "DICOMDIR": "The directory, for a medical image viewer or archive.",
        DICOM: "The images and reports, in DICOM format and full quality.",
        WEB: "Previews for a web browser. They are not for diagnosis.",
        DOCUMENTS: "Documents, as PDF.",
        VIEWER: "A viewer, supplied by the institution. It does not start by itself.",
        "LABEL.PNG": "A label for this medium, 120 mm wide.",
    }
    always = (INDEX, "DICOMDIR", "LABEL.PNG")
    profile = f" as {cover.profile}" if cover.profile else ""
    paragraphs = [
        ["MEDICAL IMAGES", cover.institution, *cover.contact.splitlines()],
        textwrap.wrap(" ".join([_CONFIDENTIAL, *remarks(cover)]), 78),
        [f"{name:<11} {what}" for name, what in parts.items() if name in always or has(name)],
        [f"{MADE_BY} {__version__} on {cover.created}{profile}."],
    ]
    whole = "\r\n\r\n".join("\r\n".join(filter(None, lines)) for lines in paragraphs) + "\r\n"
    return whole.encode("ascii" if whole.isascii() else "utf-8-sig")


def _overview(directory: Directory, cover: Cover, has: Callable[[str], bool], up: str) -> bytes:
    title = cover.institution or "Medical images"
    body = [_tag("h1", title), *(_tag("p", line) for line in cover.contact.splitlines())]
    said = [_CONFIDENTIAL, *remarks(cover), *([_NOT_FOR_DIAGNOSIS] if has(WEB) else [])]
    body.append(_tag("p", " ".join(said)))
    for patient in directory.root.below("PATIENT"):
        body += ["<hr />", _tag("h2", patient_line(patient.keys))]
        for study in patient.below("STUDY"):
            rows = [_series_row(series, has, up) for series in study.below("SERIES")]
            body.append(_tag("h3", study_line(study.keys)))
            body += ['<table cellpadding="6">', *rows, "</table>"] if rows else []
    others = {README: "About this medium", f"{VIEWER}/": "Viewer"}
    others |= {} if up else {f"{WEB}/{INDEX}": "Previews"}
    links = [
        _link(up + path, name)
        for path, name in others.items()
        if path == README or has(path.partition("/")[0])
    ]
    made = _escaped(f"{MADE_BY} on {cover.created}")
    return _page(title, [*body, "<hr />", f"<p>{' &#183; '.join([*links, made])}</p>"])


def _series_row(series: Record, has: Callable[[str], bool], up: str) -> str:
    places = (re.fullmatch(rf"{DICOM}/(\w+/\w+)/\w+", each.path) for each in series.children)
    folders = dict.fromkeys(f"{WEB}/{found[1]}" for found in places if found)
    pages = [folder for folder in folders if has(f"{folder}/{INDEX}")]
    line, picture = _series_line(series.keys), ""
    if pages and has(thumbnail := f"{pages[0]}/{THUMBNAIL}"):
        image = f'<img src="{up}{thumbnail}" alt="Preview" height="96" border="0" />'
        picture = f'<a href="{up}{pages[0]}/{INDEX}">{image}</a>'
    links = [_link(f"{up}{f}/{INDEX}", "more" if n else line) for n, f in enumerate(pages)]
    is_images = all(each.kind == "IMAGE" for each in series.children)
    amount = count(len(series.children), "image" if is_images else "object")
    what = ", ".join(links) or _escaped(line)
    return f'<tr><td align="center">{picture}</td><td>{what}<br />{amount}</td></tr>'


def _series_line(keys: Attributes) -> str:
    number = f"Series {text(keys, 'SeriesNumber')}"
    return listed(number, text(keys, "Modality"), text(keys, "SeriesDescription"))


def _shown(exhibit: Exhibit) -> str:
    path, caption = _TO_THE_ROOT + exhibit.path, _escaped(exhibit.caption)
    if path.endswith(".JPG"):
        return f'<p><img src="{path}" alt="{caption}" /><br />{caption}</p>'
    return f"<p>{_link(path, exhibit.caption)}</p>"


def _content(item: Attributes) -> Iterator[str]:
    if not (children := items(item, "ContentSequence")):
        return
    yield "<ul>"
    for child in children:
        name, value = meaning(child), value_as_text(child)
        lines = "<br />".join(map(_escaped, value.splitlines()))
        yield f"<li>{_tag('b', name)}{': ' if name and value else ''}{lines}"
        yield from _content(child)
        yield "</li>"
    yield "</ul>"


def _page(title: str, body: list[str]) -> bytes:
    lines = [
        '<!DOCTYPE html PUBLIC "-//W3C//DTD XHTML 1.0 Transitional//EN"',
        '  "http://www.w3.org/TR/xhtml1/DTD/xhtml1-transitional.dtd">',
        '<html xmlns="http://www.w3.org/1999/xhtml" lang="en"><head>',
        '<meta http-equiv="Content-Type" content="text/html; charset=utf-8" />',
        f"{_tag('title', title)}</head><body>",
        *body,
        "</body></html>\n",
    ]
    return "\n".join(lines).encode(errors="replace")


def _link(path: str, words: str) -> str:
    return f'<a href="{path}">{_escaped(words)}</a>'


def _tag(name: str, words: str) -> str:
    return f"<{name}>{_escaped(words)}</{name}>"


def _escaped(words: str) -> str:
    return html.escape(re.sub(r"[\x00-\x1f\ufffe\uffff]", " ", words))  # XML forbids them
