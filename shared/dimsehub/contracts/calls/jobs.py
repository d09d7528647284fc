"""The calls about jobs and queues, which every service with jobs handles."""

from datetime import datetime
from typing import Annotated, Literal

from pydantic import BaseModel, Field

from dimsehub.contracts.audit_rules import NO_PATIENT
from dimsehub.contracts.call import Call, Request
from dimsehub.contracts.paging import ListRequest, Offset
from dimsehub.settings import AeTitle

JobState = Literal["queued", "running", "done", "failed", "cancelled"]


class IdRequest(Request):
    """Selects one item."""

    id: str
    """The ID of the item, as the call that lists such items returns it."""


class JobFilter(Request):
    """Selects jobs."""

    states: list[JobState] = []
    """Only jobs in one of these states. An empty list means any state."""
    queue: str | None = None
    """Only jobs in the queue with this name."""
    subject: str | None = None
    """Only jobs with this subject, such as a Study Instance UID."""
    limit: int = Field(default=100, ge=1, le=100_000)
    """The maximum number of results."""
    offset: Offset = 0
    """The number of results to skip."""


class QueueRequest(Request):
    """Selects a queue."""

    queue: (
        AeTitle
        | Annotated[str, Field(pattern=r"^checks for [ -~]{1,16}$")]
        | Annotated[str, Field(pattern=r"^(pulls|priors) from [ -~]{1,16}$")]
    )
    """The name of the queue, which is usually the AE title of a peer. The commitment service also
    has a queue named `checks for AE_TITLE` for each device, and the storage service has
    `pulls from AE_TITLE` and `priors from AE_TITLE`."""


class CancelFailedRequest(QueueRequest):
    """Selects the jobs of a queue that are to be cancelled."""

    include_open: bool = False
    """Also cancel the jobs that are queued or running, and not only the failed ones."""


class BulkResult(BaseModel):
    """The result for one batch of the jobs that are retried or cancelled together."""

    service: str
    """The name of the service that has the jobs."""
    changed: int
    """The number of jobs in this batch that were retried or cancelled."""
    skipped: dict[str, str]
    """The reason for each job that could not be changed, by job ID."""


class PauseQueueRequest(QueueRequest):
    """Selects a queue to pause or to resume."""

    is_paused: bool = True
    """True pauses the queue. False resumes it, and also ends its back-off."""


class JobView(BaseModel):
    """A job: durable background work, such as sending a study."""

    service: str
    """The name of the service that has the job."""
    id: str
    """The ID of the job."""
    kind: str
    """The kind of work, such as `send` or `retrieve`."""
    queue: str
    """The name of the job's queue, which is usually the AE title of a peer."""
    subject: str
    """What the job is about, such as a Study Instance UID or the ID of a print."""
    state: JobState
    """A job that will be tried again automatically is `queued`. A `failed` job waits until a user
    retries or cancels it."""
    priority: int
    """Within a queue, jobs with a higher value run first."""
    attempts: int
    """How often the job has been tried."""
    reason: str
    """Why the job is waiting or has failed. It is empty if there is nothing to say."""
    created: datetime
    """When the job was created."""
    next_attempt: datetime | None
    """The earliest time of the next attempt. It is null if the job is not queued, or if its queue
    is paused."""
    ended: datetime | None = None
    """When the job became `done` or `failed`. It is null in other states."""
    notes: list[str]
    """Details as text for people. It is empty in lists of jobs."""


class QueueView(BaseModel):
    """A queue of jobs."""

    service: str
    """The name of the service that has the queue."""
    name: str
    """The name of the queue, which is usually the AE title of a peer."""
    is_paused: bool
    """True if a user has paused the queue."""
    depth: int
    """The number of jobs that are queued or running."""
    oldest: datetime | None
    """When the oldest of those jobs was queued, or null if there is none."""
    reason: str
    """Why the queue is backing off, as when its peer is unreachable. Otherwise it is empty."""


class JobCalls:
    """The job calls of one service."""

    def __init__(self, service: str) -> None:
        one_job = {"id": "5f1c0a9be2d4"}
        one_queue = {"queue": "PACS"}
        self.jobs = Call(service, "jobs", JobFilter, JobView, "read", audit=NO_PATIENT).public(
            "List jobs",
            "Returns the matching jobs of this service, most recently queued first.",
            example={"states": ["failed"]},
        )
        self.explain = Call(
            service, "explain-job", IdRequest, JobView, "read", audit=NO_PATIENT
        ).public(
            "Get a job with its notes",
            "The response is empty if this service has no job with the ID.",
            example=one_job,
        )
        self.retry = Call(
            service, "retry-job", IdRequest, JobView, "operate", audit=NO_PATIENT
        ).public(
            "Retry a job",
            "Queues a failed or cancelled job again, or skips the back-off of a queued one.",
            example=one_job,
        )
        self.cancel = Call(
            service, "cancel-job", IdRequest, JobView, "operate", audit=NO_PATIENT
        ).public(
            "Cancel a job",
            "The instances of a cancelled send job become `waived`, so they no longer keep "
            "retention from deleting a study that an archive has committed.",
            example=one_job,
        )
        self.retry_failed = Call(
            service, "retry-failed-jobs", QueueRequest, BulkResult, "operate", audit=NO_PATIENT
        ).public(
            "Retry all failed jobs of a queue",
            "Returns one response for each batch of jobs. Disconnecting stops the work.",
            example=one_queue,
        )
        self.cancel_failed = Call(
            service,
            "cancel-failed-jobs",
            CancelFailedRequest,
            BulkResult,
            "operate",
            audit=NO_PATIENT,
        ).public(
            "Cancel all failed jobs of a queue",
            "Returns one response for each batch of jobs. Disconnecting stops the work.",
            example=one_queue,
        )
        self.queues = Call(
            service, "queues", ListRequest, QueueView, "read", audit=NO_PATIENT
        ).public("List queues", "Returns every queue of this service that has ever had a job.")
        self.pause = Call(
            service, "pause-queue", PauseQueueRequest, QueueView, "operate", audit=NO_PATIENT
        ).public(
            "Pause or resume a queue",
            "A pause also stops the running job, and lasts across restarts.",
            example={"queue": "PACS", "is_paused": True},
        )
