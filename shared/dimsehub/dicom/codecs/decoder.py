"""The pixel data decoder that transcoding, display, printing and de-identification all use."""

import struct
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import IO

from dimsehub.dicom.codecs.decompression import decompress_frame, memory_needed
from dimsehub.dicom.codecs.fragments import fragments_by_frame, read_part, repair_encapsulation
from dimsehub.dicom.codecs.isolation import reserve_memory, run_codec
from dimsehub.dicom.codecs.native import NativePixels
from dimsehub.dicom.codecs.pixels import FLOAT_PIXELS, CannotTranscode, Frame, PixelDescription
from dimsehub.dicom.codecs.reconciliation import reconcile
from dimsehub.dicom.codecs.streams import CodeStreamHeader, DamagedCodeStream
from dimsehub.dicom.elements import (
    PIXEL_DATA,
    Element,
    Elements,
    Encoding,
    FileSpan,
    Fragments,
    tag_of,
)
from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.dicom.writer import length_of

PIXEL_TAGS = (PIXEL_DATA, *FLOAT_PIXELS)

_ENCAPSULATION_KEYWORDS = (
    "ExtendedOffsetTable",
    "ExtendedOffsetTableLengths",
    "EncapsulatedPixelDataValueTotalLength",
)
# The header of a code stream, including an ICC profile and a thumbnail.
_MAX_HEADER_LENGTH = 4 << 20
_PROBE_SIDE = 1024  # pixels along one side of the sample that tests the real bit depth


