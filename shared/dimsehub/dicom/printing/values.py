"""The valid attribute values of a film session, a film box and an image box.

Each attribute has a parser, which returns the value as the standard writes it, or None if the value
is not supported.
"""

import re
from collections.abc import Callable, Mapping

from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.printing.formats import normalize_film_size_id

Parser = Callable[[str], str | None]

MAX_DENSITY = 400  # in hundredths of optical density


def _one_of(*terms: str) -> Parser:
    return lambda value: value.upper() if value.upper() in terms else None


def _number(lowest: int, highest: int) -> Parser:
    def parse(value: str) -> str | None:
        is_integer = re.fullmatch(r"\+?\d{1,5}", value, re.ASCII)
        return str(int(value)) if is_integer and lowest <= int(value) <= highest else None

    return parse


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
LIGHT_VALUES: dict[str, Parser] = {
    "Illumination": _number(50, 0xFFFF),
    "ReflectedAmbientLight": _number(0, 1000),
}
_FILM_AND_IMAGE_VALUES: dict[str, Parser] = {
    "MagnificationType": _one_of("REPLICATE", "BILINEAR", "CUBIC", "NONE"),
    "SmoothingType": _any,  # this and the next are specific to each make of printer
    "ConfigurationInformation": _any,
    "MinDensity": _number(0, 0xFFFF),
    "MaxDensity": _number(50, 0xFFFF),  # a lower value is probably in another unit
}

SESSION_VALUES: dict[str, Parser] = {
    "NumberOfCopies": _number(1, 99),
    "PrintPriority": _one_of("HIGH", "MED", "LOW"),
    "MediumType": _one_of(*_MEDIA),
    "FilmDestination": _destination,
    "FilmSessionLabel": _any,
    "OwnerID": _any,
}
# These determine the boxes, so only an N-CREATE can set them.
LAYOUT_VALUES: dict[str, Parser] = {
    "FilmOrientation": _one_of("PORTRAIT", "LANDSCAPE"),
    "FilmSizeID": normalize_film_size_id,
    "AnnotationDisplayFormatID": _any,
    "RequestedResolutionID": _one_of("STANDARD", "HIGH"),
}
FILM_VALUES: dict[str, Parser] = {
    **_FILM_AND_IMAGE_VALUES,
    **LIGHT_VALUES,
    "BorderDensity": _density,
    "EmptyImageDensity": _density,
    "Trim": _one_of("YES", "NO"),
}
IMAGE_VALUES: dict[str, Parser] = {
    **_FILM_AND_IMAGE_VALUES,
    "Polarity": _one_of("NORMAL", "REVERSE"),
    "RequestedImageSize": _millimetres,
    "RequestedDecimateCropBehavior": _one_of("DECIMATE", "CROP", "FAIL"),
}
ALL_VALUES = SESSION_VALUES | LAYOUT_VALUES | FILM_VALUES | IMAGE_VALUES


def parse_values(
    requested: Attributes, parsers: Mapping[str, Parser], notes: list[str]
) -> dict[str, str]:
    """Return the supported values in a request, and add a note for each unsupported value.

    An attribute that is not in the result keeps its previous value. The value CURRENT requests
    exactly that.
    """
    known = {}
    for keyword, parse in parsers.items():
        if (value := text(requested, keyword)) and value.upper() != "CURRENT":
            if normalized := parse(value):
                known[keyword] = normalized
            else:
                notes.append(f"{keyword} {value[:32]!r} is not supported and was ignored.")
    return known


def fit_densities(values: dict[str, str], defaults: Mapping[str, str]) -> bool:
    """Adjust the densities in place to a printable range, and return whether they changed."""
    before = dict(values)
    if int(values.get("MaxDensity", 0)) > MAX_DENSITY:
        values["MaxDensity"] = str(MAX_DENSITY)
    for keyword in ("MinDensity", "MaxDensity"):
        in_use = {**defaults, **values}
        if int(in_use["MinDensity"]) >= int(in_use["MaxDensity"]):
            values.pop(keyword, None)
    return values != before
