"""What a device knows of the exam in hand."""

import random
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from pathlib import Path

from dimsehub.dicom.attributes import Attributes, reference, text
from dimsehub.dicom.commitment import Reference
from dimsehub.dicom.elements import tag_of
from dimsehub.dicom.part10 import identify
from dimsehub.dicom.uids import new_uid
from dimsehub.platform.peers.outgoing import Outgoing
from dimsehub_emulator.objects.irradiation import Irradiation
from dimsehub_emulator.objects.shots import Shot

_HEADER = (
    *("SeriesInstanceUID", "SeriesDescription", "StudyInstanceUID", "ProtocolName", "Rows"),
    *("NumberOfFrames", "PhotometricInterpretation", "BitsAllocated", "BitsStored"),
    "PixelRepresentation",
)


@dataclass(frozen=True)
class Instance:
    path: Path
    outgoing: Outgoing
    header: Attributes
    holds: "Instance | None" = None  # the one that is wrapped in it

    @classmethod
    def at(cls, path: Path, keywords: Iterable[str] = ()) -> "Instance":
        with path.open("rb") as file:
            meta, header = identify(file, frozenset(map(tag_of, (*_HEADER, *keywords))))
            identity = meta.sop_class_uid, meta.sop_instance_uid, meta.transfer_syntax
            return cls(path, Outgoing(*identity, lambda: path.open("rb"), file.tell()), header)

    def moved_to(self, path: Path) -> "Instance":
        self.path.replace(path)
        return Instance(path, replace(self.outgoing, open=lambda: path.open("rb")), self.header)

    @property
    def is_image(self) -> bool:
        return "Rows" in self.header

    @property
    def reference(self) -> Attributes:
        return reference(self.outgoing.sop_class_uid, self.outgoing.sop_instance_uid)


@dataclass
class Exam:
    """One performed step."""

    order: Attributes  # flat: from the worklist, or typed
    is_scheduled: bool
    lag: timedelta = timedelta()  # how long ago a device that was off line did it
    earlier: "Exam | None" = None  # the step that this one is appended to
    is_discontinued: bool = False
    reason: str | None = None  # the Code Value of why
    step_uid: str = field(default_factory=new_uid)
    step_id: str = field(default_factory=lambda: serial_number())
    frame_of_reference: str = field(default_factory=new_uid)
    instances: list[Instance] = field(default_factory=list)
    irradiations: list[Irradiation] = field(default_factory=list)
    shots: list[list[Shot]] = field(default_factory=list)  # of each series that it has made
    series_made: int = 0
    unsent: list[Instance] = field(default_factory=list)
    stored: dict[Reference, Instance] = field(default_factory=dict)  # as each was sent
    uncommitted: list[Reference] = field(default_factory=list)
    has_step: bool = False  # its N-CREATE has succeeded

    def __post_init__(self) -> None:
        self.began = self.now()

    def now(self) -> datetime:
        return datetime.now().astimezone() - self.lag

    def add(self, instance: Instance) -> None:
        self.instances.append(instance)
        self.unsent.append(instance)

    def shots_of(self, description: str | None) -> list[Shot]:
        """Of the latest series with that description, or of the latest at all."""
        named = (s for s in reversed(self.shots) if description in (None, s[0].series.description))
        return next(named, [])

    def by_series(self) -> list[list[Instance]]:
        return by_series(self.instances)


def by_series(instances: Iterable[Instance]) -> list[list[Instance]]:
    series: dict[str, list[Instance]] = {}
    for each in instances:
        series.setdefault(text(each.header, "SeriesInstanceUID"), []).append(each)
    return list(series.values())


def serial_number() -> str:
    return f"{random.SystemRandom().randrange(10**9):09}"


def date_and_time(prefix: str, moment: datetime) -> Attributes:
    return {f"{prefix}Date": f"{moment:%Y%m%d}", f"{prefix}Time": f"{moment:%H%M%S}"}
