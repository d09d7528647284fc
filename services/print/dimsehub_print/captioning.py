"""A frame as the picture of an image box, with its captions above and below it."""

import numpy as np
from PIL import Image

from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.display import Shown
from dimsehub.dicom.printing.formats import MM_PER_INCH
from dimsehub.dicom.printing.layout import Area
from dimsehub.dicom.value_formats import day, person
from dimsehub.util.text_images import Lettering
from dimsehub.util.wording import listed
from dimsehub_print.rendering.marks import Pixels

CAPTION_KEYWORDS = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "AccessionNumber"),
    *("StudyDate", "InstitutionName", "Modality", "SeriesNumber", "SeriesDescription"),
    *("InstanceNumber", "NumberOfFrames"),
    *("Laterality", "ImageLaterality", "ViewPosition", "LossyImageCompression"),
)
GREY_BITS = 12

Line = tuple[str, str, str]  # left, middle and right


def captions(header: Attributes, frame: int, shown: Shown) -> list[Line]:
    """Two lines for above the image, and two for below it."""
    own = {keyword: text(header, keyword) for keyword in CAPTION_KEYWORDS}
    patient = listed(own["PatientID"], day(own["PatientBirthDate"]), own["PatientSex"])
    place = listed(
        own["SeriesNumber"] and f"Series {own['SeriesNumber']}",
        own["InstanceNumber"] and f"Image {own['InstanceNumber']}",
        f"Frame {frame + 1}/{own['NumberOfFrames']}" * (own["NumberOfFrames"] not in ("", "1")),
    )
    lossy = "Lossy" if own["LossyImageCompression"] == "01" else ""
    view = listed(
        own["ImageLaterality"] or own["Laterality"],
        own["ViewPosition"],
        "Subtracted" * bool(shown.is_subtracted),
        lossy,
    )
    window = f"C {shown.window.center:.5g} W {shown.window.width:.5g}" if shown.window else ""
    return [
        (person(own["PatientName"]), "", own["InstitutionName"]),
        (patient, "", listed(day(own["StudyDate"]), own["AccessionNumber"])),
        (listed(own["Modality"], own["SeriesDescription"]), "", view),
        (place, "", window),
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
    image = shown.picture() if is_colour else Image.fromarray(shown.values(GREY_BITS))
    across, above = box.width if lines else width, line * len(lines) // 2
    picture = np.zeros((height + 2 * above, across, *shown.levels.shape[2:]), kind)
    middle = picture[above : above + height, (across - width) // 2 :][:, :width]
    np.minimum(np.asarray(image.resize((width, height), Image.Resampling.BICUBIC)), top, out=middle)
    for index, texts in enumerate(lines):
        ink = lettering.line(texts, across, line).astype("u4") * top // 0xFF
        start = index * line + (height if index * line >= above else 0)
        picture[start : start + line] = ink[..., None] if is_colour else ink
    return picture
