"""An image's frames as they are meant to be seen: rescaled, windowed and in RGB (PS3.3 C.11)."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import IO, Any, BinaryIO, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray
from pydicom import Dataset, dcmread, uid
from pydicom.pixels.processing import apply_color_lut
from pydicom.pixels.utils import pixel_array

from dimsehub.dicom.codecs.fragments import fragments_by_frame
from dimsehub.dicom.codecs.pixels import CannotTranscode, Image
from dimsehub.dicom.codecs.transcode import inflated, rewritten
from dimsehub.dicom.elements import PIXEL_DATA, Element, Elements, Fragments, Span, tag_of
from dimsehub.dicom.part10 import FileMeta
from dimsehub.dicom.reader import read_data_set
from dimsehub.dicom.uids import EXPLICIT
from dimsehub.errors import DimsehubError

Levels = NDArray[np.float32]

_PIXELS = {PIXEL_DATA, tag_of("FloatPixelData"), tag_of("DoubleFloatPixelData")}
_FRAMES, _PER_FRAME = tag_of("NumberOfFrames"), tag_of("PerFrameFunctionalGroupsSequence")
_IN_MEMORY = 32 << 20


class NotDisplayable(DimsehubError):
    """The text completes a sentence: it starts in lower case and has no full stop."""


# Their Modality LUT leads back to X-ray intensity, and is not for display (PS3.3 C.8.7.1.1.2).
_STORED_AS_SHOWN = (uid.XRayAngiographicImageStorage, uid.XRayRadiofluoroscopicImageStorage)


class Window(NamedTuple):
    center: float
    width: float
    function: str = "LINEAR"


class Shown(NamedTuple):
    levels: Levels  # from 0, black, to 1; rows x columns, and x 3 for colour
    aspect: float  # a pixel's height for a width of 1
    window: Window | None
    span: tuple[float, float] = 0, 1  # of the values to which a window applies
    frame_time: float | None = None  # in milliseconds


def shown_frames(
    file: IO[bytes], syntax: str, frames: Sequence[int], window: Window | None = None
) -> Iterator[Shown]:
    """Of the data set at the file's position. `window` takes the place of its own. Blocks."""
    with _pydicom_errors(), inflated(file, syntax) as (file, syntax):
        elements = read_data_set(file, syntax)
        if not elements.keys() & _PIXELS:
            raise NotDisplayable("it has no pixels")
        image = Image.of(elements, syntax)
        for index in frames:
            if not 0 <= index < image.frames:
                raise NotDisplayable(f"its last frame is number {image.frames}")
            alone = _only_frame(elements, image, index, file)
            with tempfile.SpooledTemporaryFile(_IN_MEMORY) as plain:
                plain.write(FileMeta("1.2", "1.2", EXPLICIT).encode())
                for piece in rewritten(alone or dict(elements), file, syntax, EXPLICIT):
                    plain.write(piece)
                plain.seek(0)
                header, place = dcmread(plain, stop_before_pixels=True), 0 if alone else index
                shown = _shown(
                    header, pixel_array(cast(BinaryIO, plain), index=place), place, window
                )
            yield shown._replace(frame_time=_frame_time(header))


def _only_frame(elements: Elements, image: Image, index: int, file: IO[bytes]) -> Elements | None:
    """So that the others need not be read. None if frames do not start at whole words."""
    vr, value = elements.get(PIXEL_DATA) or Element("OW", [])
    samples = 2 if image.photometric.endswith("_422") else image.samples
    size, odd_bits = divmod(image.rows * image.columns * samples * image.bits_allocated, 8)
    if isinstance(value, Fragments):
        own = next(islice(fragments_by_frame(image, value, file), index, None), [])
        value = Fragments([b"", *own])
    elif isinstance(value, Span) and not (odd_bits or size % 2):
        value = Span(value.offset + index * size, max(min(size, value.length - index * size), 0))
    else:
        return None
    alone = elements | {PIXEL_DATA: Element(vr, value), _FRAMES: Element("IS", b"1 ")}
    if _PER_FRAME in elements and isinstance(groups := elements[_PER_FRAME].value, list):
        alone[_PER_FRAME] = Element("SQ", groups[index : index + 1])
    return dict(sorted(alone.items()))


def _frame_time(header: Dataset) -> float | None:
    rates = (_numbers(header, each) for each in ("RecommendedDisplayFrameRate", "CineRate"))
    times = [1000 / rate[0] for rate in rates if rate and rate[0] > 0]
    times += _numbers(header, "FrameTime") + _numbers(header, "FrameTimeVector")[1:2]
    return next((time for time in times if time > 0), None)


