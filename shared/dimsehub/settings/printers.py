"""The [print] and [printers] sections: the virtual printers, and where their films go."""

from functools import partial
from pathlib import Path
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, SecretStr, model_validator

from dimsehub.dicom.printing.film import Film
from dimsehub.dicom.printing.values import ALL_VALUES, MAX_DENSITY
from dimsehub.settings.dicom_values import Text
from dimsehub.settings.types import AeTitle, KeepDays, Section

# For each setting: its DICOM keyword, and the examples that an error message gives.
_KEYWORDS = {
    "film_size": ("FilmSizeID", "14INX17IN, 24CMX30CM, A4 or Letter"),
    "orientation": ("FilmOrientation", "PORTRAIT or LANDSCAPE"),
    "magnification": ("MagnificationType", "REPLICATE, BILINEAR, CUBIC or NONE"),
    "medium": ("MediumType", "PAPER, CLEAR FILM or BLUE FILM"),
    "border": ("BorderDensity", "BLACK, WHITE or hundredths of OD"),
    "empty": ("EmptyImageDensity", "BLACK, WHITE or hundredths of OD"),
    "min_density": ("MinDensity", ""),
    "max_density": ("MaxDensity", ""),
    "illumination": ("Illumination", ""),
    "ambient_light": ("ReflectedAmbientLight", ""),
    "trim": ("Trim", ""),
}


def _defined_term(name: str, value: str) -> str:
    keyword, examples = _KEYWORDS[name]
    if not (term := ALL_VALUES[keyword](value)):
        raise ValueError(f"{value!r} is not known. Write it as {examples}")
    return term


def _check_ipp_address(address: SecretStr) -> SecretStr:
    try:
        parts = urlsplit(address.get_secret_value())
        is_valid = (
            parts.scheme in ("ipp", "ipps", "http", "https") and parts.hostname and parts.port != 0
        )
    except ValueError:
        is_valid = False
    if not is_valid:
        raise ValueError("write it as ipp://host/ipp/print, or for CUPS ipp://host/printers/NAME")
    return address


class Printer(Section):
    """A virtual printer: the defaults of its films, and the outputs to which it sends them."""

    film_size: Annotated[Text, AfterValidator(partial(_defined_term, "film_size"))] = "14INX17IN"
    orientation: Annotated[Text, AfterValidator(partial(_defined_term, "orientation"))] = "PORTRAIT"
    magnification: Annotated[Text, AfterValidator(partial(_defined_term, "magnification"))] = (
        "CUBIC"
    )
    medium: Annotated[Text, AfterValidator(partial(_defined_term, "medium"))] = "BLUE FILM"
    border: Annotated[Text, AfterValidator(partial(_defined_term, "border"))] = "BLACK"
    empty: Annotated[Text, AfterValidator(partial(_defined_term, "empty"))] = "BLACK"
    trim: bool = False
    min_density: int = Field(default=20, ge=0)
    max_density: int = Field(default=300, ge=50, le=MAX_DENSITY)
    illumination: int = Field(default=2000, ge=50, le=0xFFFF)
    ambient_light: int = Field(default=10, ge=0, le=1000)
    dpi: int = Field(default=300, ge=50, le=700)
    margin: float = Field(default=0, ge=0, le=50)

    pdf: bool = True
    ipp: Annotated[SecretStr, AfterValidator(_check_ipp_address)] | None = None
    ipp_options: dict[Annotated[str, Field(pattern=r"^[\w\-]{1,64}$")], int | str] = {}
    ipp_verify: bool = True
    dicom: AeTitle | None = None
    compose: bool = False
    dicom_bits: Literal[8, 12] = 12
    archive_as: Literal["image", "pdf"] = "image"

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        if self.min_density >= self.max_density:
            raise ValueError("`min_density` must be below `max_density`")
        if not (self.pdf or self.ipp or self.dicom):
            raise ValueError(
                "a printer with `pdf = false` needs `ipp` or `dicom`, or its films go nowhere"
            )
        return self

    def values(self, *, only_set: bool = False) -> dict[str, str]:
        """Return the film defaults by DICOM keyword. `only_set` omits those not configured."""
        names = [name for name in _KEYWORDS if name in self.model_fields_set or not only_set]
        values = dict(self) | {"trim": "YES" if self.trim else "NO"}
        return {_KEYWORDS[name][0]: str(values[name]) for name in names}

    def blank_film(self, chosen: dict[str, str]) -> Film:
        """Return a film without images. `chosen` overrides the printer's own settings."""
        defaults = self.values()
        configured = self.values(only_set=True)
        for values in (defaults, configured):
            values.pop("MediumType", None)  # it belongs to the film session, not to the film box
        return Film(usual=defaults, chosen=configured | chosen, dpi=self.dpi, margin=self.margin)


class PrintSettings(Section):
    """The [print] section, which applies to all virtual printers."""

    folder: Path | None = None
    font: Path | None = None
    keep_days: KeepDays | None = None
