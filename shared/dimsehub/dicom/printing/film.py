"""The models of a print job, which the gateway hands over and the print service stores.

They are stored as JSON, so their field names must not change. Film and image box attributes are
kept as text by DICOM keyword. The pixels of all images of a job are in one blob, its spool.
"""

from typing import Literal

from pydantic import BaseModel

SPOOL_FOLDER = "prints"
ANNOTATIONS = 6  # annotation boxes on a film: three above the images, and three below


Photometric = Literal["MONOCHROME1", "MONOCHROME2", "RGB"]


class PresentationLut(BaseModel):
    """A Presentation LUT: either a shape, or a table of P-values that have `bits` bits."""

    shape: Literal["IDENTITY", "LIN OD", "INVERSE"] | None = "IDENTITY"
    table: list[int] = []
    bits: int = 0


class BoxImage(BaseModel):
    """Describes an image box's pixels, which are little endian at `offset` in the spool."""

    rows: int
    columns: int
    bits_allocated: int
    bits_stored: int
    photometric: Photometric
    is_planar: bool = False
    aspect: float = 1  # a pixel's height divided by its width
    offset: int = 0

    @property
    def is_colour(self) -> bool:
        return self.photometric == "RGB"

    @property
    def length(self) -> int:
        return self.rows * self.columns * (3 if self.is_colour else 1) * self.bits_allocated // 8


class ImageBox(BaseModel):
    """One image on a film."""

    values: dict[str, str] = {}  # only those set for this box; the rest come from its film
    picture: BoxImage
    lut: PresentationLut | None = None


class Film(BaseModel):
    """One film box, with its images and annotations."""

    usual: dict[str, str]  # the default attributes of the virtual printer
    chosen: dict[str, str]  # the attributes set by the device or in that printer's settings
    dpi: int
    margin: float  # millimetres
    lut: PresentationLut | None = None
    boxes: dict[int, ImageBox] = {}  # by position, from 1
    annotations: dict[int, str] = {}

    @property
    def values(self) -> dict[str, str]:
        """Return the attributes that are in effect."""
        return self.usual | self.chosen

    @property
    def takes_annotations(self) -> bool:
        return self.chosen.get("AnnotationDisplayFormatID", "NONE").upper() not in ("NONE", "0")


class PrintJob(BaseModel):
    """The films of one N-ACTION."""

    session: dict[str, str]  # the film session's attributes that were set
    films: list[Film]
    spool: str  # the key of the blob with the pixels
    notes: list[str] = []  # remarks for the operator, such as values that were ignored
