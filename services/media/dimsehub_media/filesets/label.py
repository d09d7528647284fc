"""This module draws the label of a 120 mm disc, with the details that IHE PDI asks for."""

import io

from PIL import Image, ImageDraw, PngImagePlugin

from dimsehub.contracts.calls.media import VolumeLabel
from dimsehub.dicom.attributes import text
from dimsehub.dicom.value_formats import format_date, format_person_name
from dimsehub.util.text_images import TextRenderer
from dimsehub.util.wording import count, listed
from dimsehub_media.filesets.directory import Directory, Record
from dimsehub_media.filesets.pages import MADE_BY, study_line, volume_notices

LABEL = "LABEL.PNG"

_DPI = 300
_RADIUS, _INNER_RADIUS, _MARGIN = 60, 21, 4  # in mm
_MAX_STUDIES = 3


def render_label(
    directory: Directory, cover: VolumeLabel, text_renderer: TextRenderer, *, has_web: bool
) -> bytes:
    """Return the label as a PNG file."""
    sheet = Image.new("L", (_pixels(2 * _RADIUS),) * 2, "white")
    for radius in (_RADIUS - 1, _INNER_RADIUS - 1):
        ImageDraw.Draw(sheet).circle((_pixels(_RADIUS),) * 2, _pixels(radius), outline=200, width=2)
    for words, top, height in _lines(directory, cover, has_web=has_web):
        # A line is as wide as the disc is at the line's outer edge.
        outer_edge = max(abs(top), abs(top + height))
        half_width = ((_RADIUS - _MARGIN) ** 2 - outer_edge**2) ** 0.5
        ink = text_renderer.line(("", words, ""), _pixels(2 * half_width), _pixels(height))
        corner = _pixels(_RADIUS - half_width), _pixels(_RADIUS + top)
        sheet.paste("black", corner, Image.fromarray(ink))
    metadata = PngImagePlugin.PngInfo()
    metadata.add_text("Software", MADE_BY)
    file = io.BytesIO()
    sheet.save(file, "PNG", dpi=(_DPI, _DPI), pnginfo=metadata, compress_level=3)
    return file.getvalue()


def _lines(
    directory: Directory, cover: VolumeLabel, *, has_web: bool
) -> list[tuple[str, float, float]]:
    """Return the text, the top and the height of each line, in mm from the disc's centre."""
    patients = directory.root.below("PATIENT")
    if len(patients) == 1:
        keys = patients[0].keys
        born = format_date(text(keys, "PatientBirthDate"))
        name = format_person_name(text(keys, "PatientName"))
        details = listed(f"ID {text(keys, 'PatientID')}", f"born {born}" if born else "")
    else:
        name = count(len(patients), "patient")
        details = ""
    studies = [study for patient in patients for study in patient.below("STUDY")]
    study_lines = [_study_with_modalities(study) for study in studies[:_MAX_STUDIES]]
    if len(studies) > _MAX_STUDIES:
        study_lines[-1] = f"and {len(studies) - _MAX_STUDIES + 1} more studies"
    content_type = "DICOM PLUS WEB" if has_web else "DICOM ONLY"
    return [
        (cover.institution, -48, 5),
        (name, -41, 9),
        (details, -31, 6),
        *((line, 23 + 5.5 * index, 5.5) for index, line in enumerate(study_lines)),
        (" ".join(volume_notices(cover)), 40, 4.5),
        (listed(f"Made {cover.created}", content_type), 45, 3.8),
        (directory.file_set_id, 49, 3.2),
    ]


def _study_with_modalities(study: Record) -> str:
    modalities = dict.fromkeys(text(series.keys, "Modality") for series in study.below("SERIES"))
    return listed(study_line(study.keys), "/".join(modalities))


def _pixels(millimetres: float) -> int:
    return round(millimetres * _DPI / 25.4)
