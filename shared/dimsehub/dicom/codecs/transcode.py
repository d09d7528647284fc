"""Rewrite a data set in another transfer syntax, with one frame in memory at a time."""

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
from dimsehub.dicom.codecs.lossy import LossyCompression
from dimsehub.dicom.codecs.native import encode_native_frames
from dimsehub.dicom.codecs.pixels import FLOAT_PIXELS, CannotTranscode, Frame, PixelDescription
from dimsehub.dicom.elements import PIXEL_DATA, Element, Elements, Encoding, Fragments
from dimsehub.dicom.inflater import Inflater
from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.dicom.reader import read_data_set
from dimsehub.dicom.uids import DEFLATED, EXPLICIT, UNCOMPRESSED, uid_name
from dimsehub.dicom.writer import Writer, swap_bytes

COMPRESSED_TARGETS = (DEFLATED, *compression.ENCODERS)
WRITABLE_SYNTAXES = (*UNCOMPRESSED, *COMPRESSED_TARGETS)  # in order of preference


def transcode(
    file: IO[bytes],
    source_syntax: str,
    output: IO[bytes],
    target: str,
    *,
    edit: Callable[[Elements], object] = lambda _: None,
    lossy: LossyCompression | None = None,
    images_only: bool = False,
    limits: Limits = DEFAULT_LIMITS,
) -> None:
    """Convert the data set at the file's position to the syntax `target`, and write it to `output`.

    `edit` may change the elements first. Otherwise UIDs and text stay as they are, unless `lossy`
    is given. With `images_only`, a syntax that compresses pixels is rejected for a data set that
    has none. Raises `CannotTranscode`.
    """
    with inflated(file, source_syntax, limits=limits) as (plain, syntax):
        elements = read_data_set(plain, syntax, limits=limits)
        edit(elements)
        write_elements(
            target,
            elements,
            plain,
            syntax,
            output,
            lossy=lossy,
            images_only=images_only,
            limits=limits,
        )


def write_elements(
    target: str,
    elements: Elements,
    file: IO[bytes],
    source_syntax: str,
    output: IO[bytes],
    *,
    lossy: LossyCompression | None = None,
    images_only: bool = False,
    limits: Limits = DEFAULT_LIMITS,
) -> None:
    """Do as `transcode` does, for elements that were already read from an inflated `file`."""
    transcoder = _Transcoder(file, source_syntax, target, lossy, limits)
    if transcoder.compresses and (images_only or lossy) and PIXEL_DATA not in elements:
        raise CannotTranscode("the instance has no pixel data to compress")
    pieces = transcoder.data_set(elements)
    for piece in _deflate(pieces) if target == DEFLATED else pieces:
        output.write(piece)


def encode_elements(
    elements: Elements,
    file: IO[bytes],
    source_syntax: str,
    target: str,
    *,
    limits: Limits = DEFAULT_LIMITS,
) -> Iterator[bytes]:
    """Yield elements that were read from `file`, encoded in `target`. Deflate is not supported."""
    return _Transcoder(file, source_syntax, target, None, limits).data_set(elements)


def with_changed_pixels(
    elements: Elements,
    file: IO[bytes],
    source_syntax: str,
    change: Callable[[PixelDescription, Frame], Frame],
    limits: Limits,
) -> Iterator[bytes]:
    """Yield the data set in Explicit VR Little Endian, with each frame passed through `change`."""
    return _Transcoder(file, source_syntax, EXPLICIT, None, limits).with_changed_pixels(
        elements, change
    )


@contextmanager
def inflated(
    file: IO[bytes], syntax: str, *, limits: Limits = DEFAULT_LIMITS
) -> Iterator[tuple[IO[bytes], str]]:
    """Provide a seekable file with the data set, and its transfer syntax in that file.

    A deflated data set is inflated into a temporary file. Any other is provided as it is.
    """
    if syntax != DEFLATED:
        yield file, syntax
        return
    with tempfile.TemporaryFile() as plain:
        plain.writelines(iter(partial(Inflater(file, limits).read, 1 << 20), b""))
        plain.seek(0)
        yield plain, EXPLICIT


