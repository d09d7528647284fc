"""This module draws one frame for an image box, with captions above and below the frame."""

import numpy as np
from PIL import Image

from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.display import Shown
from dimsehub.dicom.printing.formats import MM_PER_INCH
from dimsehub.dicom.printing.layout import Area
from dimsehub.dicom.value_formats import day, person
from dimsehub.util.text_images import Lettering
from dimsehub.util.wording import listed
from dimsehub_print.rendering.page import Pixels

CAPTION_KEYWORDS = (
    "PatientName",
    "PatientID",
    "PatientBirthDate",
    "PatientSex",
    "AccessionNumber",
    "StudyDate",
    "InstitutionName",
    "Modality",
    "SeriesNumber",
    "SeriesDescription",
    "InstanceNumber",
    "NumberOfFrames",
    "Laterality",
    "ImageLaterality",
    "ViewPosition",
    "LossyImageCompression",
)
GREY_BITS = 12

_MIN_LINE_MM = 2.6
_MAX_LINE_MM = 5

CaptionLine = tuple[str, str, str]  # the texts on the left, in the middle and on the right


def caption_lines(header: Attributes, frame_index: int, frame: Shown) -> list[CaptionLine]:
    """Return four lines: two to go above the image, and two to go below it."""
    values = {keyword: text(header, keyword) for keyword in CAPTION_KEYWORDS}
    patient = listed(values["PatientID"], day(values["PatientBirthDate"]), values["PatientSex"])
    study = listed(day(values["StudyDate"]), values["AccessionNumber"])
    series = listed(values["Modality"], values["SeriesDescription"])

    position = []
    if values["SeriesNumber"]:
        position.append(f"Series {values['SeriesNumber']}")
    if values["InstanceNumber"]:
        position.append(f"Image {values['InstanceNumber']}")
    if values["NumberOfFrames"] not in ("", "1"):
        position.append(f"Frame {frame_index + 1}/{values['NumberOfFrames']}")

    view = listed(
        values["ImageLaterality"] or values["Laterality"],
        values["ViewPosition"],
        "Subtracted" if frame.is_subtracted else "",
        "Lossy" if values["LossyImageCompression"] == "01" else "",
    )
    window = f"C {frame.window.center:.5g} W {frame.window.width:.5g}" if frame.window else ""
    return [
        (person(values["PatientName"]), "", values["InstitutionName"]),
        (patient, "", study),
        (series, "", view),
        (listed(*position), "", window),
    ]


def draw_image_box(
    box: Area, dpi: int, frame: Shown, lines: list[CaptionLine], text_renderer: Lettering
) -> Pixels:
    """Return the frame, scaled to fit the box, with half of the lines above it and half below.

    The result has the printer's resolution, so that the text is sharp even beside a small image.
    """
    line_height = _line_height(box, dpi)
    free_height = max(box.height - line_height * len(lines), 1)
    rows, columns = frame.levels.shape[:2]
    width = max(round(min(box.width, free_height * columns / (rows * frame.aspect))), 1)
    height = min(max(round(width * rows * frame.aspect / columns), 1), free_height)

    is_colour = frame.levels.ndim == 3
    if is_colour:
        image = frame.picture()
        white = 0xFF
    else:
        image = Image.fromarray(frame.values(GREY_BITS))
        white = (1 << GREY_BITS) - 1

    canvas_width = box.width if lines else width
    top = line_height * len(lines) // 2
    left = (canvas_width - width) // 2
    shape = (height + 2 * top, canvas_width, *frame.levels.shape[2:])
    canvas = np.zeros(shape, "u1" if is_colour else "u2")
    resized = np.asarray(image.resize((width, height), Image.Resampling.BICUBIC))
    # Bicubic interpolation can overshoot, so clip the result to white.
    np.minimum(resized, white, out=canvas[top : top + height, left : left + width])

    for index, line in enumerate(lines):
        ink = text_renderer.line(line, canvas_width, line_height).astype("u4") * white // 0xFF
        y = index * line_height
        if y >= top:  # This line goes below the image.
            y += height
        canvas[y : y + line_height] = ink[..., None] if is_colour else ink
    return canvas


def _line_height(box: Area, dpi: int) -> int:
    """Return the height of a caption line in pixels: legible, but at most a tenth of the box."""
    height = max(box.height / 32, _MIN_LINE_MM * dpi / MM_PER_INCH)
    height = min(height, _MAX_LINE_MM * dpi / MM_PER_INCH, box.height / 10)
    return max(round(height), 1)
