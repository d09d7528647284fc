"""The query/retrieve information models, their levels and their options (PS3.4 C.3, C.5, C.6)."""

from dataclasses import dataclass
from enum import StrEnum

from pydantic import BaseModel, ConfigDict

LEVEL = "QueryRetrieveLevel"


class Level(StrEnum):
    """The values of Query/Retrieve Level, from the top down."""

    PATIENT = "PATIENT"
    STUDY = "STUDY"
    SERIES = "SERIES"
    IMAGE = "IMAGE"

    @property
    def unique_key(self) -> str:
        return _UNIQUE_KEYS[self]

    @property
    def lineage(self) -> list["Level"]:
        """Return the levels from PATIENT down to and including this one."""
        levels = list(Level)
        return levels[: levels.index(self) + 1]


_UNIQUE_KEYS = {
    Level.PATIENT: "PatientID",
    Level.STUDY: "StudyInstanceUID",
    Level.SERIES: "SeriesInstanceUID",
    Level.IMAGE: "SOPInstanceUID",
}


@dataclass(frozen=True)
class Model:
    """A query/retrieve information model. `find`, `move` and `get` are its SOP Class UIDs."""

    name: str
    root: str  # the common prefix of those UIDs
    levels: tuple[Level, ...]

    @property
    def find(self) -> str:
        return f"{self.root}.1"

    @property
    def move(self) -> str:
        return f"{self.root}.2"

    @property
    def get(self) -> str:
        return f"{self.root}.3"


PATIENT_ROOT = Model("Patient Root", "1.2.840.10008.5.1.4.1.2.1", tuple(Level))
STUDY_ROOT = Model("Study Root", "1.2.840.10008.5.1.4.1.2.2", tuple(Level)[1:])
PATIENT_STUDY_ONLY = Model("Patient/Study Only", "1.2.840.10008.5.1.4.1.2.3", tuple(Level)[:2])

MODELS = {
    sop_class: model
    for model in (PATIENT_ROOT, STUDY_ROOT, PATIENT_STUDY_ONLY)
    for sop_class in (model.find, model.move, model.get)
}


class MatchOptions(BaseModel):
    """The C-FIND matching options that extended negotiation can enable (PS3.4 Table C.5-1)."""

    model_config = ConfigDict(frozen=True)

    combined_date_time: bool = False
    """Match a date range and its time range as one continuous period."""
    fuzzy_names: bool = False
    """Match names with their words in any order, without accents, or by their sound."""
    empty_values: bool = False
    """Let the key `""` (two quotation marks) match only attributes that are empty."""
    multiple_values: bool = False
    """Require all values of a key with several values to match, instead of any one."""

    @classmethod
    def from_negotiation(cls, information: bytes) -> "MatchOptions":
        """Read the options from the application information that was granted."""
        _, combined, fuzzy, _, _, empty, multiple = (byte == 1 for byte in information.ljust(7)[:7])
        return cls(
            combined_date_time=combined,
            fuzzy_names=fuzzy,
            empty_values=empty,
            multiple_values=multiple,
        )


def grant_options(sop_class: str, requested: bytes) -> bytes:
    """Return our response to extended negotiation for a query/retrieve SOP class.

    We grant what was requested, except time zone adjustment and enhanced multi-frame conversion.
    """
    supported = (1, 1, 1, 0, 0, 1, 1) if sop_class == MODELS[sop_class].find else (1, 0)
    return bytes(ours and theirs == 1 for ours, theirs in zip(supported, requested, strict=False))
