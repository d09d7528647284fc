"""The values that a film session, a film box and an image box can take.

A reader gives the value as the standard spells it, or None for one that we do not know.
"""

import re
from collections.abc import Callable, Mapping

from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.printing.formats import film_size_id

Reader = Callable[[str], str | None]

DARKEST = 400  # hundredths of OD


def _one_of(*terms: str) -> Reader:
    return lambda value: value.upper() if value.upper() in terms else None


def _number(lowest: int, highest: int) -> Reader:
    def read(value: str) -> str | None:
        is_whole = re.fullmatch(r"\+?\d{1,5}", value, re.ASCII)
        return str(int(value)) if is_whole and lowest <= int(value) <= highest else None

    return read


def _density(value: str) -> str | None:
    return _one_of("BLACK", "WHITE")(value) or _number(0, 0xFFFF)(value)


def _destination(value: str) -> str | None:
    return (
        value.upper() if re.fullmatch(r"MAGAZINE|PROCESSOR|BIN_[1-9]\d?", value.upper()) else None
    )


def _millimetres(value: str) -> str | None:
    is_number = re.fullmatch(r"\+?\d{1,4}(\.\d*)?([eE][+-]?0*\d)?", value, re.ASCII)
    return value if is_number and 1 <= float(value) <= 10_000 else None


def _any(value: str) -> str:
    return value


_MEDIA = ("PAPER", "CLEAR FILM", "BLUE FILM", "MAMMO CLEAR FILM", "MAMMO BLUE FILM")
LIGHT_VALUES: dict[str, Reader] = {
    "Illumination": _number(50, 0xFFFF),
    "ReflectedAmbientLight": _number(0, 1000),
}
_OF_IMAGES: dict[str, Reader] = {
    "MagnificationType": _one_of("REPLICATE", "BILINEAR", "CUBIC", "NONE"),
    "SmoothingType": _any,  # this and the next mean something only to one make of printer
    "ConfigurationInformation": _any,
    "MinDensity": _number(0, 0xFFFF),
    "MaxDensity": _number(50, 0xFFFF),  # less is in another unit
}

SESSION_VALUES: dict[str, Reader] = {
    "NumberOfCopies": _number(1, 99),
    "PrintPriority": _one_of("HIGH", "MED", "LOW"),
    "MediumType": _one_of(*_MEDIA),
    "FilmDestination": _destination,
    "FilmSessionLabel": _any,
    "OwnerID": _any,
}
# These fix the boxes, so only an N-CREATE can give them.
LAYOUT_VALUES: dict[str, Reader] = {
    "FilmOrientation": _one_of("PORTRAIT", "LANDSCAPE"),
    "FilmSizeID": film_size_id,
    "AnnotationDisplayFormatID": _any,
    "RequestedResolutionID": _one_of("STANDARD", "HIGH"),
}
FILM_VALUES: dict[str, Reader] = {
    **_OF_IMAGES,
    **LIGHT_VALUES,
    "BorderDensity": _density,
    "EmptyImageDensity": _density,
    "Trim": _one_of("YES", "NO"),
}
IMAGE_VALUES: dict[str, Reader] = {
    **_OF_IMAGES,
    "Polarity": _one_of("NORMAL", "REVERSE"),
    "RequestedImageSize": _millimetres,
    "RequestedDecimateCropBehavior": _one_of("DECIMATE", "CROP", "FAIL"),
}
EVERY_VALUE = SESSION_VALUES | LAYOUT_VALUES | FILM_VALUES | IMAGE_VALUES


def known_values(
    asked: Attributes, readers: Mapping[str, Reader], notes: list[str]
) -> dict[str, str]:
    """What is left out keeps the value that it had. CURRENT asks for just that."""
    known = {}
    for keyword, read in readers.items():
        if (value := text(asked, keyword)) and value.upper() != "CURRENT":
            if spelt := read(value):
                known[keyword] = spelt
            else:
                notes.append(f"{keyword} {value[:32]!r} is not known here, and was passed over.")
    return known


def fit_densities(values: dict[str, str], usual: Mapping[str, str]) -> bool:
    """Make them a range that we can print, in place. Say whether they were not."""
    before = dict(values)
    if int(values.get("MaxDensity", 0)) > DARKEST:
        values["MaxDensity"] = str(DARKEST)
    for keyword in ("MinDensity", "MaxDensity"):
        in_use = {**usual, **values}
        if int(in_use["MinDensity"]) >= int(in_use["MaxDensity"]):
            values.pop(keyword, None)
    return values != before
