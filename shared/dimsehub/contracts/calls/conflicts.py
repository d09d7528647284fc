"""Calls about UID conflicts: different images that were received under one SOP Instance UID."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, Field

from dimsehub.contracts.audit_entries import AuditSubject
from dimsehub.contracts.audit_rules import LISTED, VIEWED
from dimsehub.contracts.call import Call, Request
from dimsehub.contracts.paging import Offset
from dimsehub.dicom.attributes import Attributes

ConflictCause = Literal["patient", "study", "first copy wins"]
Resolution = Literal["keep-both", "replace", "discard"]


class ConflictFilter(Request):
    """Selects unresolved UID conflicts."""

    id: str | None = Field(default=None, max_length=64, pattern=r"^[^\x00]*$")
    """Only the conflict with this ID."""
    limit: int = Field(default=100, ge=1, le=1000)
    """The maximum number of results."""
    offset: Offset = 0
    """The number of results to skip."""


class ConflictView(BaseModel):
    """A UID conflict: instances of one study whose SOP Instance UIDs were already in use.

    The earlier instances stay visible, and the later ones are hidden until a user decides.
    """

    id: str
    """The ID of the conflict."""
    cause: ConflictCause
    """`patient` or `study` if that differs between the instances, or `first copy wins` if the
    setting `storage.first_copy_wins` has hidden them."""
    instances: int
    """The number of hidden instances."""
    calling_ae: str
    """The AE title that sent the hidden instances."""
    received: datetime
    """When the hidden instances arrived."""
    hidden: Attributes
    """The patient and study attributes of the hidden instances."""
    visible: Attributes
    """The same attributes of the visible instances. It is empty if those have been deleted."""

    def audit_subjects(self) -> list[AuditSubject]:
        return [AuditSubject.of(self.hidden), AuditSubject.of(self.visible)]


class ResolveConflictRequest(Request):
    """The decision about a UID conflict."""

    id: str = Field(max_length=64, pattern=r"^[^\x00]*$")
    """The ID of the conflict."""
    resolution: Resolution
    """`keep-both` gives the hidden instances new UIDs. `replace` deletes the visible instances and
    shows the hidden ones. `discard` deletes the hidden ones."""
    reason: str = Field(default="", max_length=500)
    """The reason, for the audit trail."""


CONFLICTS = Call(
    "storage", "conflicts", ConflictFilter, ConflictView, "read", is_search=True, audit=LISTED
).public("List UID conflicts", "Returns the unresolved conflicts, newest first.")
RESOLVE = Call(
    "storage", "resolve-conflict", ResolveConflictRequest, ConflictView, audit=VIEWED
).public(
    "Resolve a UID conflict",
    "Warning: `replace` and `discard` delete images permanently.",
    example={"id": "3f9c01a2b7de", "resolution": "keep-both", "reason": "The C-arm was reset"},
)
