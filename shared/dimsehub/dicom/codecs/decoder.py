"""The one decoder, behind transcoding, display, films and de-identification."""

import struct
from collections.abc import Iterator
from dataclasses import replace
from typing import IO

from dimsehub.dicom.codecs.decompression import decompressed, memory_needed
from dimsehub.dicom.codecs.fragments import fragments_by_frame, read_part, repair_encapsulation
from dimsehub.dicom.codecs.isolation import reserve_memory, run_codec
from dimsehub.dicom.codecs.native import NativePixels
from dimsehub.dicom.codecs.pixels import FLOAT_PIXELS, CannotTranscode, Frame, Image
from dimsehub.dicom.codecs.reconciliation import reconciled
from dimsehub.dicom.codecs.streams import Damaged, Stream
from dimsehub.dicom.elements import PIXEL_DATA, Element, Elements, Fragments, Layout, Span, tag_of
from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.dicom.writer import length_of

PIXEL_TAGS = (PIXEL_DATA, *FLOAT_PIXELS)

_ABOUT_FRAGMENTS = (
    "ExtendedOffsetTable",
    "ExtendedOffsetTableLengths",
    "EncapsulatedPixelDataValueTotalLength",
)
_LONGEST_HEADER = 4 << 20  # of a code stream, with its ICC profile and its thumbnail
_PROBE_SIDE = 1024


class Decoder:
    """The frames of a data set, and a description that fits them. Every method blocks.

    `file` holds the long values of `elements`, and is not deflated. With `memory`, a frame whose
    decoding would take more bytes is refused before it is read. Raises `CannotTranscode`.
    """

    def __init__(
        self,
        elements: Elements,
        file: IO[bytes],
        syntax: str,
        *,
        memory: int | None = None,
        limits: Limits = DEFAULT_LIMITS,
    ) -> None:
        self._limits = limits
        self._file, self._syntax, self._memory = file, syntax, memory
        self._order = Layout.of(syntax).order
        elements = dict(elements)
        repair_encapsulation(elements, file, syntax, limits)
        vr, value = next((elements[tag] for tag in PIXEL_TAGS if tag in elements), ("", []))
        if isinstance(value, list):
            raise CannotTranscode("it has no pixels")
        self._stated = Image.of(elements, syntax)
        self._native: NativePixels | None = None
        self.stream: Stream | None = None  # of the first frame, if it is compressed
        if not isinstance(value, Fragments):
            self._native = NativePixels(self._stated, vr, value, file, self._order)
            self.image = self._native.image
            return
        self._check_size(self._stated)
        self._fragments = list(fragments_by_frame(self._stated, value, file))
        self.stream = Stream.of(self.code_stream(0, _LONGEST_HEADER), syntax)
        self.image = reconciled(self._stated, self.stream)
        self._check_size(self.image)
        if self._may_overshoot:
            step = max(max(self.image.rows, self.image.columns) // _PROBE_SIDE, 1)
            if self._is_deeper(self._decoded(len(self._fragments) // 2, step), 1 / 4):
                self.image = replace(self.image, bits_stored=self.stream.precision)

    @property
    def is_exact(self) -> bool:
        """False if uncompressed colours of partial range are rounded on their way to RGB."""
        return not (self._native and self._native.is_partial)

    def frame(self, index: int, step: int = 1) -> Frame:
        """Pixel cells as `image` describes them; every `step`th of every `step`th row."""
        if not 0 <= index < self.image.frames:
            raise CannotTranscode(f"its last frame is number {self.image.frames}")
        if self._native:
            return self._native.frame(index, step)
        frame = self._decoded(index, step)
        if not self._may_overshoot:
            return frame
        if self._is_deeper(frame, 1 / 2):
            raise CannotTranscode("its compressed pixels have more bits than its header states")
        return frame.clip(*self.image.value_range)

    def step_within_memory(self, index: int, step: int) -> int:
        """This step, or a larger one if only at that lower resolution the frame can be decoded."""
        steps = (step << halvings for halvings in range(4) if self._memory)
        return next((s for s in steps if self._memory_for(index, s) <= (self._memory or 0)), step)

    def frames(self) -> Iterator[Frame]:
        if self.stream and len(self._fragments) != self.image.frames:
            count = len(self._fragments)
            raise CannotTranscode(f"it has {count} frames instead of {self.image.frames}")
        return map(self.frame, range(self.image.frames))

    def code_stream(self, index: int, most: int = 1 << 62) -> bytes:
        """A compressed frame as it is stored."""
        pieces = []
        for fragment in self._fragments_of(index):
            pieces.append(read_part(fragment, self._file, 0, most))
            most -= len(pieces[-1])
        return b"".join(pieces)

    def describe(self, elements: Elements, image: Image | None = None) -> None:
        """Change the header to describe the decoded frames, or others that `image` describes."""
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
        if self.stream and self.stream.is_lossy:  # no syntax says so now (PS3.3 C.7.6.1.1.5)
            elements[tag_of("LossyImageCompression")] = Element("CS", b"01")
        for keyword in _ABOUT_FRAGMENTS:
            elements.pop(tag_of(keyword), None)

    @property
    def _may_overshoot(self) -> bool:
        """Lossy compression rings at edges, and the bits above Bits Stored would be dropped."""
        stream, image = self.stream, self.image
        has_room = bool(stream and stream.is_lossy and stream.precision > image.bits_stored)
        return has_room and not image.low_bit

    def _is_deeper(self, frame: Frame, ringing: float) -> bool:
        """Whether its values pass the range of Bits Stored by more than this share of it."""
        low, high = self.image.value_range
        margin = (high - low) * ringing
        return int(frame.max()) > high + margin or int(frame.min()) < low - margin

    def _fragments_of(self, index: int) -> list[bytes | Span]:
        if not self._fragments:
            raise Damaged
        if index >= len(self._fragments):
            count = len(self._fragments)
            raise CannotTranscode(f"it has {count} frames instead of {self._stated.frames}")
        return self._fragments[index]

    def _memory_for(self, index: int, step: int) -> int:
        if not self.stream:
            return 0
        # We and the codec's process each hold the code stream, and the codec may copy it.
        held = 3 * sum(map(length_of, self._fragments_of(index)))
        return held + memory_needed(self.stream, self.image, step)

    def _decoded(self, index: int, step: int) -> Frame:
        needed = self._memory_for(index, step)
        if self._memory and needed > self._memory:
            raise CannotTranscode(
                f"decoding a frame of {self.image.columns} by {self.image.rows} pixels would take "
                f"{needed / 1e6:,.1f} MB, which is over `limits.display_memory`"
            )
        with reserve_memory(needed):
            work = self.code_stream(index), self._stated, self.image, self._syntax, step
            return run_codec(self._limits, self.image.frame_size, decompressed, *work)

    def _check_size(self, image: Image) -> None:
        length = image.native_length // image.frames
        if length > self._limits.frame_size:
            raise CannotTranscode(f"a frame of {length / 1e6:,.1f} MB is over `limits.frame_size`")
