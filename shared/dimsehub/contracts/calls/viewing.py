"""Calls that show a stored instance."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from dimsehub.contracts.audit_rules import by_handler, of_request
from dimsehub.contracts.call import Call, Chunk, Question, Uid
from dimsehub.contracts.calls.printing import Window


class OfInstance(Question):
    instance: Uid


class OfFrame(OfInstance):
    frame: int = Field(default=1, ge=1)
    window: Window | None = None  # None: its own
    side: int = Field(default=4096, ge=16, le=8192)  # at most
    form: Literal["png", "jpeg"] = "png"
    subtract: bool | None = None  # None: as the image or its presentation state recommends
    overlays: bool = True  # with shutters and annotations
    presentation: Uid | None = None  # a presentation state of the same study


class OfHeader(OfInstance):
    """A long sequence comes a page of items at a time."""

    sequence: str = Field(default="", pattern=r"^(\([0-9A-F]{4},[0-9A-F]{4}\))?$")  # its tag
    start: int = Field(default=0, ge=0)  # the index of the first item


class Presentation(BaseModel):
    """A grayscale presentation state, and the images that it is for."""

    uid: str
    label: str
    instances: list[str]


class OfStudy(Question):
    study: Uid


class Picture(BaseModel):
    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")

    data: bytes
    aspect: float  # a pixel's height for a width of 1
    window: Window | None  # None for colour, and for a VOI LUT
    is_grey: bool
    span: tuple[float, float]  # the least and the most of its rescaled values
    frame_time: float | None  # in milliseconds
    is_subtracted: bool | None = None  # None if it has no mask


class Node(BaseModel):
    """An element of a header, an item of a sequence, or a content item of a report."""

    tag: str = ""
    vr: str = ""
    name: str
    value: str = ""
    children: list["Node"] = []
    more_from: int | None = None  # of a top-level sequence: the `start` of its next page


class Description(BaseModel):
    header: list[Node]
    report: Node | None
    is_pdf: bool


PICTURE = Call("storage", "picture", OfFrame, Picture, "read", audit=by_handler("viewed"))
DESCRIBE = Call("storage", "describe", OfHeader, Description, "read", audit=by_handler("viewed"))
DOCUMENT = Call("storage", "document", OfInstance, Chunk, "read", audit=by_handler("viewed"))
PRESENTATIONS = Call(
    "storage", "presentations", OfStudy, Presentation, "read", audit=of_request("viewed")
)
