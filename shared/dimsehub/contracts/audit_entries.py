"""What is known of an event where it happens. The console makes PS3.15 A.5 messages of it."""

from datetime import UTC, datetime
from typing import Literal, Self

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field

from dimsehub.dicom.attributes import Attributes, text
from dimsehub.util.ids import new_id

Kind = Literal[
    "start", "stop", "begin-transfer", "received", "sent", "export", "import", "updated",
    "rejected", "study-deleted", "patient-updated", "patient-deleted", "query", "login",
    "node-refused", "settings-changed", "token-changed", "not-allowed", "audit-read", "viewed",
    "order-changed", "order-cancelled", "job-cancelled", "data-deleted", "listed", "order-created",
]  # fmt: skip


class Party(BaseModel):
    model_config = ConfigDict(frozen=True)

    name: str  # an AE title, or a token's name
    host: str = ""
    also: str = ""  # the user that a command says it runs as


class Study(BaseModel):
    instances: dict[str, int] = {}  # of each class
    patient_id: str | None = None  # None: the console asks the index
    patient_name: str = ""
    # Each instance's UID with its class. They tell whose it is, if patients share the study's UID.
    members: dict[str, str] = {}


class Subject(BaseModel):
    """A patient, or one patient's study, that a request or a response is about."""

    model_config = ConfigDict(frozen=True)

    study: str = ""
    patient_id: str | None = None  # None: whoever has the study
    patient_name: str = ""

    @classmethod
    def of(cls, attributes: Attributes) -> Self:
        return cls(
            study=text(attributes, "StudyInstanceUID"),
            patient_id=text(attributes, "PatientID"),
            patient_name=text(attributes, "PatientName"),
        )


class Entry(BaseModel):
    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")

    kind: Kind
    id: str = Field(default_factory=lambda: new_id().hex, pattern=r"^[0-9a-f]{32}$")
    time: AwareDatetime = Field(default_factory=lambda: datetime.now(UTC))
    failed: bool = False
    detail: str = ""
    by: Party | None = None  # None: the hub, of its own accord
    peer: Party | None = None  # the other end, or the medium, unless that is `by`
    studies: dict[str, Study] = {}
    instances: dict[str, str] = {}  # each with its class, where their study is not at hand
    subjects: list[Subject] = []  # unlike `studies`, these may share a UID or have none
    query: bytes = b""
    query_class: str = ""  # a SOP class with the `query_syntax`, or else a route
    query_syntax: str = ""
    times: int = 1
