"""Rewrite a data set in another transfer syntax, one frame in memory at a time."""

import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import IO

from dimsehub.dicom.codecs import compression
from dimsehub.dicom.codecs.decoder import Decoder
from dimsehub.dicom.codecs.fragments import repair_encapsulation
from dimsehub.dicom.codecs.lossy import Lossy
from dimsehub.dicom.codecs.native import native_pieces
from dimsehub.dicom.codecs.pixels import FLOAT_PIXELS, CannotTranscode, Frame, Image
from dimsehub.dicom.elements import PIXEL_DATA, Element, Elements, Fragments, Layout
from dimsehub.dicom.inflater import Inflater
from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.dicom.reader import read_data_set
from dimsehub.dicom.uids import DEFLATED, EXPLICIT, UNCOMPRESSED, name_of
from dimsehub.dicom.writer import Writer, swap_bytes

COMPRESSED_TARGETS = (DEFLATED, *compression.ENCODERS)
TARGETS = (*UNCOMPRESSED, *COMPRESSED_TARGETS)  # in order of preference


def transcode(
    file: IO[bytes],
    stored: str,
    output: IO[bytes],
    target: str,
    *,
    edit: Callable[[Elements], object] = lambda _: None,
    lossy: Lossy | None = None,
    images_only: bool = False,
    limits: Limits = DEFAULT_LIMITS,
) -> None:
    """Write the data set at the file's position to `output`.

    Its UIDs and text stay as they are, but for `edit` and `lossy`. With `images_only`, what has no
    pixels is refused a syntax that compresses them.
    """
    with inflated(file, stored, limits=limits) as (plain, syntax):
        elements = read_data_set(plain, syntax, limits=limits)
        edit(elements)
        write_in(
            target,
            elements,
            plain,
            syntax,
            output,
            lossy=lossy,
            images_only=images_only,
            limits=limits,
        )


def write_in(
    target: str,
    elements: Elements,
    file: IO[bytes],
    stored: str,
    output: IO[bytes],
    *,
    lossy: Lossy | None = None,
    images_only: bool = False,
    limits: Limits = DEFAULT_LIMITS,
) -> None:
    """The same for elements that have been read from `file`, which is not deflated."""
    transcoder = _Transcoder(file, stored, target, lossy, limits)
    if transcoder.compresses and (images_only or lossy) and PIXEL_DATA not in elements:
        raise CannotTranscode("it has no pixels to compress")
    pieces = transcoder.data_set(elements)
    for piece in _deflate(pieces) if target == DEFLATED else pieces:
        output.write(piece)


def rewritten(
    elements: Elements,
    file: IO[bytes],
    stored: str,
    target: str,
    *,
    limits: Limits = DEFAULT_LIMITS,
) -> Iterator[bytes]:
    """Of elements that have been read from `file`. Neither syntax is deflated."""
    return _Transcoder(file, stored, target, None, limits).data_set(elements)


def with_changed_pixels(
    elements: Elements,
    file: IO[bytes],
    stored: str,
    change: Callable[[Image, Frame], Frame],
    limits: Limits,
) -> Iterator[bytes]:
    """The data set in Explicit VR Little Endian, with each frame passed through `change`."""
    return _Transcoder(file, stored, EXPLICIT, None, limits).with_changed_pixels(elements, change)


@contextmanager
def inflated(
    file: IO[bytes], syntax: str, *, limits: Limits = DEFAULT_LIMITS
) -> Iterator[tuple[IO[bytes], str]]:
    """The data set in a file in which its long values can be found, and its syntax there."""
    if syntax != DEFLATED:
        yield file, syntax
        return
    with tempfile.TemporaryFile() as plain:
        plain.writelines(iter(partial(Inflater(file, limits).read, 1 << 20), b""))
        plain.seek(0)
        yield plain, EXPLICIT


