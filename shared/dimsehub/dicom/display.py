"""An image's frames as they are meant to be seen: rescaled, windowed and in RGB (PS3.3 C.11)."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydicom import Dataset, dcmread, uid
from pydicom.pixels.processing import apply_color_lut, apply_modality_lut, apply_voi
from pydicom.pixels.utils import pixel_array

from dimsehub.dicom.codecs.pixels import CannotTranscode
from dimsehub.dicom.codecs.transcode import transcode
from dimsehub.dicom.part10 import FileMeta
from dimsehub.dicom.uids import EXPLICIT
from dimsehub.errors import DimsehubError

Levels = NDArray[np.float32]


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


def shown_frames(
    file: IO[bytes], syntax: str, frames: Sequence[int], window: Window | None = None
) -> Iterator[Shown]:
    """Of the data set at the file's position. `window` takes the place of its own. Blocks."""
    with tempfile.TemporaryFile() as plain, _pydicom_errors():
        plain.write(FileMeta("1.2", "1.2", EXPLICIT).encode())
        transcode(file, syntax, plain, EXPLICIT)
        plain.seek(0)
        header = dcmread(plain, stop_before_pixels=True)
        for index in frames:
            yield _shown(header, pixel_array(plain, index=index), index, window)


def _shown(header: Dataset, pixels: NDArray[Any], index: int, window: Window | None) -> Shown:
    aspect = _aspect(_of_frame(header, index, "PixelMeasuresSequence"))
    if header.PhotometricInterpretation == "PALETTE COLOR":
        colours = apply_color_lut(pixels, header)[..., :3]
        return Shown((colours / np.iinfo(colours.dtype).max).astype("f4"), aspect, None)
    if pixels.ndim == 3:
        return Shown((pixels / ((1 << header.BitsStored) - 1)).astype("f4"), aspect, None)
    transformation = _of_frame(header, index, "PixelValueTransformationSequence")
    is_as_shown = header.get("SOPClassUID") in _STORED_AS_SHOWN
    values = pixels if is_as_shown else apply_modality_lut(pixels, transformation)
    own = _of_frame(header, index, "FrameVOILUTSequence")
    window = window or _first_window(own)
    if not window and own.get("VOILUTSequence"):
        depth = own.VOILUTSequence[0].LUTDescriptor[2]
        levels = (apply_voi(values.astype("i4"), own) / ((1 << depth) - 1)).astype("f4")
    else:
        low, high = float(values.min()), float(values.max())
        window = window or Window((low + high) / 2, max(high - low, 1e-9), "LINEAR_EXACT")
        levels = _windowed(values.astype("f4"), window)
    is_negative = (
        header.PhotometricInterpretation == "MONOCHROME1"
        or header.get("PresentationLUTShape") == "INVERSE"
    )
    return Shown(1 - levels if is_negative else levels, aspect, window)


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
