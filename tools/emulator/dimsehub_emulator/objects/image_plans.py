"""This module plans the images of a series: the beam position and irradiation event of each."""

import math
from dataclasses import dataclass, field, replace
from datetime import datetime

from dimsehub.dicom.attributes import Attributes
from dimsehub.dicom.uids import new_uid
from dimsehub_emulator.objects.irradiation import Irradiation
from dimsehub_emulator.phantom import slices
from dimsehub_emulator.phantom.projection import View
from dimsehub_emulator.phantom.regions import Region
from dimsehub_emulator.profiles.objects import Geometry, Series

TABLE_STEP = 0.85  # the table's move between two images, as a fraction of the field's height
_LIMB_HALF_WIDTH = 60  # mm
_PARALLEL_BEAM_DISTANCE = 1e5  # mm; a source at this distance does not magnify


@dataclass
class PlannedImage:
    """A PlannedImage is one image of a series, before its pixels are computed."""

    series: Series
    index: int
    event: Irradiation  # its own event, or that of the image from which it is derived
    sources: list["PlannedImage"] = field(default_factory=list)  # the images of its source series
    uid: str = field(default_factory=new_uid)
    other_plane: "PlannedImage | None" = None
    header: Attributes = field(default_factory=dict)  # the attributes of its series
    reference: Attributes = field(default_factory=dict)

    @property
    def is_irradiated(self) -> bool:
        """Return whether the image needs radiation of its own, unlike a derived one."""
        return self.series.shows == "phantom" and self.series.kind not in ("PET", "SC")

    @property
    def view(self) -> View:
        """Return the beam position. A composed image spans the fields of all its sources."""
        if self.series.shows != "composed":
            return self.event.view
        first, last = self.sources[0].event, self.sources[-1].event
        x, y, top = first.view.centre
        length = top - last.view.centre[2] + first.size[0]
        centre = (x, y, (top + last.view.centre[2]) / 2)
        return replace(first.view, centre=centre, field=length)

    @property
    def z(self) -> float:
        """Return the position of a slice. The first slice is the nearest to the feet."""
        count, step = self.series.count, self.series.thickness
        return self.event.region.centre[2] + (self.index % count - (count - 1) / 2) * step

    @property
    def contraction(self) -> float:
        """Return the contraction of the heart in this image's gate, from 0 to 1."""
        return math.sin(math.pi * (self.index // self.series.count) / self.series.gates) ** 2


def plan_images(
    series: Series, geometry: Geometry, region: Region, sources: list[PlannedImage], now: datetime
) -> list[PlannedImage]:
    """Return the images of a series. `sources` are those of its source series, if it has one."""
    if series.shows not in ("phantom", "dose", "protocol") and sources:
        return _plan_derived(series, sources)
    first = _plan_irradiation(series, geometry, region, now)
    if series.kind in ("CT", "PET", "SC"):
        return [PlannedImage(series, n, first, sources) for n in range(series.count * series.gates)]
    events = [replace(first, uid=new_uid()) for _ in range(series.count)]
    if series.steps:
        _, y, z = first.view.centre
        heights = (
            z + ((series.count - 1) / 2 - n) * first.size[0] * TABLE_STEP
            for n in range(series.count)
        )
        views = [replace(first.view, centre=(0, y, each)) for each in heights]
        events = [replace(e, view=view) for e, view in zip(events, views, strict=True)]
    if series.biplane:
        lateral = replace(first.view, primary=first.view.primary + 90, secondary=0)
        events = [replace(first, plane="A"), replace(first, plane="B", view=lateral, uid=new_uid())]
    images = [PlannedImage(series, n, event, sources) for n, event in enumerate(events)]
    if series.biplane:
        images[0].other_plane, images[1].other_plane = images[1], images[0]
    return images


def _plan_derived(series: Series, sources: list[PlannedImage]) -> list[PlannedImage]:
    images = [PlannedImage(series, n, sources[0].event, sources) for n in range(series.count)]
    if series.uid_suffix:
        images[0].uid = sources[0].uid + series.uid_suffix
    return images


def _plan_irradiation(
    series: Series, geometry: Geometry, region: Region, now: datetime
) -> Irradiation:
    longer = max(series.rows, series.columns)
    pulses = series.frames
    distances = geometry.source_to_detector, geometry.source_to_isocentre
    field = min(region.field, geometry.detector * distances[1] / distances[0])
    view = View(
        region.centre, field, *distances, *series.angles, from_front=series.kind in ("CR", "DX")
    )
    if region.is_limb and not series.steps:
        view = replace(view, reach=_LIMB_HALF_WIDTH)
    if series.fluoroscopy:
        kind = "fluoroscopy"
    elif series.sweep:
        kind = "rotation"
    else:
        kind = "acquisition"
    if series.topogram:
        kind = "topogram"
        field = slices.FIELD_OF_VIEW
        view = View(
            (0, 0, region.centre[2]), field, _PARALLEL_BEAM_DISTANCE, _PARALLEL_BEAM_DISTANCE
        )
    size = field * series.rows / longer, field * series.columns / longer
    if series.kind == "CT" and not series.topogram:
        kind = "spiral"
        pulses = series.count
        size = (series.count * series.thickness, slices.FIELD_OF_VIEW)
    return Irradiation(
        kind,
        series.description,
        now,
        pulses,
        region,
        view,
        size,
        sweep=series.sweep,
        voltage=series.kvp,
    )