class _Transcoder:
    def __init__(
        self, file: IO[bytes], stored: str, target: str, lossy: Lossy | None, limits: Limits
    ) -> None:
        self._limits = limits
        self._file, self._stored, self._target, self._lossy = file, stored, target, lossy
        self._order = Layout.of(stored).order
        self._writer = Writer(Layout.of(target), source=file, source_order=self._order)
        self.compresses = target != stored and (target in compression.ENCODERS or bool(lossy))

    def data_set(self, elements: Elements) -> Iterator[bytes]:
        is_native = self._target in (*UNCOMPRESSED, DEFLATED)
        if self._stored != self._target or not is_native:
            repair_encapsulation(elements, self._file, self._stored, self._limits)
        if self._stored == self._target:
            yield from self._writer.data_set(elements)
            return
        if not (is_native or self.compresses):
            raise CannotTranscode(f"we cannot write {name_of(self._target)}")
        if self.compresses and any(tag in elements for tag in FLOAT_PIXELS):
            raise CannotTranscode("floating-point pixels cannot be compressed")
        self._decompress_icons(elements)
        pixels = elements.get(PIXEL_DATA)
        if not pixels or not (self.compresses or isinstance(pixels.value, Fragments)):
            yield from self._writer.data_set(elements)
            return
        image, frames = self._frames(elements, to_compress=self.compresses)
        with tempfile.SpooledTemporaryFile(8 << 20) as scratch:
            if self._lossy:
                written = self._with_loss(self._lossy, elements, image, frames, scratch)
            else:
                written = (self._compressed if self.compresses else self._native)(image, frames)
            yield from self._around(elements, written)

    def with_changed_pixels(
        self, elements: Elements, change: Callable[[Image, Frame], Frame]
    ) -> Iterator[bytes]:
        self._decompress_icons(elements)
        image, frames = self._frames(elements)
        return self._around(elements, self._native(image, map(partial(change, image), frames)))

    def _around(self, elements: Elements, pixel_data: Iterable[bytes]) -> Iterator[bytes]:
        yield from self._writer.data_set({t: e for t, e in elements.items() if t < PIXEL_DATA})
        yield from pixel_data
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
        sizes = [
            scratch.write(lossy.encode(frame, image, self._target, self._limits))
            for frame in frames
        ]
        lossy.describe(elements, image, sum(sizes))
        scratch.seek(0)
        return self._writer.fragments(PIXEL_DATA, map(scratch.read, [0, *sizes]))

    def _decompress_icons(self, elements: Elements) -> None:
        """Pixel data inside a sequence may always be native (PS3.5 A.4), whatever the target."""
        for _, value in elements.values():
            for item in value if isinstance(value, list) else ():
                self._decompress_icons(item)
                if (pixels := item.get(PIXEL_DATA)) and isinstance(pixels.value, Fragments):
                    image, frames = self._frames(item)
                    data = b"".join(native_pieces(image, frames))
                    item[PIXEL_DATA] = Element(_pixel_vr(image), data)

    def _frames(
        self, elements: Elements, *, to_compress: bool = False
    ) -> tuple[Image, Iterator[Frame]]:
        """The frames, with `elements` changed to describe them."""
        decoder = Decoder(elements, self._file, self._stored, limits=self._limits)
        image, frames = decoder.image, decoder.frames()
        if to_compress:
            if image.bits_allocated == 1:
                raise CannotTranscode("1-bit pixels are not compressed")
            if not decoder.is_exact:
                raise CannotTranscode("its colours cannot be compressed without change")
            if image.low_bit:  # a code stream holds values, and knows no High Bit
                frames = map(partial(_shifted_down, image), frames)
                image = replace(image, low_bit=0)
        decoder.describe(elements, image)
        return image, frames

    def _compressed(self, image: Image, frames: Iterable[Frame]) -> Iterator[bytes]:
        def items() -> Iterator[bytes]:
            yield b""  # with one fragment a frame, the offset table may be empty
            for frame in frames:
                yield compression.encode(frame, image, self._target, self._limits)

        return self._writer.fragments(PIXEL_DATA, items())

    def _native(self, image: Image, frames: Iterable[Frame]) -> Iterator[bytes]:
        length, vr = image.native_length, _pixel_vr(image)
        if length >= 0xFFFFFFFE:
            raise CannotTranscode(
                "its pixels would pass the 4 GiB that an uncompressed image holds"
            )
        yield self._writer.header(PIXEL_DATA, vr, length + length % 2)
        swap = Layout.of(self._target).order == ">"
        for piece in native_pieces(image, frames):
            yield swap_bytes(piece, vr) if swap else piece
        yield bytes(length % 2)


def _shifted_down(image: Image, frame: Frame) -> Frame:
    values = image.values(frame)
    if ((values << image.low_bit) != frame).any():
        raise CannotTranscode("its unused bits hold data, which compression would drop")
    return values


def _pixel_vr(image: Image) -> str:
    return "OB" if image.bits_allocated <= 8 else "OW"


def _deflate(pieces: Iterable[bytes]) -> Iterator[bytes]:
    deflater = zlib.compressobj(wbits=-zlib.MAX_WBITS)
    for piece in pieces:
        yield deflater.compress(piece)
    yield deflater.flush()
