"""This module writes README.TXT and the web pages of a medium (IHE Portable Data for Imaging).

The pages are rendered from the XHTML templates in `templates/`. The overview and the series pages
take all patient data from the DICOMDIR, so they identify nobody whom the DICOMDIR does not.
"""

import re
import textwrap
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import jinja2

from dimsehub import __version__
from dimsehub.contracts.calls.media import VolumeLabel
from dimsehub.dicom.attributes import Attributes, items, text
from dimsehub.dicom.reports import meaning, value_as_text
from dimsehub.dicom.value_formats import format_date, format_person_name
from dimsehub.util.wording import count, listed
from dimsehub_media.filesets.directory import Directory, Record
from dimsehub_media.filesets.records import NO_DATE

# The folders in the root of a medium.
DICOM = "DICOM"
WEB = "IHE_PDI"
DOCUMENTS = "DOCS"
VIEWER = "VIEWER"

INDEX = "INDEX.HTM"
README = "README.TXT"
THUMBNAIL = "THUMB.JPG"
# An export into an existing folder replaces only the root files that contain this text.
MADE_BY = "Made by dimsehub"

_CONFIDENTIAL = "This medium holds confidential health information."
_NOT_FOR_DIAGNOSIS = "The pictures on these pages are previews, and not for diagnosis."
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x1f\ufffe\uffff]")
_ITEMS_PER_PAGE = 100


class PageItem(NamedTuple):
    """A preview image or a document that the pages of its series show."""

    path: str
    caption: str

    @property
    def is_picture(self) -> bool:
        return self.path.endswith(".JPG")


class _SeriesRow(NamedTuple):
    title: str
    amount: str  # such as "3 images"
    pages: list[str]  # the first page in each folder that holds a part of the series
    thumbnail: str  # empty if there is none


class _StudySection(NamedTuple):
    title: str
    series: list[_SeriesRow]


class _PatientSection(NamedTuple):
    title: str
    studies: list[_StudySection]


class _ContentItem(NamedTuple):
    name: str
    lines: list[str]
    children: list["_ContentItem"]


def root_pages(
    directory: Directory, cover: VolumeLabel, exists: Callable[[str], bool]
) -> dict[str, bytes]:
    """Return README.TXT and the overview pages by their paths.

    `exists` says whether a file or folder is on the medium.
    """
    pages = {README: _readme(cover, exists), INDEX: _overview(directory, cover, exists, "")}
    if exists(WEB):
        pages[f"{WEB}/{INDEX}"] = _overview(directory, cover, exists, "../")
    return pages


def series_pages(
    folder: str, parents: Sequence[Record], page_items: Sequence[PageItem]
) -> dict[str, bytes]:
    """Return the pages of a series by their paths. `parents` are its patient, study and series."""
    starts = range(0, len(page_items), _ITEMS_PER_PAGE)
    names = [INDEX, *(f"PAGE{number:04}.HTM" for number in range(2, len(starts) + 1))]
    patient, study, series = (record.keys for record in parents)
    return {
        f"{folder}/{name}": _render(
            "series.xhtml",
            title=_series_line(series),
            patient=patient_line(patient),
            study=study_line(study),
            notice=_NOT_FOR_DIAGNOSIS,
            page_names=names,
            current_page=name,
            items=page_items[start : start + _ITEMS_PER_PAGE],
        )
        for name, start in zip(names, starts, strict=False)
    }


def report_page(report: Attributes) -> bytes:
    """Render the content of a structured report as nested lists."""
    state = listed(text(report, "CompletionFlag"), text(report, "VerificationFlag")).lower()
    return _render(
        "report.xhtml",
        title=meaning(report) or "Report",
        subtitle=listed(patient_line(report), format_date(text(report, "ContentDate")), state),
        content=_content_items(report),
    )


def patient_line(keys: Attributes) -> str:
    """Return the patient's name, ID and birth date as one line."""
    name = format_person_name(text(keys, "PatientName"))
    patient_id = text(keys, "PatientID")
    born = format_date(text(keys, "PatientBirthDate"))
    return listed(
        name, f"ID {patient_id}" if patient_id != name else "", f"born {born}" if born else ""
    )


def study_line(keys: Attributes) -> str:
    """Return the study's date and description as one line."""
    date = text(keys, "StudyDate")
    return (
        listed(format_date(date) if date != NO_DATE else "", text(keys, "StudyDescription"))
        or "Study"
    )


