"""Calls to the storage service that query the index and check the stored files."""

from typing import Annotated

from pydantic import BaseModel, Field

from dimsehub.contracts.audit_entries import Subject
from dimsehub.contracts.audit_rules import LISTED, NO_PATIENT
from dimsehub.contracts.call import Call, Nothing, PatientId, Question
from dimsehub.contracts.stored_version import Copy
from dimsehub.dicom.attributes import Attributes
from dimsehub.dicom.query.models import Level, MatchOptions

MOST_FILES_CHECKED = 100

_BlobKey = Annotated[str, Field(pattern=r"^[\w/.\-]{1,200}$")]


class Query(Question):
    """A query with the matching rules of C-FIND."""

    level: Level
    """The Query/Retrieve Level."""
    keys: Attributes
    """The C-FIND identifier. A key with an empty value is a return key. Wildcards, ranges and
    lists of UIDs work as in C-FIND."""
    options: MatchOptions = MatchOptions()
    """The matching options that C-FIND sets by extended negotiation."""
    patient_id: PatientId | None = None
    """Only the patient with exactly this Patient ID. Unlike the key `PatientID`, it has no
    wildcards, and an empty string selects the patient who has no ID."""


class Matches(BaseModel):
    """A page of matches."""

    matches: list[Attributes]
    """The matches. Each has the requested keys, and the character set that it was stored in."""
    unsupported_keys: list[str]
    """The keywords in the request that the index cannot match or return."""
    index_is_behind: bool = False
    """True on the last page if recent instances were not indexed yet, so matches may be missing."""
    subjects: list[Subject] = []
    """The patients and studies of the matches, regardless of which keys were requested."""

    def audit_subjects(self) -> list[Subject]:
        return self.subjects


class Located(BaseModel):
    """A page of the instances that a query's unique keys select. There is always a first page."""

    instances: list[Copy]
    index_is_behind: bool


class Held(BaseModel):
    """A transfer syntax in which instances of a SOP class have been stored."""

    sop_class_uid: str
    transfer_syntax_uid: str


class Wanted(Question):
    """Selects studies by their own UIDs, or by the SOP Instance UID of any of their instances."""

    studies: list[str]
    instances: list[str]


class Holding(BaseModel):
    """The attributes of a stored study, and the SOP Instance UIDs of all its instances."""

    study: Attributes
    instances: list[str]

    def audit_subjects(self) -> list[Subject]:
        return [Subject.of(self.study)]


class Problem(BaseModel):
    """A stored file that is damaged, missing or unreadable."""

    blob_key: str
    """The name of the file in the blob store."""
    sop_instance_uid: str | None = None
    """The SOP Instance UID of the file, or null if it is not known."""
    reason: str
    """What is wrong, as text for people."""


class CheckFiles(Question):
    """Selects stored files to check."""

    blob_keys: list[_BlobKey] = Field(max_length=MOST_FILES_CHECKED)
    """The names of the files in the blob store."""


class Progress(BaseModel):
    """The result for one batch in a scan of all stored files."""

    blobs: int
    """The number of files in this batch."""
    total: int | None = None
    """The number of files in the whole scan, or null if it is not known."""
    problems: list[Problem] = []
    """The files in this batch that have a problem."""


FIND = Call("storage", "find", Query, Matches, "read", is_search=True, audit=LISTED).public(
    "Query the stored instances",
    "Matches as a C-FIND does. Each response is a page of matches.",
    example={"level": "STUDY", "keys": {"PatientID": "4711", "StudyDate": ""}},
)
VERIFY = Call("storage", "verify", Nothing, Progress, "operate", audit=NO_PATIENT).public(
    "Check all stored files",
    "Compares every file with its checksum, and returns one response for each batch. "
    "Disconnecting stops the work.",
)
CHECK_FILES = Call(
    "storage", "check-files", CheckFiles, Problem, "operate", audit=NO_PATIENT
).public(
    "Check some stored files",
    "Compares the files with their checksums, and returns one response for each damaged file.",
    example={"blob_keys": ["BLOB_KEY"]},
)
REINDEX = Call("storage", "reindex", Nothing, Progress, audit=NO_PATIENT).public(
    "Rebuild the index from the stored files",
    "The hub keeps working meanwhile. Returns one response for each batch. Disconnecting stops "
    "the work, which does no harm.",
)

# Returns the files to read for a retrieve, a print or an export.
LOCATE = Call("storage", "locate", Query, Located, "read", is_search=True, audit=NO_PATIENT)
# The gateway uses this to negotiate transfer syntaxes for a C-GET.
HELD = Call("storage", "held-syntaxes", Nothing, Held, "read", audit=NO_PATIENT)
# Used to compare an MPPS with its images, and to name the patients of audit entries.
HOLDINGS = Call("storage", "holdings", Wanted, Holding, "read", is_search=True, audit=LISTED)