def _shown(header: Dataset, pixels: NDArray[Any], index: int, window: Window | None) -> Shown:
    aspect = _aspect(_of_frame(header, index, "PixelMeasuresSequence"))
    if header.PhotometricInterpretation == "PALETTE COLOR":
        colours = apply_color_lut(pixels, header)[..., :3]
        return Shown((colours / np.iinfo(colours.dtype).max).astype("f4"), aspect, None)
    if pixels.ndim == 3:
        return Shown((pixels / ((1 << header.BitsStored) - 1)).astype("f4"), aspect, None)
    transformation = _of_frame(header, index, "PixelValueTransformationSequence")
    is_as_shown = header.get("SOPClassUID") in _STORED_AS_SHOWN
    values = pixels if is_as_shown else _rescaled(pixels, transformation)
    own = _of_frame(header, index, "FrameVOILUTSequence")
    window = window or _first_window(own)
    finite = values[np.isfinite(values)] if values.dtype.kind == "f" else values
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 1.0)
    if not window and own.get("VOILUTSequence"):
        table = own.VOILUTSequence[0]
        top = (1 << table.LUTDescriptor[2]) - 1
        levels = np.minimum(_looked_up(values, table) / top, 1).astype("f4")
    else:
        window = window or Window((low + high) / 2, max(high - low, 1e-9), "LINEAR_EXACT")
        levels = _windowed(values.astype("f4"), window)
    is_negative = (
        header.PhotometricInterpretation == "MONOCHROME1"
        or header.get("PresentationLUTShape") == "INVERSE"
    )
    return Shown(1 - levels if is_negative else levels, aspect, window, (low, high))


def _rescaled(pixels: NDArray[Any], own: Dataset) -> NDArray[Any]:
    if own.get("ModalityLUTSequence"):
        return _looked_up(pixels, own.ModalityLUTSequence[0])
    slope, intercept = _numbers(own, "RescaleSlope"), _numbers(own, "RescaleIntercept")
    return pixels * slope[0] + intercept[0] if slope and intercept else pixels


def _looked_up(values: NDArray[Any], table: Dataset) -> NDArray[Any]:
    """PS3.3 C.11.1.1. pydicom's refuses a Modality LUT of 12 bits, and lets an index wrap."""
    count, first = table.LUTDescriptor[0] & 0xFFFF or 0x10000, table.LUTDescriptor[1]
    if first >= 0x8000 and values.min() < 0:  # implicit VR does not tell that it is signed
        first -= 0x10000
    data = table.LUTData
    entries = np.frombuffer(data, "<u2") if isinstance(data, bytes) else np.array(data, "<u2")
    if table.LUTDescriptor[2] == 8 and entries.size < count:  # two to a word
        entries = entries.view("u1")
    return np.asarray(entries[:count].take(values.astype("i8") - first, mode="clip"))


def _windowed(values: Levels, window: Window) -> Levels:
    """PS3.3 C.11.2.1.2 and C.11.2.1.3."""
    center, width, function = window
    if function == "SIGMOID":
        return np.asarray(0.5 + np.tanh(2 * (values - center) / width) / 2, "f4")
    if function != "LINEAR_EXACT" and width > 1:
        center, width = center - 0.5, width - 1
    return np.asarray(np.clip((values - center) / width + 0.5, 0, 1), "f4")


def _first_window(own: Dataset) -> Window | None:
    center, width = (_numbers(own, keyword) for keyword in ("WindowCenter", "WindowWidth"))
    if not (center and width and width[0] > 0):
        return None
    return Window(center[0], width[0], own.get("VOILUTFunction") or "LINEAR")


def _aspect(own: Dataset) -> float:
    keywords = (
        "PixelSpacing",
        "ImagerPixelSpacing",
        "NominalScannedPixelSpacing",
        "PixelAspectRatio",
    )
    pairs = (_numbers(own, keyword) for keyword in keywords)
    down, across = next((pair for pair in pairs if len(pair) == 2 and min(pair) > 0), (1, 1))
    return min(max(down / across, 0.01), 100)


def _of_frame(header: Dataset, index: int, macro: str) -> Dataset:
    """A functional group of an enhanced image; in any other, the same attributes are at the top."""
    own = header.get("PerFrameFunctionalGroupsSequence", [])[index : index + 1]
    groups = (*own, *header.get("SharedFunctionalGroupsSequence", []))
    return next((group[macro][0] for group in groups if group.get(macro)), header)


def _numbers(own: Dataset, keyword: str) -> list[float]:
    try:
        return [
            float(each) for each in np.atleast_1d(own.get(keyword, [])) if np.isfinite(float(each))
        ]
    except (TypeError, ValueError):
        return []


@contextmanager
def _pydicom_errors() -> Iterator[None]:
    try:
        yield
    except CannotTranscode as error:
        raise NotDisplayable(str(error)) from None
    except (DimsehubError, OSError):
        raise
    except Exception:  # pydicom raises whatever the bad value happens to cause, and quotes it
        raise NotDisplayable("its pixels do not fit their description") from None
