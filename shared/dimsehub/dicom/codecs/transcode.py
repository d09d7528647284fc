"""Rewrite a data set in another transfer syntax, one frame in memory at a time."""

import struct
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO

from dimsehub.dicom.codecs import compression
from dimsehub.dicom.codecs.lossy import LOSSY_TARGETS, Lossy
from dimsehub.dicom.codecs.pixels import (
    CannotTranscode,
    Frame,
    Image,
    encoded_frames,
    native_frames,
)
from dimsehub.dicom.elements import PIXEL_DATA, Element, Elements, Fragments, Layout, tag_of
from dimsehub.dicom.reader import Inflater, read_data_set
from dimsehub.dicom.uids import DEFLATED, EXPLICIT, UNCOMPRESSED
from dimsehub.dicom.writer import Writer, swap_bytes

COMPRESSED_TARGETS = (DEFLATED, *compression.ENCODERS)
TARGETS = (*UNCOMPRESSED, *COMPRESSED_TARGETS)  # in order of preference

_ABOUT_FRAGMENTS = (
    "ExtendedOffsetTable",
    "ExtendedOffsetTableLengths",
    "EncapsulatedPixelDataValueTotalLength",
)
_FLOAT_PIXELS = (tag_of("FloatPixelData"), tag_of("DoubleFloatPixelData"))


def transcode(
    file: IO[bytes],
    stored: str,
    output: IO[bytes],
    target: str,
    *,
    edit: Callable[[Elements], object] = lambda _: None,
    lossy: Lossy | None = None,
    images_only: bool = False,
) -> None:
    """Write the data set at the file's position to `output`.

    Its UIDs and text stay as they are, but for `edit` and `lossy`. With `images_only`, what has no
    pixels is refused a syntax that compresses them.
    """
    with inflated(file, stored) as (plain, syntax):
        elements = read_data_set(plain, syntax)
        edit(elements)
        write_in(target, elements, plain, syntax, output, lossy=lossy, images_only=images_only)


def write_in(
    target: str,
    elements: Elements,
    file: IO[bytes],
    stored: str,
    output: IO[bytes],
    *,
    lossy: Lossy | None = None,
    images_only: bool = False,
) -> None:
    """The same for elements that have been read from `file`, which is not deflated."""
    transcoder = _Transcoder(file, stored, target, lossy)
    if transcoder.compresses and (images_only or lossy) and PIXEL_DATA not in elements:
        raise CannotTranscode("it has no pixels to compress")
    pieces = transcoder.data_set(elements)
    for piece in _deflate(pieces) if target == DEFLATED else pieces:
        output.write(piece)


def rewritten(elements: Elements, file: IO[bytes], stored: str, target: str) -> Iterator[bytes]:
    """Of elements that have been read from `file`. Neither syntax is deflated."""
    return _Transcoder(file, stored, target, None).data_set(elements)


@contextmanager
def inflated(file: IO[bytes], syntax: str) -> Iterator[tuple[IO[bytes], str]]:
    """The data set in a file in which its long values can be found, and its syntax there."""
    if syntax != DEFLATED:
        yield file, syntax
        return
    with tempfile.TemporaryFile() as plain:
        plain.writelines(iter(partial(Inflater(file).read, 1 << 20), b""))
        plain.seek(0)
        yield plain, EXPLICIT


