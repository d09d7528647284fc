"""A frame as the picture of an image box, with its captions above and below it."""

import numpy as np
from PIL import Image

from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.display import Shown
from dimsehub.dicom.printing.formats import MM_PER_INCH
from dimsehub.dicom.printing.layout import Area
from dimsehub_print.rendering.lettering import Lettering
from dimsehub_print.rendering.marks import Pixels

CAPTION_KEYWORDS = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "AccessionNumber"),
    *("StudyDate", "InstitutionName", "Modality", "SeriesNumber", "SeriesDescription"),
    *(
        "InstanceNumber",
        "NumberOfFrames",
    ),
    *("Laterality", "ImageLaterality", "ViewPosition", "LossyImageCompression"),
)
GREY_BITS = 12

Line = tuple[str, str, str]  # left, middle and right


def captions(header: Attributes, frame: int, shown: Shown) -> list[Line]:
    """Two lines for above the image, and two for below it."""

    def said(*keywords: str, before: str = "") -> str:
        values = " ".join(filter(None, (text(header, keyword) for keyword in keywords)))
        return values and before + values

    name = next(filter(None, text(header, "PatientName").split("=")), "").split("^")
    person = ", ".join(filter(None, (name[0], " ".join(name[1:3]).strip())))
    born = " ".join(filter(None, (_day(text(header, "PatientBirthDate")), said("PatientSex"))))
    frames = text(header, "NumberOfFrames")
    place = [said("SeriesNumber", before="Se "), said("InstanceNumber", before="Im ")]
    place += [f"Frame {frame + 1}/{frames}"] if frames not in ("", "1") else []
    window = f"C {shown.window.center:.5g} W {shown.window.width:.5g}" if shown.window else ""
    side = said(
        "ImageLaterality" if text(header, "ImageLaterality") else "Laterality", "ViewPosition"
    )
    lossy = "Lossy" if text(header, "LossyImageCompression") == "01" else ""
    return [
        (person, "", said("InstitutionName")),
        (
            "  ".join(filter(None, (said("PatientID"), born))),
            "",
            f"{_day(said('StudyDate'))}  {said('AccessionNumber')}",
        ),
        (said("Modality", "SeriesDescription"), "", f"{side}  {lossy}"),
        ("  ".join(filter(None, place)), "", window),
    ]


def picture_for(
    box: Area, dpi: int, shown: Shown, lines: list[Line], lettering: Lettering
) -> Pixels:
    """As wide as the box, at the printer's resolution, so that small images have sharp text."""
    line = round(
        min(max(box.height / 32, 2.6 * dpi / MM_PER_INCH), 5 * dpi / MM_PER_INCH, box.height / 10)
    )
    line = max(line, 1)
    room = max(box.height - line * len(lines), 1)
    rows, columns = shown.levels.shape[:2]
    width = max(round(min(box.width, room * columns / (rows * shown.aspect))), 1)
    height = min(max(round(width * rows * shown.aspect / columns), 1), room)
    is_colour = shown.levels.ndim == 3
    top, kind = (0xFF, "u1") if is_colour else ((1 << GREY_BITS) - 1, "u2")
    image = Image.fromarray(np.rint(shown.levels * top).astype(kind))
    resized = np.minimum(np.asarray(image.resize((width, height), Image.Resampling.BICUBIC)), top)
    if not lines:
        return np.asarray(resized)
    left = (box.width - width) // 2
    middle = np.pad(resized, [(0, 0), (left, box.width - width - left), *[(0, 0)] * is_colour])
    inks = (lettering.line(each, box.width, line) for each in lines)
    strips = [(ink.astype("u4") * top // 0xFF).astype(kind) for ink in inks]
    strips = [np.repeat(strip[..., None], 3, 2) if is_colour else strip for strip in strips]
    return np.concatenate([*strips[:2], middle, *strips[2:]])


def _day(date: str) -> str:
    return f"{date[:4]}-{date[4:6]}-{date[6:]}" if len(date) == 8 else date
