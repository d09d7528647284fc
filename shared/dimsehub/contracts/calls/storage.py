"""Calls to the storage service that query the index and check the stored files."""

from typing import Annotated, Literal

from pydantic import BaseModel, Field

from dimsehub.contracts.audit_entries import AuditSubject
from dimsehub.contracts.audit_rules import LISTED, NO_PATIENT
from dimsehub.contracts.call import Call, Empty, PatientId, Request
from dimsehub.contracts.stored_version import StoredVersion
from dimsehub.dicom.attributes import Attributes
from dimsehub.dicom.query.models import Level, MatchOptions

MAX_FILES_PER_CHECK = 100

SearchLevel = Literal[Level.STUDY, Level.SERIES, Level.IMAGE]

_BlobKey = Annotated[str, Field(pattern=r"^[\w/.\-]{1,200}$")]


class FindRequest(Request):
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


class MatchPage(BaseModel):
    """A page of matches."""

    matches: list[Attributes]
    """The matches. Each has the requested keys, and the character set that it was stored in."""
    unsupported_keys: list[str]
    """The keywords in the request that the index cannot match or return."""
    index_is_behind: bool = False
    """True on the last page if recent instances were not indexed yet, so matches may be missing."""
    subjects: list[AuditSubject] = []
    """The patients and studies of the matches, regardless of which keys were requested."""

    def audit_subjects(self) -> list[AuditSubject]:
        return self.subjects


class LocatedPage(BaseModel):
    """A page of the instances that a query's unique keys select. There is always a first page."""

    instances: list[StoredVersion]
    index_is_behind: bool


class SearchRequest(Request):
    """A query with the matching rules of C-FIND, for one page of its matches."""

    level: SearchLevel
    keys: Attributes
    """The matching keys and return keys. A sequence is returned whole."""
    options: MatchOptions = MatchOptions()
    always_returned: list[str] = []
    """More keys to return, even if they are empty."""
    returned_if_known: list[str] | None = []
    """More keys to return unless they are empty. Null stands for all that the index has."""
    is_within_study: bool = False
    """Whether the caller takes all matches to belong to one study of one patient."""
    patient_id: PatientId | None = None
    """Only the patient with exactly this Patient ID. An empty string selects the patient who has
    no ID."""
    offset: int = Field(default=0, ge=0, lt=2**63)
    limit: int | None = Field(default=None, ge=0, lt=2**63)


class SearchResult(BaseModel):
    """The requested page of matches."""

    matches: list[Attributes]
    subjects: list[AuditSubject]
    unsupported_keys: list[str]
    remaining: int | None
    """The number of matches after this page, or null if there are too many to count."""
    mixes_patients: bool
    """True if `is_within_study` was set, but the matches belong to several patients."""
    index_is_behind: bool

    def audit_subjects(self) -> list[AuditSubject]:
        return self.subjects


class StudyFilesRequest(Request):
    """Selects a study, or one series or instance of it. Each UID is compared exactly."""

    study: str
    series: str | None = None
    instance: str | None = None
    patient_id: PatientId | None = None
    """Chooses among the patients who share the Study Instance UID."""


class PatientStudyFiles(BaseModel):
    """The selected files of one patient's study."""

    subject: AuditSubject
    series: dict[str, list[StoredVersion]]
    """The current versions in the order of arrival, by Series Instance UID."""


class StudyFiles(BaseModel):
    """The selected files. There are several studies if several patients share the UID."""

    studies: list[PatientStudyFiles]
    index_is_behind: bool

    def audit_subjects(self) -> list[AuditSubject]:
        return [study.subject for study in self.studies]


class StoredSyntax(BaseModel):
    """A transfer syntax in which instances of a SOP class have been stored."""

    sop_class_uid: str
    transfer_syntax_uid: str


class StudyContentsRequest(Request):
    """Selects studies by their own UIDs, or by the SOP Instance UID of any of their instances."""

    studies: list[str]
    instances: list[str]


class StudyContents(BaseModel):
    """The attributes of a stored study, and the SOP Instance UIDs of all its instances."""

    study: Attributes
    instances: list[str]

    def audit_subjects(self) -> list[AuditSubject]:
        return [AuditSubject.of(self.study)]


class FileProblem(BaseModel):
    """A stored file that is damaged, missing or unreadable."""

    blob_key: str
    """The name of the file in the blob store."""
    sop_instance_uid: str | None = None
    """The SOP Instance UID of the file, or null if it is not known."""
    reason: str
    """What is wrong, as text for people."""


class CheckFilesRequest(Request):
    """Selects stored files to check."""

    blob_keys: list[_BlobKey] = Field(max_length=MAX_FILES_PER_CHECK)
    """The names of the files in the blob store."""


class ScanProgress(BaseModel):
    """The result for one batch in a scan of all stored files."""

    blobs: int
    """The number of files in this batch."""
    total: int | None = None
    """The number of files in the whole scan, or null if it is not known."""
    problems: list[FileProblem] = []
    """The files in this batch that have a problem."""


FIND = Call(
    "storage", "find", FindRequest, MatchPage, "read", is_search=True, also="view", audit=LISTED
).public(
    "Query the stored instances",
    "Matches as a C-FIND does. Each response is a page of matches.",
    example={"level": "STUDY", "keys": {"PatientID": "4711", "StudyDate": ""}},
)
VERIFY = Call("storage", "verify", Empty, ScanProgress, "operate", audit=NO_PATIENT).public(
    "Check all stored files",
    "Compares every file with its checksum, and returns one response for each batch. "
    "Disconnecting stops the work.",
)
CHECK_FILES = Call(
    "storage", "check-files", CheckFilesRequest, FileProblem, "operate", audit=NO_PATIENT
).public(
    "Check some stored files",
    "Compares the files with their checksums, and returns one response for each damaged file.",
    example={"blob_keys": ["BLOB_KEY"]},
)
REINDEX = Call("storage", "reindex", Empty, ScanProgress, audit=NO_PATIENT).public(
    "Rebuild the index from the stored files",
    "The hub keeps working meanwhile. Returns one response for each batch. Disconnecting stops "
    "the work, which does no harm.",
)

# Returns the files to read for a retrieve, a print or an export.
LOCATE = Call(
    "storage", "locate", FindRequest, LocatedPage, "read", is_search=True, audit=NO_PATIENT
)
# Returns the matches of a QIDO-RS request, in one response.
SEARCH = Call(
    "storage", "search", SearchRequest, SearchResult, "read", is_search=True, audit=LISTED
)
# Returns the files that a DICOMweb URL names, in one response.
STUDY_FILES = Call("storage", "study-files", StudyFilesRequest, StudyFiles, "read", audit=LISTED)
# The gateway uses this to negotiate transfer syntaxes for a C-GET.
STORED_SYNTAXES = Call("storage", "held-syntaxes", Empty, StoredSyntax, "read", audit=NO_PATIENT)
# Used to compare an MPPS with its images, and to name the patients of audit entries.
STUDY_CONTENTS = Call(
    "storage", "holdings", StudyContentsRequest, StudyContents, "read", is_search=True, audit=LISTED
)
