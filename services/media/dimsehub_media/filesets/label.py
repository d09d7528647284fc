"""A label for a 120 mm disc, with what IHE Portable Data for Imaging wants to see on one."""

import io

from PIL import Image, ImageDraw, PngImagePlugin

from dimsehub.contracts.calls.media import Cover
from dimsehub.dicom.attributes import text
from dimsehub.dicom.value_formats import day, person
from dimsehub.util.text_images import Lettering
from dimsehub.util.wording import count, listed
from dimsehub_media.filesets.directory import Directory
from dimsehub_media.filesets.pages import MADE_BY, remarks, study_line

LABEL = "LABEL.PNG"

_DPI = 300
_RADIUS, _HUB, _MARGIN = 60, 21, 4  # in mm
_MOST_STUDIES = 3


def label(directory: Directory, cover: Cover, lettering: Lettering, *, has_web: bool) -> bytes:
    patients = directory.root.below("PATIENT")
    studies = [study for patient in patients for study in patient.below("STUDY")]
    keys = patients[0].keys if len(patients) == 1 else {}
    born = day(text(keys, "PatientBirthDate"))
    what = [
        listed(
            study_line(study.keys),
            "/".join(dict.fromkeys(text(each.keys, "Modality") for each in study.below("SERIES"))),
        )
        for study in studies[:_MOST_STUDIES]
    ]
    if len(studies) > _MOST_STUDIES:
        what[-1] = f"and {len(studies) - _MOST_STUDIES + 1} more studies"
    kind = "DICOM PLUS WEB" if has_web else "DICOM ONLY"
    lines = [  # each with its top, from the centre, and its height
        (cover.institution, -48, 5),
        (person(text(keys, "PatientName")) if keys else count(len(patients), "patient"), -41, 9),
        (listed((keys and f"ID {text(keys, 'PatientID')}") or "", born and f"born {born}"), -31, 6),
        *((line, 23 + 5.5 * index, 5.5) for index, line in enumerate(what)),
        (" ".join(remarks(cover)), 40, 4.5),
        (listed(f"Made {cover.created}", kind), 45, 3.8),
        (directory.file_set_id, 49, 3.2),
    ]
    sheet = Image.new("L", (_pixels(2 * _RADIUS),) * 2, "white")
    for radius in (_RADIUS - 1, _HUB - 1):
        ImageDraw.Draw(sheet).circle((_pixels(_RADIUS),) * 2, _pixels(radius), outline=200, width=2)
    for words, top, height in lines:
        half = ((_RADIUS - _MARGIN) ** 2 - max(abs(top), abs(top + height)) ** 2) ** 0.5
        ink = Image.fromarray(lettering.line(("", words, ""), _pixels(2 * half), _pixels(height)))
        sheet.paste("black", (_pixels(_RADIUS - half), _pixels(_RADIUS + top)), ink)
    about = PngImagePlugin.PngInfo()
    about.add_text("Software", MADE_BY)
    sheet.save(file := io.BytesIO(), "PNG", dpi=(_DPI, _DPI), pnginfo=about, compress_level=3)
    return file.getvalue()


def _pixels(millimetres: float) -> int:
    return round(millimetres * _DPI / 25.4)
