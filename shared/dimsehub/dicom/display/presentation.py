"""Grayscale Softcopy Presentation States (PS3.3 A.33.1), and their parts for each frame."""

import io
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import IO, Self

from pydicom import uid

from dimsehub.dicom.codecs.transcode import inflated
from dimsehub.dicom.display.header import Header
from dimsehub.dicom.elements import MalformedDataSet
from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.dicom.reader import read_data_set

PRESENTATION_CLASS: str = uid.GrayscaleSoftcopyPresentationStateStorage

_MAX_LENGTH = 16 << 20


@dataclass(frozen=True)
class PresentationState:
    """A presentation state in memory, independent of its file. It is not thread-safe."""

    header: Header

    @classmethod
    def read(cls, file: IO[bytes], syntax: str, *, limits: Limits = DEFAULT_LIMITS) -> Self:
        """Read the data set at the file's position. Raises `MalformedDataSet`."""
        with inflated(file, syntax, limits=limits) as (file, syntax):
            data = file.read(_MAX_LENGTH + 1)
        if len(data) > _MAX_LENGTH:
            raise MalformedDataSet("A presentation state of more than 16 MiB is not applied")
        buffer = io.BytesIO(data)
        return cls(Header.of(read_data_set(buffer, syntax, limits=limits), buffer, syntax))

    @property
    def uid(self) -> str:
        return self.header.text("SOPInstanceUID")

    @property
    def label(self) -> str:
        return self.header.text("ContentLabel") or self.header.text("ContentDescription")

    @property
    def created(self) -> tuple[str, str, float]:
        """Return a key that sorts presentation states from oldest to newest."""
        day, time = (self.header.text(f"PresentationCreation{part}") for part in ("Date", "Time"))
        return day, time, self.header.number("InstanceNumber")

    @cached_property
    def frames(self) -> dict[str, set[int]]:
        """Map each referenced image's UID to its frame numbers. An empty set means all frames."""
        series = self.header.items("ReferencedSeriesSequence")
        return _referenced_frames(
            reference for item in series for reference in item.items("ReferencedImageSequence")
        )

    def is_for(self, instance_uid: str, index: int) -> bool:
        """Return whether this state applies to the frame of an instance with this 0-based index."""
        return _includes(self.frames, instance_uid, index)

    def items_for(self, sequence: str, instance_uid: str, index: int) -> list[Header]:
        """Return the items of a sequence that apply to a frame.

        An item that references no image applies to all images of the presentation state.
        """
        return [
            item
            for item in self.header.items(sequence)
            if not (referenced := _referenced_frames(item.items("ReferencedImageSequence")))
            or _includes(referenced, instance_uid, index)
        ]

    def layer(self, name: str) -> tuple[float, float]:
        """Return a graphic layer's drawing order, and its grey level from 0 to 1."""
        for item in self.header.items("GraphicLayerSequence"):
            if item.text("GraphicLayer") == name:
                lightness = item.number("GraphicLayerRecommendedDisplayCIELabValue", 0xFFFF)
                level = item.number("GraphicLayerRecommendedDisplayGrayscaleValue", lightness)
                return item.number("GraphicLayerOrder"), min(max(level / 0xFFFF, 0), 1)
        return 0, 1


def newest_for(
    states: Iterable[PresentationState], instance_uid: str, index: int
) -> PresentationState | None:
    """Return the newest presentation state that applies to a frame."""
    applicable = (state for state in states if state.is_for(instance_uid, index))
    return max(applicable, key=lambda state: (state.created, state.uid), default=None)


def _referenced_frames(references: Iterable[Header]) -> dict[str, set[int]]:
    frames: dict[str, set[int]] = {}
    for reference in references:
        numbers = frames.setdefault(reference.text("ReferencedSOPInstanceUID"), set())
        numbers.update(reference.integers("ReferencedFrameNumber"))
    return frames


def _includes(frames: dict[str, set[int]], instance_uid: str, index: int) -> bool:
    return instance_uid in frames and (
        not frames[instance_uid] or index + 1 in frames[instance_uid]
    )
