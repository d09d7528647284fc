"""The [media] and [burners] sections: what goes on a disc or stick, and how it is written."""

import re
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, ByteSize, Field, TypeAdapter, model_validator

from dimsehub.dicom.media_profiles import find_media_profile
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
Capacity = Annotated[Size, AfterValidator(_check_capacity)]
ProfileName = Annotated[str, AfterValidator(lambda name: find_media_profile(name).name)]


def parse_size(text: str) -> int:
    """Return the number of bytes in a size such as 700MB."""
    return int(TypeAdapter(ByteSize).validate_python(_normalise_size(text)))


class MediaOptions(Section):
    """The options that decide what goes on a medium, for a burner or for a single export."""

    profile: ProfileName | None = None
    """The media application profile, such as `STD-GEN-DVD-JPEG`. It decides the transfer syntaxes
    and the size of a volume. Without one, all instances are in Explicit VR Little Endian."""
    capacity: Capacity | None = None
    """The size of one volume, in bytes or with a unit such as `700MB`. The minimum is 2 MB.
    A larger export spans several volumes. The default is the size of the profile, or unlimited
    without a profile."""
    private_classes: bool = False
    """Also include instances of private SOP classes."""
    icons: bool = True
    """Put an icon of each image into the DICOMDIR."""
    previews: bool = True
    """Add JPEG previews, reports and PDFs that a web browser can show."""
    viewer: bool = False
    """Add a copy of the viewer in the folder that the setting `media.viewer` names."""
    split_frames: bool = False
    """Convert each enhanced MR image to classic MR images, with new UIDs in a new series."""
    deidentify: Deidentify | None = None
    """How to de-identify the instances. Null exports them with the patient's identity."""


class Burner(MediaOptions):
    """An AE title that writes the instances it receives to a drive or into a folder."""

    drive: Path | None = None
    folder: Path | None = None
    form: Literal["iso", "zip", "folder", "stick"] = "iso"
    append: Literal["patient", "any"] | None = None
    quiet: Seconds = 30  # a medium is written after this long without a new instance

    @model_validator(mode="after")
    def _check_destination(self) -> Self:
        if bool(self.drive) == bool(self.folder):
            raise ValueError('a burner needs either a `drive`, such as "/dev/sr0", or a `folder`')
        if self.drive and self.form != "iso":
            raise ValueError("`form` applies only to a burner with a `folder`")
        if self.append and (self.folder or (self.profile and find_media_profile(self.profile).udf)):
            raise ValueError("`append` needs a `drive` and a CD profile")
        return self

    def recipe(self) -> dict[str, object]:
        """Return the media options that this burner sets. A drive writes CDs by default."""
        defaults = {"profile": "STD-GEN-CD"} if self.drive else {}
        return defaults | self.model_dump(
            include=set(MediaOptions.model_fields), exclude_unset=True
        )


class MediaSettings(Section):
    """The [media] section."""

    institution: str = Field(default="", max_length=200)
    contact: str = Field(default="", max_length=500)
    viewer: Path | None = None
    xorriso: str = "xorriso"
    unpack_limit: Size | None = None
    keep_days: KeepDays = 7