class Decoder:
    """Decodes the frames of a data set.

    Every method blocks the calling thread, and can raise `CannotTranscode`.

    `image` describes the decoded frames, and may differ from the header. `file` holds the long
    values of `elements`, and must not be deflated. If `memory` is given, a frame that needs more
    bytes than that to decode is rejected before it is read. `fragments` gives the fragments of
    each frame, if the caller has found them already.
    """

    def __init__(
        self,
        elements: Elements,
        file: IO[bytes],
        syntax: str,
        *,
        memory: int | None = None,
        fragments: Sequence[list[bytes | FileSpan]] | None = None,
        limits: Limits = DEFAULT_LIMITS,
    ) -> None:
        self._limits = limits
        self._file = file
        self._syntax = syntax
        self._max_memory = memory
        self._order = Encoding.of(syntax).order
        elements = dict(elements)
        repair_encapsulation(elements, file, syntax, limits)
        vr, value = next((elements[tag] for tag in PIXEL_TAGS if tag in elements), ("", []))
        if isinstance(value, list):
            raise CannotTranscode("the instance has no pixel data")
        self._stated = PixelDescription.of(elements, syntax)
        self._native: NativePixels | None = None
        self.stream: CodeStreamHeader | None = None  # the first frame's header, if it is compressed
        if not isinstance(value, Fragments):
            self._native = NativePixels(self._stated, vr, value, file, self._order)
            self.image = self._native.image
            return
        self._check_size(self._stated)
        self._fragments = fragments or list(fragments_by_frame(self._stated, value, file))
        self.stream = CodeStreamHeader.of(self.code_stream(0, _MAX_HEADER_LENGTH), syntax)
        self.image = reconcile(self._stated, self.stream)
        self._check_size(self.image)
        if self._may_overshoot:
            # Values far outside the range are not ringing: Bits Stored is wrong.
            step = max(max(self.image.rows, self.image.columns) // _PROBE_SIDE, 1)
            if self._exceeds_range(self._decompress(len(self._fragments) // 2, step), 1 / 4):
                self.image = replace(self.image, bits_stored=self.stream.precision)

    @property
    def is_exact(self) -> bool:
        """Return False if native YBR_PARTIAL values are rounded when converted to RGB."""
        return not (self._native and self._native.is_partial)

    def frame(self, index: int, step: int = 1) -> Frame:
        """Decode one frame. With `step`, only every nth pixel of every nth row is returned."""
        if not 0 <= index < self.image.frames:
            raise CannotTranscode(f"the last frame is number {self.image.frames}")
        if self._native:
            return self._native.frame(index, step)
        frame = self._decompress(index, step)
        if not self._may_overshoot:
            return frame
        if self._exceeds_range(frame, 1 / 2):
            raise CannotTranscode("the compressed pixels have more bits than the header states")
        return frame.clip(*self.image.value_range)

    def step_within_memory(self, index: int, step: int) -> int:
        """Return `step`, or a larger one if the frame fits in memory only at a lower resolution."""
        if self._max_memory:
            for candidate in (step, 2 * step, 4 * step, 8 * step):
                if self._memory_for(index, candidate) <= self._max_memory:
                    return candidate
        return step

    def frames(self) -> Iterator[Frame]:
        if self.stream and len(self._fragments) != self.image.frames:
            count = len(self._fragments)
            raise CannotTranscode(f"the image has {count} frames instead of {self.image.frames}")
        return map(self.frame, range(self.image.frames))

    def code_stream(self, index: int, max_length: int = 1 << 62) -> bytes:
        """Return a compressed frame as it is stored, or its first `max_length` bytes."""
        pieces = []
        for fragment in self._fragments_of(index):
            pieces.append(read_part(fragment, self._file, 0, max_length))
            max_length -= len(pieces[-1])
        return b"".join(pieces)

    def describe(self, elements: Elements, image: PixelDescription | None = None) -> None:
        """Update the header in place to describe `image`, which defaults to the decoded frames."""
        image = image or self.image
        numbers = {
            "Rows": image.rows,
            "Columns": image.columns,
            "SamplesPerPixel": image.samples,
            "BitsAllocated": image.bits_allocated,
            "BitsStored": image.bits_stored,
            "HighBit": image.bits_stored + image.low_bit - 1,
            "PixelRepresentation": int(image.signed),
        }
        if image.samples > 1 or tag_of("PlanarConfiguration") in elements:
            numbers["PlanarConfiguration"] = 0
        for keyword, number in numbers.items():
            elements[tag_of(keyword)] = Element("US", struct.pack(self._order + "H", number))
        elements[tag_of("PhotometricInterpretation")] = Element("CS", image.photometric.encode())
        # The new transfer syntax no longer shows the loss (PS3.3 C.7.6.1.1.5).
        if self.stream and self.stream.is_lossy:
            elements[tag_of("LossyImageCompression")] = Element("CS", b"01")
        for keyword in _ENCAPSULATION_KEYWORDS:
            elements.pop(tag_of(keyword), None)

    @property
    def _may_overshoot(self) -> bool:
        """Return whether decoded values can exceed Bits Stored, as lossy codecs ring at edges."""
        stream, image = self.stream, self.image
        has_spare_bits = bool(stream and stream.is_lossy and stream.precision > image.bits_stored)
        return has_spare_bits and not image.low_bit

    def _exceeds_range(self, frame: Frame, tolerance: float) -> bool:
        """Return whether values exceed the range of Bits Stored by over this fraction of it."""
        low, high = self.image.value_range
        margin = (high - low) * tolerance
        return int(frame.max()) > high + margin or int(frame.min()) < low - margin

    def _fragments_of(self, index: int) -> list[bytes | FileSpan]:
        if not self._fragments:
            raise DamagedCodeStream
        if index >= len(self._fragments):
            count = len(self._fragments)
            raise CannotTranscode(f"the image has {count} frames instead of {self._stated.frames}")
        return self._fragments[index]

    def _memory_for(self, index: int, step: int) -> int:
        if not self.stream:
            return 0
        # This process and the codec's each hold the code stream, and the codec may copy it.
        copies = 3 * sum(map(length_of, self._fragments_of(index)))
        return copies + memory_needed(self.stream, self.image, step)

    def _decompress(self, index: int, step: int) -> Frame:
        needed = self._memory_for(index, step)
        if self._max_memory and needed > self._max_memory:
            raise CannotTranscode(
                f"decoding a frame of {self.image.columns} by {self.image.rows} pixels would take "
                f"{needed / 1e6:,.1f} MB, which exceeds `limits.display_memory`"
            )
        with reserve_memory(needed):
            arguments = self.code_stream(index), self._stated, self.image, self._syntax, step
            return run_codec(self._limits, self.image.frame_size, decompress_frame, *arguments)

    def _check_size(self, image: PixelDescription) -> None:
        length = image.native_length // image.frames
        if length > self._limits.frame_size:
            raise CannotTranscode(f"a frame of {length / 1e6:,.1f} MB exceeds `limits.frame_size`")
