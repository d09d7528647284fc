"""Calls to the storage service that render a stored instance for display."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from dimsehub.contracts.audit_rules import by_handler, from_request
from dimsehub.contracts.call import Call, FileChunk, Request, Uid
from dimsehub.contracts.calls.printing import Window
from dimsehub.contracts.paging import ListRequest


class InstanceRequest(Request):
    """Selects a stored instance."""

    instance: Uid
    """The SOP Instance UID."""


class FrameRequest(InstanceRequest):
    """Selects a frame, and says how to render it."""

    frame: int = Field(default=1, ge=1)
    """The number of the frame, starting at 1."""
    window: Window | None = None
    """The window to apply. Null uses that of the image or its presentation state."""
    side: int = Field(default=4096, ge=16, le=8192)
    """The maximum width and height of the result in pixels."""
    form: Literal["png", "jpeg"] = "png"
    """The file format of the result."""
    subtract: bool | None = None
    """Whether to subtract the mask of a DSA run. Null follows the recommendation of the image or
    its presentation state."""
    overlays: bool = True
    """Draw overlays, shutters and annotations."""
    presentation: Uid | None = None
    """The SOP Instance UID of a presentation state in the same study. Null applies none."""


class HeaderRequest(InstanceRequest):
    """Selects the header of an instance, or further items of one long sequence in it."""

    sequence: str = Field(default="", pattern=r"^(\([0-9A-F]{4},[0-9A-F]{4}\))?$")
    """The tag of a top-level sequence, such as `(5200,9230)`. Empty selects the whole header."""
    start: int = Field(default=0, ge=0)
    """The index of the first item of `sequence` to return, starting at 0."""


class PresentationStateView(BaseModel):
    """A grayscale softcopy presentation state."""

    uid: str
    """The SOP Instance UID of the presentation state."""
    label: str
    """Its Content Label."""
    instances: list[str]
    """The SOP Instance UIDs of the images that it applies to."""


class PresentationStatesRequest(ListRequest):
    """Selects the study whose presentation states are listed."""

    study: Uid
    """The Study Instance UID."""


class RenderedFrame(BaseModel):
    """A frame that is rendered with 8 bits per sample. It is not for diagnosis."""

    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")

    data: bytes
    """The PNG or JPEG file in URL-safe Base64."""
    aspect: float
    """The height of a pixel divided by its width. Stretch the image by this to display it."""
    window: Window | None
    """The window that was applied. It is null for colour images, and if a VOI LUT was applied."""
    is_grey: bool
    """True for a grayscale image."""
    span: tuple[float, float]
    """The lowest and the highest pixel value, after rescaling."""
    frame_time: float | None
    """The time between frames in milliseconds, or null if the image states none."""
    is_subtracted: bool | None = None
    """Whether the mask was subtracted, or null if the image has no mask."""


class HeaderNode(BaseModel):
    """A node of a tree: a data element, an item of a sequence, or a content item of a report."""

    tag: str = ""
    """The tag as `(GGGG,EEEE)`. It is empty unless the node is a data element."""
    vr: str = ""
    """The value representation. It is empty unless the node is a data element."""
    name: str
    """The name of the attribute, the number of the item, or the concept name."""
    value: str = ""
    """The value as text for people. A long value may be shortened."""
    children: list["HeaderNode"] = []
    """The nodes below this one."""
    more_from: int | None = None
    """For a top-level sequence with further items, the `start` that requests them. Else null."""


class InstanceDescription(BaseModel):
    """The content of an instance, apart from its pixels."""

    header: list[HeaderNode]
    """The top-level data elements, or only the sequence that the request names."""
    report: HeaderNode | None
    """The content tree of a structured report, or null for other instances."""
    is_pdf: bool
    """True if the instance is an Encapsulated PDF, which `storage/document` returns."""


PICTURE = Call(
    "storage",
    "picture",
    FrameRequest,
    RenderedFrame,
    "read",
    also="view",
    audit=by_handler("viewed"),
).public(
    "Render a frame as PNG or JPEG",
    "Returns the image in Base64, together with the values that a viewer needs.",
    example={"instance": "1.2.3.4.5", "window": {"center": 40, "width": 400}},
)
DESCRIBE = Call(
    "storage",
    "describe",
    HeaderRequest,
    InstanceDescription,
    "read",
    also="view",
    audit=by_handler("viewed"),
).public(
    "Get the header of an instance",
    "Returns the data elements as a tree, and also the content of a structured report.",
    example={"instance": "1.2.3.4.5"},
)
DOCUMENT = Call(
    "storage",
    "document",
    InstanceRequest,
    FileChunk,
    "read",
    also="view",
    audit=by_handler("viewed"),
).public(
    "Download the PDF in an instance",
    "The instance must be an Encapsulated PDF.",
    example={"instance": "1.2.3.4.5"},
)
PRESENTATIONS = Call(
    "storage",
    "presentations",
    PresentationStatesRequest,
    PresentationStateView,
    "read",
    also="view",
    audit=from_request("viewed"),
).public(
    "List the presentation states of a study",
    "Returns the grayscale softcopy presentation states, newest first.",
    example={"study": "1.2.3"},
)
