"""Calls about different images that were received under one SOP Instance UID."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, Field

from dimsehub.contracts.audit_entries import Subject
from dimsehub.contracts.audit_rules import LISTED, VIEWED
from dimsehub.contracts.call import Call, Question
from dimsehub.dicom.attributes import Attributes

ConflictCause = Literal["patient", "study", "first copy wins"]
Resolution = Literal["keep-both", "replace", "discard"]


class ConflictFilter(Question):
    id: str | None = Field(default=None, max_length=64, pattern=r"^[^\x00]*$")
    limit: int = Field(default=100, ge=1, le=1000)


class ConflictView(BaseModel):
    """The instances of one study that have the UIDs of instances that the hub already had."""

    id: str
    cause: ConflictCause = Field(description="What differs, or the setting that hides them.")
    instances: int
    calling_ae: str
    received: datetime
    hidden: Attributes = Field(description="The patient and study of the hidden instances.")
    visible: Attributes = Field(description="Those of the others. Empty if they were deleted.")

    def audit_subjects(self) -> list[Subject]:
        return [Subject.of(self.hidden), Subject.of(self.visible)]


class Resolve(Question):
    id: str = Field(max_length=64, pattern=r"^[^\x00]*$")
    resolution: Resolution = Field(
        description="`keep-both` gives the hidden instances new UIDs. `replace` deletes the "
        "visible instances and shows the hidden ones. `discard` deletes the hidden ones."
    )
    reason: str = Field(default="", max_length=500)


CONFLICTS = Call(
    "storage", "conflicts", ConflictFilter, ConflictView, "read", is_search=True, audit=LISTED
)
RESOLVE = Call("storage", "resolve-conflict", Resolve, ConflictView, audit=VIEWED)
