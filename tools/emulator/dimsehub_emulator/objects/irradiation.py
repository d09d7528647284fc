"""Made-up but plausible doses, which the images, the step and the dose report all share."""

from dataclasses import dataclass, field
from datetime import datetime

from dimsehub.dicom.attributes import Attributes
from dimsehub.dicom.uids import new_uid

PULSES_A_SECOND = 7.5
SOURCE_TO_DETECTOR = 1100  # mm
SLICE = 5  # mm
_FIELD = 0.02  # m², at the reference point


@dataclass(frozen=True)
class Irradiation:
    kind: str  # fluoroscopy, acquisition or spiral
    protocol: str
    began: datetime
    pulses: int  # of a spiral, its slices
    image: Attributes = field(default_factory=dict)
    uid: str = field(default_factory=new_uid)

    @property
    def kvp(self) -> int:
        return {"fluoroscopy": 70, "acquisition": 81, "spiral": 120}[self.kind]

    @property
    def milliamperes(self) -> int:
        return {"fluoroscopy": 12, "acquisition": 320, "spiral": 150}[self.kind]

    @property
    def milliseconds(self) -> int:
        """With the beam on."""
        return self.pulses * (100 if self.kind == "spiral" else 10)

    @property
    def seconds(self) -> float:
        """From the first pulse to the end of the last."""
        return self.pulses / PULSES_A_SECOND if self.pulses > 1 else self.milliseconds / 1000

    @property
    def grays(self) -> float:
        """At the reference point: 0.1 mGy for each mAs."""
        return self.milliamperes * self.milliseconds / 1000 * 1e-4

    @property
    def area_dose(self) -> float:
        """In Gy·m²."""
        return self.grays * _FIELD

    @property
    def ctdi(self) -> float:
        """In mGy."""
        return self.milliamperes * 0.035

    @property
    def dose_length(self) -> float:
        """In mGy·cm."""
        return self.ctdi * self.pulses * SLICE / 10


def decimal(value: float) -> str:
    return f"{value:.8g}"
