"""The query parameters that say how to render an image (PS3.18 8.3.5.1 and 9.5.1.2)."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from dimsehub.dicom.display import Window
from dimsehub_dicomweb.errors import HttpError, warning

ANNOTATIONS = ("patient", "technique")
_DEFAULT_QUALITY = 90
_THUMBNAIL_SIDE = 128
_MAX_SIDE = 65_500  # the limit of JPEG
_MAX_NUMBER = 1e30
_WINDOW_FUNCTIONS = ("linear", "linear-exact", "sigmoid")


class Region(NamedTuple):
    """A part of an image. A side of None reaches the edge, and a negative side flips the image."""

    left: float
    top: float
    width: float | None
    height: float | None
    is_relative: bool = False  # the numbers are fractions of the image's size, instead of pixels


@dataclass(frozen=True)
class PictureOptions:
    """How to render. The picture is scaled to fit `width` and `height`, where they are given."""

    width: int | None = None
    height: int | None = None
    region: Region | None = None
    window: Window | None = None
    quality: int = _DEFAULT_QUALITY
    annotations: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()  # Warning headers about parameters that have no effect


def rendered_options(query: Mapping[str, str]) -> PictureOptions:
    """Parse the parameters of a rendered resource."""
    width, height, region = _viewport(query["viewport"]) if "viewport" in query else (None,) * 3
    annotations, warnings = _annotations(query)
    if query.get("iccprofile", "no") != "no":
        warnings += (warning("The iccprofile parameter is not supported."),)
    window = _window(query["window"]) if "window" in query else None
    quality = _integer(query, "quality", 100) or _DEFAULT_QUALITY
    return PictureOptions(width, height, region, window, quality, annotations, warnings)


def thumbnail_options(query: Mapping[str, str]) -> PictureOptions:
    """Parse the parameters of a thumbnail, which never has annotations."""
    width, height, region = _viewport(query.get("viewport", f"{_THUMBNAIL_SIDE},{_THUMBNAIL_SIDE}"))
    if region:
        raise HttpError(400, "A thumbnail's viewport has only a width and a height.")
    return PictureOptions(width, height)


def uri_options(query: Mapping[str, str]) -> PictureOptions:
    """Parse the parameters of WADO-URI."""
    window = None
    if "windowCenter" in query or "windowWidth" in query:
        center, width = (_number(query.get(f"window{name}", "")) for name in ("Center", "Width"))
        if center is None or width is None or width <= 0 or "presentationUID" in query:
            raise HttpError(
                400, "Give both windowCenter and a positive windowWidth, and no presentationUID."
            )
        window = Window(center, width)
    return PictureOptions(
        _integer(query, "columns", _MAX_SIDE),
        _integer(query, "rows", _MAX_SIDE),
        _uri_region(query["region"]) if "region" in query else None,
        window,
        _integer(query, "imageQuality", 100) or _DEFAULT_QUALITY,
        *_annotations(query),
    )


def _viewport(text: str) -> tuple[int, int, Region | None]:
    """Parse `vw,vh[,sx,sy,sw,sh]`, in which each of the last four may be empty."""
    fields = text.split(",")
    width, height = (_whole_number(each, _MAX_SIDE) for each in [*fields, ""][:2])
    source = [*fields[2:], "", "", "", ""][:4]
    left, top, source_width, source_height = numbers = [_number(each) for each in source]
    is_valid = all(number is not None for each, number in zip(source, numbers, strict=True) if each)
    if not (width and height and is_valid) or len(fields) > 6 or 0 in numbers[2:]:
        raise HttpError(400, "The viewport must be `width,height` or `width,height,x,y,w,h`.")
    region = Region(abs(left or 0), abs(top or 0), source_width, source_height)
    return width, height, region if any(source) else None


def _uri_region(text: str) -> Region:
    numbers = [number for each in text.split(",") if (number := _number(each)) is not None]
    if len(numbers) == 4 == text.count(",") + 1:
        left, top, right, bottom = numbers
        if 0 <= left < right <= 1 and 0 <= top < bottom <= 1:
            return Region(left, top, right - left, bottom - top, is_relative=True)
    raise HttpError(400, "The region must be `left,top,right,bottom`, with numbers from 0 to 1.")


def _window(text: str) -> Window:
    *numbers, function = text.split(",")
    if len(numbers) == 2 and function.lower() in _WINDOW_FUNCTIONS:
        center, width = map(_number, numbers)
        if center is not None and width is not None and width > 0:
            return Window(center, width, function.upper().replace("-", "_"))
    raise HttpError(
        400, "The window must be `center,width,function`, with linear, linear-exact or sigmoid."
    )


def _annotations(query: Mapping[str, str]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the annotations to draw, and a warning about those that are unknown."""
    if query.get("annotation") == "":
        raise HttpError(400, "The annotation must be `patient`, `technique` or both.")
    requested = [each for each in query.get("annotation", "").split(",") if each]
    # The client's text goes into a header, so only plain words are repeated.
    unknown = [
        each[:32] if each.isascii() and each.isalnum() else "?"
        for each in requested
        if each not in ANNOTATIONS
    ]
    text = f"The following annotation values are not supported: {','.join(unknown[:10])}"
    known = tuple(each for each in ANNOTATIONS if each in requested)
    return known, (warning(text),) if unknown else ()


def _integer(query: Mapping[str, str], name: str, maximum: int) -> int | None:
    value = _whole_number(query.get(name, ""), maximum)
    if name in query and not value:
        raise HttpError(400, f"The parameter {name} must be a whole number from 1 to {maximum}.")
    return value


def _whole_number(text: str, maximum: int) -> int | None:
    is_valid = text.isascii() and text.isdecimal() and len(text) < 10 and 0 < int(text) <= maximum
    return int(text) if is_valid else None


def _number(text: str) -> float | None:
    with suppress(ValueError):
        if math.isfinite(number := float(text)) and abs(number) < _MAX_NUMBER:
            return number
    return None
