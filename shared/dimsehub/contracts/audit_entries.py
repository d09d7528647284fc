"""Audit entries, which a service records where an action happens.

The console turns them into the audit messages of PS3.15 A.5.
"""

from datetime import UTC, datetime
from typing import Literal, Self

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field

from dimsehub.dicom.attributes import Attributes, text
from dimsehub.util.ids import new_id

AuditKind = Literal[
    "start", "stop", "begin-transfer", "received", "sent", "export", "import", "updated",
    "rejected", "study-deleted", "patient-updated", "patient-deleted", "query", "login",
    "node-refused", "settings-changed", "token-changed", "not-allowed", "audit-read", "viewed",
    "order-changed", "order-cancelled", "job-cancelled", "data-deleted", "listed", "order-created",
    "logout",
]  # fmt: skip


class Participant(BaseModel):
    """A user, a device or a medium that takes part in an audited action."""

    model_config = ConfigDict(frozen=True)

    name: str
    """An AE title, or the name of a token or of a person."""
    host: str = ""
    also: str = ""
    """The Alternative User ID, such as a person's subject at the identity provider, or the
    operating system user that a command reports."""


class AuditedStudy(BaseModel):
    """What an audit entry knows about one study."""

    instances: dict[str, int] = {}
    """The number of instances, by SOP Class UID."""
    patient_id: str | None = None
    """If this is None, the console looks the patient up in the index."""
    patient_name: str = ""
    members: dict[str, str] = {}
    """The SOP Class UID by SOP Instance UID. It identifies the patient if several share the UID."""


class AuditSubject(BaseModel):
    """A patient, or one patient's study, that a request or a response is about."""

    model_config = ConfigDict(frozen=True)

    study: str = ""
    """The Study Instance UID. It is empty if the subject is only a patient."""
    patient_id: str | None = None
    """The Patient ID. Null stands for whichever patient has the study."""
    patient_name: str = ""
    """The patient's name as `Family^Given`, or empty if it is not known."""

    @classmethod
    def of(cls, attributes: Attributes) -> Self:
        return cls(
            study=text(attributes, "StudyInstanceUID"),
            patient_id=text(attributes, "PatientID"),
            patient_name=text(attributes, "PatientName"),
        )


class AuditEntry(BaseModel):
    """One audited action."""

    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")

    kind: AuditKind
    id: str = Field(default_factory=lambda: new_id().hex, pattern=r"^[0-9a-f]{32}$")
    time: AwareDatetime = Field(default_factory=lambda: datetime.now(UTC))
    failed: bool = False
    detail: str = ""
    by: Participant | None = None
    """Who started the action. None means that the hub started it itself."""
    peer: Participant | None = None
    """The other end of a transfer, or the medium, unless that is the same as `by`."""
    studies: dict[str, AuditedStudy] = {}
    """The affected studies, by Study Instance UID."""
    instances: dict[str, str] = {}
    """The SOP Class UID by SOP Instance UID, for instances whose study is not known."""
    subjects: list[AuditSubject] = []
    """More affected patients. Unlike `studies`, they may share a study UID or have none."""
    query: bytes = b""
    """The C-FIND identifier, or the JSON of an API search."""
    query_class: str = ""
    """The SOP Class UID of a C-FIND, or the path of an API search."""
    query_syntax: str = ""
    """The Transfer Syntax UID of a C-FIND identifier. It is empty for an API search."""
    times: int = 1
    """The number of identical actions that this entry stands for."""
