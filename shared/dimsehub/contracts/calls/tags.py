"""The call that lists the tags which hooks have given to instances."""

from pydantic import BaseModel, Field

from dimsehub.contracts.audit_rules import LISTED
from dimsehub.contracts.call import Call, Request, Uid
from dimsehub.contracts.paging import Offset


class TagFilter(Request):
    """Selects tagged studies."""

    tag: str | None = Field(default=None, max_length=64, pattern=r"^[^\x00]*$")
    """Only this tag."""
    study: Uid | None = None
    """Only the study with this Study Instance UID."""
    limit: int = Field(default=100, ge=1, le=10_000)
    """The maximum number of results."""
    offset: Offset = 0
    """The number of results to skip."""


class TaggedStudy(BaseModel):
    """One tag in one patient's study."""

    tag: str
    """The tag."""
    instances: int
    """The number of the study's instances that have the tag."""
    study: str
    """The Study Instance UID."""
    patient_id: str
    """The Patient ID."""
    patient_name: str
    """The patient's name as `Family^Given`."""


TAGS = Call("storage", "tags", TagFilter, TaggedStudy, "read", is_search=True, audit=LISTED).public(
    "List tagged studies",
    "Returns each study in which a hook has tagged instances, once for each tag, newest first.",
    example={"tag": "stroke"},
)