def volume_notices(cover: VolumeLabel) -> list[str]:
    """Return the sentences that the recipient of this volume must see."""
    notices = []
    if cover.volumes > 1:
        notices.append(f"Volume {cover.volume} of {cover.volumes}.")
    if cover.deidentified == "low":
        notices.append("Names removed, but not anonymous.")
    elif cover.deidentified:
        notices.append("De-identified.")
    if cover.left_out:
        notices.append(f"{count(cover.left_out, 'object')} left out.")
    return notices


def _readme(cover: VolumeLabel, exists: Callable[[str], bool]) -> bytes:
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
        textwrap.wrap(" ".join([_CONFIDENTIAL, *volume_notices(cover)]), 78),
        [
            f"{name:<11} {purpose}"
            for name, purpose in parts.items()
            if name in always or exists(name)
        ],
        [f"{MADE_BY} {__version__} on {cover.created}{profile}."],
    ]
    content = "\r\n\r\n".join("\r\n".join(filter(None, lines)) for lines in paragraphs) + "\r\n"
    return content.encode("ascii" if content.isascii() else "utf-8-sig")


def _overview(
    directory: Directory, cover: VolumeLabel, exists: Callable[[str], bool], root: str
) -> bytes:
    """Render the list of all series. `root` is the relative path to the root of the medium."""
    notices = [_CONFIDENTIAL, *volume_notices(cover)]
    if exists(WEB):
        notices.append(_NOT_FOR_DIAGNOSIS)
    links = {README: "About this medium"}
    if exists(VIEWER):
        links[f"{VIEWER}/"] = "Viewer"
    if exists(WEB) and not root:
        links[f"{WEB}/{INDEX}"] = "Previews"
    return _render(
        "overview.xhtml",
        title=cover.institution or "Medical images",
        root=root,
        contact_lines=cover.contact.splitlines(),
        notices=notices,
        patients=[_patient_section(each, exists) for each in directory.root.below("PATIENT")],
        links=links,
        made_by=f"{MADE_BY} on {cover.created}",
    )


def _patient_section(patient: Record, exists: Callable[[str], bool]) -> _PatientSection:
    studies = []
    for study in patient.below("STUDY"):
        rows = [_series_row(series, exists) for series in study.below("SERIES")]
        studies.append(_StudySection(study_line(study.keys), rows))
    return _PatientSection(patient_line(patient.keys), studies)


def _series_row(series: Record, exists: Callable[[str], bool]) -> _SeriesRow:
    # A series that several exports have added to lies in several folders.
    matches = (re.fullmatch(rf"{DICOM}/(\w+/\w+)/\w+", each.path) for each in series.children)
    candidates = dict.fromkeys(f"{WEB}/{match[1]}" for match in matches if match)
    folders = [folder for folder in candidates if exists(f"{folder}/{INDEX}")]
    has_thumbnail = folders and exists(f"{folders[0]}/{THUMBNAIL}")
    has_only_images = all(each.kind == "IMAGE" for each in series.children)
    return _SeriesRow(
        title=_series_line(series.keys),
        amount=count(len(series.children), "image" if has_only_images else "object"),
        pages=[f"{folder}/{INDEX}" for folder in folders],
        thumbnail=f"{folders[0]}/{THUMBNAIL}" if has_thumbnail else "",
    )


def _series_line(keys: Attributes) -> str:
    number = f"Series {text(keys, 'SeriesNumber')}"
    return listed(number, text(keys, "Modality"), text(keys, "SeriesDescription"))


def _content_items(parent: Attributes) -> list[_ContentItem]:
    return [
        _ContentItem(meaning(child), value_as_text(child).splitlines(), _content_items(child))
        for child in items(parent, "ContentSequence")
    ]


def _render(template: str, **values: object) -> bytes:
    return _environment().get_template(template).render(values).encode(errors="replace")


@cache
def _environment() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=_without_control_characters,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        auto_reload=False,
    )


def _without_control_characters(value: object) -> object:
    """Replace control characters in a printed value with spaces, because XML forbids them."""
    is_markup = hasattr(value, "__html__")  # the output of a macro, which is already clean
    if isinstance(value, str) and not is_markup:
        return _CONTROL_CHARACTERS.sub(" ", value)
    return value
