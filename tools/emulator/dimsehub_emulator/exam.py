"""This module holds the state of the exam that an emulated device is performing."""

import random
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from pathlib import Path

from dimsehub.dicom.attributes import Attributes, sop_reference_item, text
from dimsehub.dicom.commitment import SopReference
from dimsehub.dicom.elements import tag_of
from dimsehub.dicom.part10 import identify_instance
from dimsehub.dicom.uids import new_uid
from dimsehub.platform.peers.outgoing import OutgoingInstance
from dimsehub_emulator.objects.image_plans import PlannedImage
from dimsehub_emulator.objects.irradiation import Irradiation

_HEADER_KEYWORDS = (
    *("SeriesInstanceUID", "SeriesDescription", "StudyInstanceUID", "ProtocolName", "Rows"),
    *("NumberOfFrames", "PhotometricInterpretation", "BitsAllocated", "BitsStored"),
    "PixelRepresentation",
)


@dataclass(frozen=True)
class Instance:
    """An Instance is a DICOM file that the device has made or received."""

    path: Path
    outgoing: OutgoingInstance
    header: Attributes  # a few attributes of its data set
    wrapped_instance: "Instance | None" = None  # the instance inside it, if it is a wrapper

    @classmethod
    def at(cls, path: Path, keywords: Iterable[str] = ()) -> "Instance":
        """Read the header of a file. `keywords` names attributes to read beside the usual ones."""
        with path.open("rb") as file:
            meta, header = identify_instance(
                file, frozenset(map(tag_of, (*_HEADER_KEYWORDS, *keywords)))
            )
            identity = meta.sop_class_uid, meta.sop_instance_uid, meta.transfer_syntax
            return cls(
                path, OutgoingInstance(*identity, lambda: path.open("rb"), file.tell()), header
            )

    def moved_to(self, path: Path) -> "Instance":
        self.path.replace(path)
        return Instance(path, replace(self.outgoing, open=lambda: path.open("rb")), self.header)

    @property
    def is_image(self) -> bool:
        return "Rows" in self.header

    @property
    def reference(self) -> Attributes:
        return sop_reference_item(self.outgoing.sop_class_uid, self.outgoing.sop_instance_uid)


@dataclass
class Exam:
    """An Exam is one performed procedure step, with the instances that it has produced."""

    order: Attributes  # a flattened worklist item, or what the operator has typed in
    is_scheduled: bool
    time_offset: timedelta = timedelta()  # how long ago an offline device performed the exam
    earlier: "Exam | None" = None  # the exam to which this one is appended
    is_discontinued: bool = False
    reason: str | None = None  # the Code Value of the discontinuation reason
    step_uid: str = field(default_factory=new_uid)  # the SOP Instance UID of its MPPS
    step_id: str = field(default_factory=lambda: serial_number())
    frame_of_reference: str = field(default_factory=new_uid)
    instances: list[Instance] = field(default_factory=list)
    irradiations: list[Irradiation] = field(default_factory=list)
    planned_series: list[list[PlannedImage]] = field(default_factory=list)
    series_made: int = 0  # how many of the profile's series are done
    unsent: list[Instance] = field(default_factory=list)
    # The stored instances, by the UIDs under which they were sent.
    stored: dict[SopReference, Instance] = field(default_factory=dict)
    uncommitted: list[SopReference] = field(default_factory=list)
    has_mpps: bool = False  # whether the MPPS N-CREATE has succeeded

    def __post_init__(self) -> None:
        self.began = self.now()

    def now(self) -> datetime:
        return datetime.now().astimezone() - self.time_offset

    def add(self, instance: Instance) -> None:
        self.instances.append(instance)
        self.unsent.append(instance)

    def images_of(self, description: str | None) -> list[PlannedImage]:
        """Return the images of the latest series with this description. None matches any series."""
        matching = (
            images
            for images in reversed(self.planned_series)
            if description in (None, images[0].series.description)
        )
        return next(matching, [])

    def by_series(self) -> list[list[Instance]]:
        return by_series(self.instances)


def by_series(instances: Iterable[Instance]) -> list[list[Instance]]:
    series: dict[str, list[Instance]] = {}
    for each in instances:
        series.setdefault(text(each.header, "SeriesInstanceUID"), []).append(each)
    return list(series.values())


def serial_number() -> str:
    """Return nine random digits."""
    return f"{random.SystemRandom().randrange(10**9):09}"


def date_and_time(prefix: str, moment: datetime) -> Attributes:
    return {f"{prefix}Date": f"{moment:%Y%m%d}", f"{prefix}Time": f"{moment:%H%M%S}"}
