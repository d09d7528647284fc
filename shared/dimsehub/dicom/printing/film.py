"""A print job, as the gateway hands it over and the print service keeps it.

`values` are those in use, by DICOM keyword. The pixels of all its images lie in one blob.
"""

from typing import Literal

from pydantic import BaseModel

SPOOL_FOLDER = "prints"
ANNOTATIONS = 6  # three above the images, and three below


Photometric = Literal["MONOCHROME1", "MONOCHROME2", "RGB"]


class Lut(BaseModel):
    """A Presentation LUT: a shape, or a table of P-values of so many bits."""

    shape: Literal["IDENTITY", "LIN OD", "INVERSE"] | None = "IDENTITY"
    table: list[int] = []
    bits: int = 0


class Picture(BaseModel):
    """Little-endian pixels, at `offset` in the spool."""

    rows: int
    columns: int
    bits_allocated: int
    bits_stored: int
    photometric: Photometric
    is_planar: bool = False
    aspect: float = 1  # a pixel's height for a width of 1
    offset: int = 0

    @property
    def is_colour(self) -> bool:
        return self.photometric == "RGB"

    @property
    def length(self) -> int:
        return self.rows * self.columns * (3 if self.is_colour else 1) * self.bits_allocated // 8


class ImageBox(BaseModel):
    values: dict[str, str] = {}  # those that it has of its own; the rest are its film's
    picture: Picture
    lut: Lut | None = None


class Film(BaseModel):
    usual: dict[str, str]  # the defaults of the virtual printer
    chosen: dict[str, str]  # by the device, or in that printer's settings
    dpi: int
    margin: float  # millimetres
    lut: Lut | None = None
    boxes: dict[int, ImageBox] = {}  # by position, from 1
    annotations: dict[int, str] = {}

    @property
    def values(self) -> dict[str, str]:
        return self.usual | self.chosen

    @property
    def takes_annotations(self) -> bool:
        return self.chosen.get("AnnotationDisplayFormatID", "NONE").upper() not in ("NONE", "0")


class PrintJob(BaseModel):
    session: dict[str, str]  # what was chosen
    films: list[Film]
    spool: str  # a blob's key
    notes: list[str] = []