class _Transcoder:
    """Encodes the elements of one data set in the target syntax, converting their pixel data."""

    def __init__(
        self,
        file: IO[bytes],
        source_syntax: str,
        target: str,
        lossy: LossyCompression | None,
        limits: Limits,
    ) -> None:
        self._limits = limits
        self._file = file
        self._source_syntax = source_syntax
        self._target = target
        self._lossy = lossy
        self._order = Encoding.of(source_syntax).order
        self._writer = Writer(Encoding.of(target), source=file, source_order=self._order)
        self.compresses = target != source_syntax and (
            target in compression.ENCODERS or bool(lossy)
        )

    def data_set(self, elements: Elements) -> Iterator[bytes]:
        is_native = self._target in (*UNCOMPRESSED, DEFLATED)
        if self._source_syntax != self._target or not is_native:
            repair_encapsulation(elements, self._file, self._source_syntax, self._limits)
        if self._source_syntax == self._target:
            yield from self._writer.data_set(elements)
            return
        if not (is_native or self.compresses):
            raise CannotTranscode(f"there is no encoder for {uid_name(self._target)}")
        if self.compresses and any(tag in elements for tag in FLOAT_PIXELS):
            raise CannotTranscode("floating-point pixels cannot be compressed")
        self._decompress_icons(elements)
        pixels = elements.get(PIXEL_DATA)
        if not pixels or not (self.compresses or isinstance(pixels.value, Fragments)):
            yield from self._writer.data_set(elements)
            return
        image, frames = self._decode_frames(elements, to_compress=self.compresses)
        with tempfile.SpooledTemporaryFile(8 << 20) as scratch:
            if self._lossy:
                pixel_data = self._encode_lossy(self._lossy, elements, image, frames, scratch)
            elif self.compresses:
                pixel_data = self._encode_compressed(image, frames)
            else:
                pixel_data = self._encode_native(image, frames)
            yield from self._with_pixel_data(elements, pixel_data)

    def with_changed_pixels(
        self, elements: Elements, change: Callable[[PixelDescription, Frame], Frame]
    ) -> Iterator[bytes]:
        self._decompress_icons(elements)
        image, frames = self._decode_frames(elements)
        return self._with_pixel_data(
            elements, self._encode_native(image, map(partial(change, image), frames))
        )

    def _with_pixel_data(self, elements: Elements, pixel_data: Iterable[bytes]) -> Iterator[bytes]:
        """Yield the data set, with this encoded element in place of its Pixel Data."""
        before = {tag: element for tag, element in elements.items() if tag < PIXEL_DATA}
        yield from self._writer.data_set(before)
        yield from pixel_data
        after = {tag: element for tag, element in elements.items() if tag > PIXEL_DATA}
        yield from self._writer.data_set(after)

    def _encode_lossy(
        self,
        lossy: LossyCompression,
        elements: Elements,
        image: PixelDescription,
        frames: Iterable[Frame],
        scratch: IO[bytes],
    ) -> Iterator[bytes]:
        """Compress all frames into `scratch` first, because the header must state the ratio."""
        lossy.check(elements, image, self._source_syntax, self._target)
        sizes = [
            scratch.write(lossy.encode(frame, image, self._target, self._limits))
            for frame in frames
        ]
        lossy.describe(elements, image, sum(sizes))
        scratch.seek(0)
        return self._writer.fragments(PIXEL_DATA, map(scratch.read, [0, *sizes]))

    def _decompress_icons(self, elements: Elements) -> None:
        """Decompress pixel data inside sequences, which may be native in any syntax (PS3.5 A.4)."""
        for _, value in elements.values():
            for item in value if isinstance(value, list) else ():
                self._decompress_icons(item)
                if (pixels := item.get(PIXEL_DATA)) and isinstance(pixels.value, Fragments):
                    image, frames = self._decode_frames(item)
                    data = b"".join(encode_native_frames(image, frames))
                    item[PIXEL_DATA] = Element(_pixel_vr(image), data)

    def _decode_frames(
        self, elements: Elements, *, to_compress: bool = False
    ) -> tuple[PixelDescription, Iterator[Frame]]:
        """Return the decoded frames, and update `elements` in place to describe them."""
        decoder = Decoder(elements, self._file, self._source_syntax, limits=self._limits)
        image, frames = decoder.image, decoder.frames()
        if to_compress:
            if image.bits_allocated == 1:
                raise CannotTranscode("1-bit pixels are not compressed")
            if not decoder.is_exact:
                raise CannotTranscode("the colours cannot be compressed without change")
            if image.low_bit:  # a code stream holds plain values, and has no High Bit
                frames = map(partial(_shifted_down, image), frames)
                image = replace(image, low_bit=0)
        decoder.describe(elements, image)
        return image, frames

    def _encode_compressed(
        self, image: PixelDescription, frames: Iterable[Frame]
    ) -> Iterator[bytes]:
        def items() -> Iterator[bytes]:
            yield b""  # with one fragment a frame, the offset table may be empty
            for frame in frames:
                yield compression.encode(frame, image, self._target, self._limits)

        return self._writer.fragments(PIXEL_DATA, items())

    def _encode_native(self, image: PixelDescription, frames: Iterable[Frame]) -> Iterator[bytes]:
        length, vr = image.native_length, _pixel_vr(image)
        if length >= 0xFFFFFFFE:
            raise CannotTranscode(
                "the pixel data would exceed the 4 GiB limit of an uncompressed image"
            )
        yield self._writer.header(PIXEL_DATA, vr, length + length % 2)
        swap = Encoding.of(self._target).order == ">"
        for piece in encode_native_frames(image, frames):
            yield swap_bytes(piece, vr) if swap else piece
        yield bytes(length % 2)


def _shifted_down(image: PixelDescription, frame: Frame) -> Frame:
    values = image.values(frame)
    if ((values << image.low_bit) != frame).any():
        raise CannotTranscode(
            "the unused bits of the pixels hold data, which compression would drop"
        )
    return values


def _pixel_vr(image: PixelDescription) -> str:
    return "OB" if image.bits_allocated <= 8 else "OW"


def _deflate(pieces: Iterable[bytes]) -> Iterator[bytes]:
    deflater = zlib.compressobj(wbits=-zlib.MAX_WBITS)
    for piece in pieces:
        yield deflater.compress(piece)
    yield deflater.flush()