class _Transcoder:
    def __init__(self, file: IO[bytes], stored: str, target: str, lossy: Lossy | None) -> None:
        self._file, self._stored, self._target, self._lossy = file, stored, target, lossy
        self._order = Layout.of(stored).order
        self._writer = Writer(Layout.of(target), source=file, source_order=self._order)
        self.compresses = target != stored and (target in compression.ENCODERS or bool(lossy))

    def data_set(self, elements: Elements) -> Iterator[bytes]:
        if self._stored == self._target:
            yield from self._writer.data_set(elements)
            return
        if self.compresses and any(tag in elements for tag in _FLOAT_PIXELS):
            raise CannotTranscode("floating-point pixels cannot be compressed")
        self._decompress_icons(elements)
        pixels = elements.get(PIXEL_DATA)
        if not pixels or not (self.compresses or isinstance(pixels.value, Fragments)):
            yield from self._writer.data_set(elements)
            return
        image, frames = self._frames(elements, pixels)
        with tempfile.SpooledTemporaryFile(8 << 20) as scratch:
            if self._lossy:
                written = self._with_loss(self._lossy, elements, image, frames, scratch)
            else:
                written = (self._compressed if self.compresses else self._native)(image, frames)
            yield from self._writer.data_set({t: e for t, e in elements.items() if t < PIXEL_DATA})
            yield from written
        yield from self._writer.data_set({t: e for t, e in elements.items() if t > PIXEL_DATA})

    def _with_loss(
        self,
        lossy: Lossy,
        elements: Elements,
        image: Image,
        frames: Iterable[Frame],
        scratch: IO[bytes],
    ) -> Iterator[bytes]:
        """All frames are compressed first, since the header states the ratio."""
        lossy.check(elements, image, self._stored, self._target)
        sizes = [scratch.write(lossy.encode(frame, image, self._target)) for frame in frames]
        lossy.describe(elements, image, sum(sizes))
        scratch.seek(0)
        return self._writer.fragments(PIXEL_DATA, map(scratch.read, [0, *sizes]))

    def _decompress_icons(self, elements: Elements) -> None:
        """Pixel data inside a sequence may always be native (PS3.5 A.4), whatever the target."""
        for _, value in elements.values():
            for item in value if isinstance(value, list) else ():
                self._decompress_icons(item)
                if (pixels := item.get(PIXEL_DATA)) and isinstance(pixels.value, Fragments):
                    image, frames = self._frames(item, pixels)
                    data = b"".join(frame.tobytes() for frame in frames)
                    item[PIXEL_DATA] = Element(_pixel_vr(image), data)

    def _frames(self, elements: Elements, pixels: Element) -> tuple[Image, Iterator[Frame]]:
        """The frames, with `elements` changed to describe them."""
        image = result = Image.of(elements, self._stored)
        if isinstance(pixels.value, Fragments):
            result = compression.once_decoded(image, self._stored)
            frames = self._decoded(image, pixels.value)
        else:
            frames = native_frames(image, pixels, self._file, self._order)
        if result.photometric != image.photometric:
            elements[tag_of("PhotometricInterpretation")] = Element(
                "CS", result.photometric.encode()
            )
        if image.planar:
            elements[tag_of("PlanarConfiguration")] = Element("US", struct.pack("H", 0))
        if self._stored in LOSSY_TARGETS:  # the syntax no longer says so (PS3.3 C.7.6.1.1.5)
            elements[tag_of("LossyImageCompression")] = Element("CS", b"01")
        for keyword in _ABOUT_FRAGMENTS:
            elements.pop(tag_of(keyword), None)
        return result, frames

    def _decoded(self, image: Image, fragments: Fragments) -> Iterator[Frame]:
        count = 0
        for data in encoded_frames(image, fragments, self._file):
            count += 1
            yield compression.decode(data, image, self._stored)
        if count != image.frames:
            raise CannotTranscode(f"it has {count} frames instead of {image.frames}")

    def _compressed(self, image: Image, frames: Iterable[Frame]) -> Iterator[bytes]:
        def items() -> Iterator[bytes]:
            yield b""  # with one fragment a frame, the offset table may be empty
            for frame in frames:
                yield compression.encode(frame, image, self._target)

        return self._writer.fragments(PIXEL_DATA, items())

    def _native(self, image: Image, frames: Iterable[Frame]) -> Iterator[bytes]:
        length, vr = image.frames * image.frame_size, _pixel_vr(image)
        if length >= 0xFFFFFFFE:
            raise CannotTranscode(
                "its pixels would pass the 4 GiB that an uncompressed image holds"
            )
        yield self._writer.header(PIXEL_DATA, vr, length + length % 2)
        swap = Layout.of(self._target).order == ">"
        for frame in frames:
            yield swap_bytes(frame.tobytes(), vr) if swap else frame.tobytes()
        yield bytes(length % 2)


def _pixel_vr(image: Image) -> str:
    return "OB" if image.bits_allocated <= 8 else "OW"


def _deflate(pieces: Iterable[bytes]) -> Iterator[bytes]:
    deflater = zlib.compressobj(wbits=-zlib.MAX_WBITS)
    for piece in pieces:
        yield deflater.compress(piece)
    yield deflater.flush()
