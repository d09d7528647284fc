"""A Grayscale Softcopy Presentation State (PS3.3 A.33.1), and its parts for one frame."""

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

_LONGEST = 16 << 20


@dataclass(frozen=True)
class PresentationState:
    """It is held in memory, so its file may be closed. Use it in one thread at a time."""

    header: Header

    @classmethod
    def read(cls, file: IO[bytes], syntax: str, *, limits: Limits = DEFAULT_LIMITS) -> Self:
        """From the data set at the file's position. Raises `MalformedDataSet`."""
        with inflated(file, syntax, limits=limits) as (file, syntax):
            data = file.read(_LONGEST + 1)
        if len(data) > _LONGEST:
            raise MalformedDataSet("A presentation state of more than 16 MiB is not applied")
        return cls(
            Header.of(read_data_set(copy := io.BytesIO(data), syntax, limits=limits), copy, syntax)
        )

    @property
    def uid(self) -> str:
        return self.header.text("SOPInstanceUID")

    @property
    def label(self) -> str:
        return self.header.text("ContentLabel") or self.header.text("ContentDescription")

    @property
    def created(self) -> tuple[str, str, float]:
        """Sorts as time does."""
        day, time = (self.header.text(f"PresentationCreation{each}") for each in ("Date", "Time"))
        return day, time, self.header.number("InstanceNumber")

    @cached_property
    def frames(self) -> dict[str, set[int]]:
        """The numbers of the frames that it is for, by image. An empty set means all."""
        series = self.header.items("ReferencedSeriesSequence")
        return _referenced(each for one in series for each in one.items("ReferencedImageSequence"))

    def is_for(self, instance: str, index: int) -> bool:
        return _includes(self.frames, instance, index)

    def items_for(self, sequence: str, instance: str, index: int) -> list[Header]:
        """An item that names no image is for all of the state's images."""
        return [
            item
            for item in self.header.items(sequence)
            if not (named := _referenced(item.items("ReferencedImageSequence")))
            or _includes(named, instance, index)
        ]

    def layer(self, name: str) -> tuple[float, float]:
        """A graphic layer's place in the order of drawing, and its grey level."""
        for item in self.header.items("GraphicLayerSequence"):
            if item.text("GraphicLayer") == name:
                lightness = item.number("GraphicLayerRecommendedDisplayCIELabValue", 0xFFFF)
                level = item.number("GraphicLayerRecommendedDisplayGrayscaleValue", lightness)
                return item.number("GraphicLayerOrder"), min(max(level / 0xFFFF, 0), 1)
        return 0, 1


def newest_for(
    states: Iterable[PresentationState], instance: str, index: int
) -> PresentationState | None:
    own = (state for state in states if state.is_for(instance, index))
    return max(own, key=lambda state: (state.created, state.uid), default=None)


def _referenced(references: Iterable[Header]) -> dict[str, set[int]]:
    frames: dict[str, set[int]] = {}
    for each in references:
        own = frames.setdefault(each.text("ReferencedSOPInstanceUID"), set())
        own.update(each.integers("ReferencedFrameNumber"))
    return frames


def _includes(frames: dict[str, set[int]], instance: str, index: int) -> bool:
    return instance in frames and (not frames[instance] or index + 1 in frames[instance])
