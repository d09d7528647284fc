"""Calls to the storage service."""

from typing import Annotated

from pydantic import BaseModel, Field

from dimsehub.contracts.audit_entries import Subject
from dimsehub.contracts.audit_rules import LISTED, NO_PATIENT
from dimsehub.contracts.call import Call, Nothing, PatientId, Question
from dimsehub.contracts.stored_version import Copy
from dimsehub.dicom.attributes import Attributes
from dimsehub.dicom.query.models import Level, MatchOptions

MOST_FILES_CHECKED = 100


class Query(Question):
    level: Level
    keys: Attributes
    options: MatchOptions = MatchOptions()
    patient_id: PatientId | None = None  # only exactly this one; unlike a key, it may be empty


class Matches(BaseModel):
    """A page of matches. Each has the keys, and the character set that it was stored in."""

    matches: list[Attributes]
    unsupported_keys: list[str]
    index_is_behind: bool = False  # on the last page: the matches may be only some of all
    subjects: list[Subject] = []  # whose matches these are, whichever keys were asked for

    def audit_subjects(self) -> list[Subject]:
        return self.subjects


class Located(BaseModel):
    """A page of the instances that a query's unique keys name. There is at least one page."""

    instances: list[Copy]
    index_is_behind: bool


class Held(BaseModel):
    """A transfer syntax in which instances of a class have been stored."""

    sop_class_uid: str
    transfer_syntax_uid: str


class Wanted(Question):
    studies: list[str]
    instances: list[str]


class Holding(BaseModel):
    """All that we hold of one study, which was wanted or has a wanted instance."""

    study: Attributes
    instances: list[str]

    def audit_subjects(self) -> list[Subject]:
        return [Subject.of(self.study)]


class Problem(BaseModel):
    blob_key: str
    sop_instance_uid: str | None = None
    reason: str


class CheckFiles(Question):
    blob_keys: list[Annotated[str, Field(pattern=r"^[\w/.\-]{1,200}$")]] = Field(
        max_length=MOST_FILES_CHECKED
    )


class Progress(BaseModel):
    """One step of a pass over the blobs."""

    blobs: int
    total: int | None = None  # of the whole pass, where it is known
    problems: list[Problem] = []


FIND = Call("storage", "find", Query, Matches, "read", is_search=True, audit=LISTED)
LOCATE = Call("storage", "locate", Query, Located, "read", is_search=True, audit=NO_PATIENT)
HELD = Call("storage", "held-syntaxes", Nothing, Held, "read", audit=NO_PATIENT)
HOLDINGS = Call("storage", "holdings", Wanted, Holding, "read", is_search=True, audit=LISTED)
VERIFY = Call("storage", "verify", Nothing, Progress, "operate", audit=NO_PATIENT)
CHECK_FILES = Call("storage", "check-files", CheckFiles, Problem, "operate", audit=NO_PATIENT)
REINDEX = Call("storage", "reindex", Nothing, Progress, audit=NO_PATIENT)
