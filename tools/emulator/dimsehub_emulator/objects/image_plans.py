"""Plan the images of a series: where the beam is for each, and which irradiation makes it."""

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

TABLE_STEP = 0.85  # of a field's height, by which the table moves between two steps
_LIMB_HALF_WIDTH = 60  # mm to each side of its axis
_PARALLEL_BEAM_DISTANCE = 1e5  # mm; a source so far away does not magnify


@dataclass
class PlannedImage:
    """One image."""

    series: Series
    index: int
    event: Irradiation  # its own, or that of the image that it is derived from
    sources: list["PlannedImage"] = field(
        default_factory=list
    )  # the images of the series that it uses
    uid: str = field(default_factory=new_uid)
    other_plane: "PlannedImage | None" = None
    header: Attributes = field(default_factory=dict)  # of its series, once it has been made
    reference: Attributes = field(default_factory=dict)

    @property
    def is_irradiated(self) -> bool:
        """Whether its irradiation event was made for it."""
        return self.series.shows == "phantom" and self.series.kind not in ("PET", "SC")

    @property
    def view(self) -> View:
        if self.series.shows != "composed":
            return self.event.view
        first, last = self.sources[0].event, self.sources[-1].event
        x, y, top = first.view.centre
        length = top - last.view.centre[2] + first.size[0]
        centre = (x, y, (top + last.view.centre[2]) / 2)
        return replace(first.view, centre=centre, field=length)

    @property
    def z(self) -> float:
        """Of a slice. The first is nearest to the feet."""
        count, step = self.series.count, self.series.thickness
        return self.event.region.centre[2] + (self.index % count - (count - 1) / 2) * step

    @property
    def contraction(self) -> float:
        """Of the heart in this gate, from 0 to 1."""
        return math.sin(math.pi * (self.index // self.series.count) / self.series.gates) ** 2


def plan_images(
    series: Series, geometry: Geometry, region: Region, sources: list[PlannedImage], now: datetime
) -> list[PlannedImage]:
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
    longer, pulses = max(series.rows, series.columns), series.frames
    distances = geometry.source_to_detector, geometry.source_to_isocentre
    field = min(region.field, geometry.detector * distances[1] / distances[0])
    view = View(region.centre, field, *distances, *series.angles, series.kind in ("CR", "DX"))
    view = replace(view, reach=_LIMB_HALF_WIDTH) if region.is_limb and not series.steps else view
    kind = "fluoroscopy" if series.fluoroscopy else "rotation" if series.sweep else "acquisition"
    if series.topogram:
        kind, field = "topogram", slices.FIELD_OF_VIEW
        view = View(
            (0, 0, region.centre[2]), field, _PARALLEL_BEAM_DISTANCE, _PARALLEL_BEAM_DISTANCE
        )
    size = field * series.rows / longer, field * series.columns / longer
    if series.kind == "CT" and not series.topogram:
        kind, pulses, size = (
            "spiral",
            series.count,
            (series.count * series.thickness, slices.FIELD_OF_VIEW),
        )
    return Irradiation(
        kind, series.description, now, pulses, region, view, size, "", series.sweep, series.kvp
    )
