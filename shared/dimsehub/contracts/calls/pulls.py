"""Calls to the storage service that fetch many studies from a peer, or compare them with it."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, Field

from dimsehub.contracts.audit_rules import LISTED, NO_PATIENT, by_handler
from dimsehub.contracts.call import Call, Request
from dimsehub.contracts.calls.jobs import IdRequest, JobState
from dimsehub.contracts.paging import ListRequest, Offset
from dimsehub.settings.hours import HoursText

RetrieveMethod = Literal["move", "get"]
PullKind = Literal["pull", "compare"]
DifferenceKind = Literal["only at the peer", "only in the hub", "conflict", "rejected in the hub"]


class PullEntry(Request):
    """One row of a list of studies."""

    row: int = Field(ge=0, le=10**9)
    """The number of the row, by which a row that matches nothing is reported."""
    keys: dict[str, str] = Field(min_length=1)
    """Study-level matching keys by DICOM keyword, such as `AccessionNumber`."""


class PullRequest(Request):
    """The studies to fetch from a peer or to compare with it, and the limits for doing so."""

    peer: str
    """The AE title of the peer. It must have a host and a port, or a DICOMweb URL."""
    kind: PullKind = "pull"
    """`pull` fetches what the hub lacks. `compare` looks for differences on both sides."""
    keys: dict[str, str] = {}
    """Study-level matching keys by DICOM keyword. Without keys and entries, all studies match."""
    entries: list[PullEntry] = []
    """A list of studies. Each entry is searched for together with `keys`."""
    fetch: bool = False
    """For a comparison: also fetch the instances that only the peer has."""
    send: bool = False
    """For a comparison: also send the instances that only the hub has."""
    route: bool = False
    """Apply the routes to what is fetched, as if the peer had sent it on its own."""
    method: RetrieveMethod = "move"
    """Retrieve with C-MOVE or with C-GET. A DICOMweb peer always gets WADO-RS."""
    hours: HoursText | None = None
    """Start studies only in these hours of the hub's local time, such as `19:00-07:00`."""
    studies_per_hour: float | None = Field(default=None, ge=0.01, allow_inf_nan=False)
    """Start at most this many studies in an hour."""
    megabits: float | None = Field(default=None, ge=0.001, allow_inf_nan=False)
    """Pause between studies, so that on average at most this many Mbit/s are fetched."""
    parallel: int = Field(default=1, ge=1, le=16)
    """The number of studies that are handled at once, each on an association of its own."""
    max_disk: float = Field(default=90, gt=0, le=100)
    """Fetch nothing while the disk of the blob store is fuller than this percentage."""

    @property
    def fetches(self) -> bool:
        return self.kind == "pull" or self.fetch


class PullView(BaseModel):
    """The progress or the result of a pull or a comparison."""

    id: str
    """The ID of the pull."""
    kind: PullKind
    """Whether it is a pull or a comparison."""
    peer: str
    """The AE title of the peer."""
    selection: str
    """Which studies were requested, as text for people. It leaves out patients' values."""
    by: str
    """Who started it."""
    job: str
    """The ID of its job. Cancelling the job stops the pull, and retrying the job continues it."""
    state: JobState
    """The state of its job. A pull that could not get everything is `failed`. A comparison that
    has found differences is `done`."""
    reason: str
    """Why it is waiting or has failed, or empty."""
    created: datetime
    """When it was started."""
    is_searching: bool
    """True until all studies are found. Until then, `studies` grows."""
    studies: int
    """The number of studies that were found."""
    complete: int
    """The number of studies that the hub has in full. In a comparison, those that are the same."""
    incomplete: int
    """The number of studies that could not be fetched in full, or that differ."""
    instances: int
    """The number of instances that the peer has in the studies handled so far."""
    fetched: int
    """The number of instances that were fetched."""
    size: int
    """Their total size in bytes."""
    estimated_end: datetime | None
    """When it will end at the speed so far, given its hours. It is null if that is not known."""
    gaps: list[str]
    """Why some of the peer's studies may not have been found, as text for people."""
    not_found: int
    """The number of entries that match no study."""
    rows_not_found: list[int]
    """The row numbers of the first 1,000 of those entries."""
    is_verified: bool
    """True if it has ended, every study is complete, and there is no gap and no entry not found."""
    summary: str
    """The progress or the result in one sentence."""


class PullStudyFilter(IdRequest):
    """Selects studies of a pull or a comparison."""

    limit: int = Field(default=100, ge=1, le=10_000)
    """The maximum number of results."""
    offset: Offset = 0
    """The number of results to skip."""


class IncompleteStudy(BaseModel):
    """A study that could not be fetched in full, or that differs between the hub and the peer."""

    study: str
    """The Study Instance UID."""
    patient_id: str
    """The Patient ID."""
    patient_name: str
    """The patient's name as `Family^Given`."""
    date: str
    """The Study Date, or empty."""
    accession_number: str
    """The accession number, or empty."""
    reason: str
    """What is wrong, as text for people."""
    differences: dict[DifferenceKind, list[str]]
    """The SOP Instance UIDs that differ. `conflict`: the hub has the UID for another patient or
    study, and hides the peer's instance until the conflict is resolved."""


class BlobKeys(Request):
    """Files that the hub has received."""

    keys: list[str]


START_PULL = Call(
    "storage", "start-pull", PullRequest, PullView, "operate", audit=by_handler("query")
).public(
    "Start a pull or a comparison",
    "Queues a job and returns immediately. Follow it with `storage/pull`.",
    example={"peer": "PACS", "keys": {"StudyDate": "20200101-20201231"}, "hours": "19:00-07:00"},
)
PULL = Call("storage", "pull", IdRequest, PullView, "read", audit=NO_PATIENT).public(
    "Get the progress of a pull or a comparison",
    "Returns its counts, its estimated end, and why it is waiting or has failed.",
    example={"id": "5f1c0a9be2d4"},
)
PULLS = Call("storage", "pulls", ListRequest, PullView, "read", audit=NO_PATIENT).public(
    "List pulls and comparisons", "Returns them newest first."
)
INCOMPLETE_STUDIES = Call(
    "storage", "pull-differences", PullStudyFilter, IncompleteStudy, "read", audit=LISTED
).public(
    "List the incomplete or differing studies of a pull or a comparison",
    "Returns each with its reason and the UIDs of the instances that differ.",
    example={"id": "5f1c0a9be2d4"},
)

# The media service asks which files were fetched, because its routes must skip them too.
UNROUTED_FILES = Call("storage", "unrouted-files", BlobKeys, BlobKeys, "read", audit=NO_PATIENT)
