"""The [media] and [burners] sections: what goes on a disc or stick, and how it is written."""

import re
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, ByteSize, Field, TypeAdapter, model_validator

from dimsehub.dicom.media_profiles import profile_named
from dimsehub.settings.deidentification import Deidentify
from dimsehub.settings.types import KeepDays, Seconds, Section

_MIN_CAPACITY = 2_000_000


def _normalise_size(value: object) -> object:
    """Normalise a size as people write it, such as 700M for 700 MB or 4,7 GB for 4.7 GB."""
    if not isinstance(value, str):
        return value
    match = re.fullmatch(r"(\d+(?:\.\d+|,\d\d?)?)\s*((?:[KMGT]I?)?)B?", value.strip().upper())
    if not match:
        raise ValueError("write the size as 700MB or 4.7GB")
    return f"{match[1].replace(',', '.')}{match[2]}B"


def _check_capacity(size: int) -> int:
    if size < _MIN_CAPACITY:
        raise ValueError("the capacity must be at least 2MB. Write it with a unit, such as 700MB")
    return size


Size = Annotated[ByteSize, BeforeValidator(_normalise_size)]
ProfileName = Annotated[str, AfterValidator(lambda name: profile_named(name).name)]


def parse_size(text: str) -> int:
    """Return the number of bytes in a size such as 700MB."""
    return int(TypeAdapter(ByteSize).validate_python(_normalise_size(text)))


class Recipe(Section):
    """The options that decide what goes on a medium, for a burner or for a single export."""

    profile: ProfileName | None = None
    capacity: Annotated[Size, AfterValidator(_check_capacity)] | None = None
    private_classes: bool = False
    icons: bool = True
    previews: bool = True
    viewer: bool = False
    split_frames: bool = False
    deidentify: Deidentify | None = None


class Burner(Recipe):
    """An AE title that writes the instances it receives to a drive or into a folder."""

    drive: Path | None = None
    folder: Path | None = None
    form: Literal["iso", "zip", "folder", "stick"] = "iso"
    append: Literal["patient", "any"] | None = None
    quiet: Seconds = 30

    @model_validator(mode="after")
    def _check_destination(self) -> Self:
        if bool(self.drive) == bool(self.folder):
            raise ValueError('a burner needs either a `drive`, such as "/dev/sr0", or a `folder`')
        if self.drive and self.form != "iso":
            raise ValueError("`form` applies only to a burner with a `folder`")
        if self.append and (self.folder or (self.profile and profile_named(self.profile).udf)):
            raise ValueError("`append` needs a `drive` and a CD profile")
        return self

    def recipe(self) -> dict[str, object]:
        """Return the media options that this burner sets. A drive writes CDs by default."""
        defaults = {"profile": "STD-GEN-CD"} if self.drive else {}
        return defaults | self.model_dump(include=set(Recipe.model_fields), exclude_unset=True)


class MediaSettings(Section):
    """The [media] section."""

    institution: str = Field(default="", max_length=200)
    contact: str = Field(default="", max_length=500)
    viewer: Path | None = None
    xorriso: str = "xorriso"
    unpack_limit: Size | None = None
    keep_days: KeepDays = 7
