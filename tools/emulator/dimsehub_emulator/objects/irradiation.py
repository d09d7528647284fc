"""This module invents plausible doses. The images, the MPPS and the dose report all use them."""

import math
from dataclasses import dataclass, field
from datetime import datetime

from dimsehub.dicom.attributes import Attributes
from dimsehub.dicom.uids import new_uid
from dimsehub_emulator.phantom.projection import View
from dimsehub_emulator.phantom.regions import Region

TO_REFERENCE_POINT = 150  # mm from the isocentre towards the source (IEC 60601-2-43)
_TECHNIQUES = {  # kV, mA, ms per pulse, and pulses per second
    "fluoroscopy": (70, 12, 10, 7.5),
    "acquisition": (81, 320, 10, 7.5),
    "rotation": (90, 250, 5, 15),
    "topogram": (120, 35, 2600, 1),
    "spiral": (120, 150, 100, 10),
}


@dataclass(frozen=True)
class Irradiation:
    """An Irradiation is one irradiation event in one plane."""

    kind: str  # a key of _TECHNIQUES
    protocol: str
    began: datetime
    pulses: int  # for a spiral CT, the number of slices
    region: Region
    view: View
    size: tuple[float, float]  # height and width of the field at the isocentre, in mm
    plane: str = ""  # A or B of a biplane acquisition
    sweep: float = 0  # degrees by which the primary angle changes
    voltage: int | None = None  # in kV; None for the default of its kind
    image: Attributes = field(default_factory=dict)  # a reference to the image that it made
    uid: str = field(default_factory=new_uid)

    @property
    def is_ct(self) -> bool:
        return self.kind in ("topogram", "spiral")

    @property
    def kvp(self) -> int:
        return self.voltage or _TECHNIQUES[self.kind][0]

    @property
    def milliamperes(self) -> int:
        return _TECHNIQUES[self.kind][1]

    @property
    def pulse_width(self) -> int:
        return _TECHNIQUES[self.kind][2]

    @property
    def pulse_rate(self) -> float:
        return _TECHNIQUES[self.kind][3]

    @property
    def milliseconds(self) -> int:
        """Return the time for which the beam is on."""
        return self.pulses * self.pulse_width

    @property
    def charge(self) -> float:
        """Return the exposure in mAs."""
        return self.milliamperes * self.milliseconds / 1000

    @property
    def seconds(self) -> float:
        """Return the time from the first pulse to the end of the last."""
        return self.pulses / self.pulse_rate if self.pulses > 1 else self.milliseconds / 1000

    @property
    def source_to_reference(self) -> float:
        return self.view.source_to_centre - TO_REFERENCE_POINT

    @property
    def grays(self) -> float:
        """Return the dose at the reference point, assuming 0.1 mGy per mAs."""
        return self.charge * 1e-4

    @property
    def area_dose(self) -> float:
        """Return the dose area product in Gy·m²."""
        shrink = self.source_to_reference / self.view.source_to_centre / 1000
        return self.grays * self.size[0] * self.size[1] * shrink**2

    @property
    def ctdi(self) -> float:
        """Return the CTDIvol in mGy."""
        return (
            self.milliamperes
            * math.pow(self.kvp / 120, 2.5)
            * (0.035 if self.pulses > 1 else 0.003)
        )

    @property
    def dose_length(self) -> float:
        """Return the dose length product in mGy·cm."""
        return self.ctdi * self.size[0] / 10


def decimal_string(value: float) -> str:
    return f"{value:.8g}"
