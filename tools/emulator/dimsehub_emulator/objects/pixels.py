"""This module computes the stored pixel values of each kind of image."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from dimsehub.util.text_images import TextRenderer
from dimsehub_emulator.objects.image_plans import PlannedImage
from dimsehub_emulator.phantom import slices
from dimsehub_emulator.phantom.projection import Picture, Projector, View

WATER_ATTENUATION = 0.02  # per mm
PET_SLOPE = 2  # Bq/ml per stored unit
MAX_DEPTH = 420  # mm of water, at which a logarithmic image reaches 0
_MAX_SIDE = 768  # a projection is computed with at most this many pixels per side
_MAX_SIDE_OF_ROTATION = 256  # less, because each frame needs its own projection
_SUBTRACTED_RANGE = 90  # mm of water from black to white

Pixels = NDArray[Any]


def stored_values(image: PlannedImage, lines: Sequence[str], concentration: float) -> Pixels:
    """Return the pixel data of an image.

    `lines` is the text for a text page or a caption. `concentration` is the activity in Bq/ml
    that equals an uptake value of 1.
    """
    series = image.series
    shape = (series.rows, series.columns)
    noise = np.random.default_rng()
    if series.kind == "CT" and not series.topogram:
        values = slices.hounsfield(*shape, image.z, series.kev or 0.58 * image.event.kvp)
        values += noise.standard_normal(shape, "f4") * 9 - ct_intercept(series.bits)
        return np.clip(values, 0, (1 << series.bits) - 1).astype("<u2")
    if series.kind == "PET":
        values = slices.uptake(*shape, image.z, image.contraction) * concentration / PET_SLOPE
        return np.clip(values * (1 + noise.standard_normal(shape) * 0.06), 0, 0x7FFF).astype("<i2")
    dtype = "u1" if series.bits in (8, 24) else "<u2"
    if series.topogram:
        picture = _resized(next(_grey_levels(image)), shape)
        return (picture * 1000 - ct_intercept(series.bits)).astype(dtype)
    if series.shows == "flow":
        channels = [_resized(each, shape) for each in _flow_channels(image)]
        return (np.stack(channels, -1) * 255).astype(dtype)
    highest = 255 if series.bits == 24 else (1 << series.bits) - 1
    is_text = series.shows in ("dose", "protocol")
    frames = []
    for levels in [text_page(*shape, lines)] if is_text else _grey_levels(image):
        picture = _resized(levels, shape)
        if not is_text:
            # Add noise, so that the image compresses no better than a real one.
            picture = picture * (1 + (noise.random(shape, "f4") - 0.5) * 0.025)
        picture = np.clip(_annotated(image, picture, lines), 0, 1)
        if series.bits == 24:
            picture = np.stack([picture, picture**1.3, picture**2], -1)
        frames.append((picture * highest).astype(dtype))
    return np.stack(frames)


def ct_intercept(bits: int) -> int:
    return -8192 if bits == 16 else -1024


def text_page(rows: int, columns: int, lines: Sequence[str]) -> Picture:
    """Render lines of light text on black."""
    picture = np.zeros((rows, columns), "f4")
    height = max(rows // max(len(lines) + 2, 24), 2)
    text_renderer = TextRenderer(None)
    for number, line in enumerate(lines[: rows // height - 1], 1):
        ink = text_renderer.line((line, "", ""), columns, height)
        picture[number * height : (number + 1) * height] = ink / np.float32(255)
    return picture


def _annotated(image: PlannedImage, picture: Picture, lines: Sequence[str]) -> Picture:
    """Apply the round mask of an image intensifier and the caption, if the series has them."""
    series = image.series
    rows, columns = picture.shape
    if series.round:
        y, x = np.ogrid[:rows, :columns]
        picture = picture * (np.hypot(y - rows / 2, x - columns / 2) < min(rows, columns) / 2)
    return np.maximum(picture, text_page(rows, columns, lines)) if series.captioned else picture


def _resized(picture: Picture, shape: tuple[int, int]) -> Picture:
    if picture.shape == shape:
        return picture
    return np.asarray(Image.fromarray(picture).resize(shape[::-1], Image.Resampling.BILINEAR))


def _projector(image: PlannedImage, view: View, max_side: int) -> Projector:
    series = image.series
    scale = min(max_side / max(series.rows, series.columns), 1)
    return Projector(
        view, max(round(series.rows * scale), 1), max(round(series.columns * scale), 1)
    )


def _water_depths(image: PlannedImage) -> Iterator[tuple[Picture, Picture | float]]:
    """Yield for each frame the mm of water without contrast agent, and what the agent adds."""
    series = image.series
    # A derived image shows the movement and the contrast agent of its source series.
    acquired = image.sources[0].series if series.shows != "phantom" and image.sources else series
    if acquired.sweep:
        for frame in range(series.frames):
            turned = image.view.primary + acquired.sweep * frame / max(series.frames - 1, 1)
            view = replace(image.view, primary=turned)
            projector = _projector(image, view, _MAX_SIDE_OF_ROTATION)
            yield projector.plain(), next(projector.contrast(1)) if acquired.contrast else 0
        return
    projector = _projector(image, image.view, _MAX_SIDE)
    plain = projector.plain()
    added: list[Picture | float] = (
        [*projector.contrast(acquired.frames)] if acquired.contrast else [0.0] * acquired.frames
    )
    # Use the last frames of the source. Repeat them if this series has more frames.
    for each in (added * series.frames)[-series.frames :]:
        yield plain, each


def _grey_levels(image: PlannedImage) -> Iterator[Picture]:
    """Yield each frame with values from 0 to 1, processed as the device would store it."""
    series = image.series
    limits = None  # the lowest depth and the range of depths, taken from the first frame
    for plain, added in _water_depths(image):
        depth = plain + added
        if series.shows == "subtracted":
            yield np.asarray(0.6 - (depth - plain) / _SUBTRACTED_RANGE, "f4")
        elif series.shows == "raw":
            yield np.asarray(np.exp(-WATER_ATTENUATION * depth) * 0.95, "f4")
        elif series.mask:
            yield np.asarray(1 - depth / MAX_DEPTH, "f4")
        else:
            if limits is None:
                low, high = np.percentile(plain, (1, 99.7))
                limits = low, (high - low) * (1.35 if series.sweep else 1.12) + 15
            white_bones = np.clip((depth - limits[0]) / limits[1], 0, 1).astype("f4")
            yield white_bones if series.kind in ("CR", "DX", "CT") else 0.97 - 0.95 * white_bones


def _flow_channels(image: PlannedImage) -> list[Picture]:
    """Return red, green and blue. Early contrast agent is shown red, and late agent blue."""
    frames = max(image.sources[0].series.frames, 12)
    added = np.stack([*_projector(image, image.view, _MAX_SIDE).contrast(frames)])
    maximum = added.max(axis=0)
    arrival = np.argmax(added > maximum / 2, axis=0) / frames
    strength = np.clip(maximum / 14, 0, 1)
    shares = (np.clip(1.4 - abs(arrival - peak) * 5, 0, 1) for peak in (0.18, 0.42, 0.68))
    return [np.asarray(each * strength, "f4") for each in shares]
