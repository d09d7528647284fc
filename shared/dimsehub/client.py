"""A typed client for the hub's HTTP API. docs/guides/python-client.md shows how to use it."""

import os
import ssl
import time
from collections.abc import Mapping, Sequence
from datetime import date
from types import TracebackType
from typing import Any, Self

from pydantic import ValidationError

from dimsehub.contracts.call import Call, FileChunk, ResponseT, StreamedRequest
from dimsehub.contracts.calls import exams, forwarding, holds, overview, tags, worklist
from dimsehub.contracts.calls.catalogue import all_calls
from dimsehub.contracts.calls.exams import Exam, Timeline
from dimsehub.contracts.calls.forwarding import StudyStates
from dimsehub.contracts.calls.holds import HoldAction, HoldOutcome, HoldView, RoundTripView
from dimsehub.contracts.calls.jobs import JobCalls, JobView
from dimsehub.contracts.calls.overview import Overview
from dimsehub.contracts.calls.tags import TaggedStudy
from dimsehub.contracts.calls.worklist import AddedOrder, OrderView
from dimsehub.errors import DimsehubError, NotFound, Unavailable, UsageError
from dimsehub.platform.adapters.http_calls import BlockingHttpCalls
from dimsehub.util.suggestions import did_you_mean

__all__ = [
    "AddedOrder",
    "Client",
    "DimsehubError",
    "Exam",
    "HoldOutcome",
    "HoldView",
    "JobFailed",
    "JobView",
    "NotFound",
    "OrderView",
    "Overview",
    "RoundTripView",
    "StudyStates",
    "TaggedStudy",
    "Timeline",
    "Unavailable",
    "UsageError",
]

_POLL_INTERVAL = 0.25


class JobFailed(DimsehubError):
    """A job has failed or was cancelled. `job` has its last state."""

    def __init__(self, job: JobView) -> None:
        super().__init__(f"Job {job.id} is {job.state}. {job.reason}".strip())
        self.job = job


class Client:
    """A connection to a hub. Its methods block, and several threads may share it.

    An invalid request raises `UsageError`, and an outage raises `Unavailable`. A list is never
    returned in part: if the response breaks off, the method raises.
    """

    def __init__(
        self, url: str | None = None, token: str | None = None, *, tls: ssl.SSLContext | None = None
    ) -> None:
        """By default, the variables DIMSEHUB_URL and DIMSEHUB_TOKEN give the URL and the token."""
        url = url or os.environ.get("DIMSEHUB_URL")
        token = (token or os.environ.get("DIMSEHUB_TOKEN", "")).strip()
        if not (url and token):
            raise UsageError(
                "Give the hub's URL and a token, or set DIMSEHUB_URL and DIMSEHUB_TOKEN."
            )
        self._connection = BlockingHttpCalls(url, token, tls)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        self.close()

    def close(self) -> None:
        self._connection.close()

    def overview(self) -> Overview:
        """Return the state of the hub, with the list Needs attention."""
        return self._one(overview.OVERVIEW)

    def exams(
        self,
        text: str = "",
        *,
        since: date | None = None,
        until: date | None = None,
        modality: str = "",
        limit: int = 50,
    ) -> list[Exam]:
        """Find exams by the start of a name, a Patient ID or an accession number, or by UID."""
        dates = {"since": since, "until": until}
        return self._all(exams.SEARCH, text=text, modality=modality, limit=limit, **dates)

    def timeline(self, study: str, patient_id: str | None = None) -> Timeline:
        """Return all that has happened to an exam."""
        return self._one(exams.TIMELINE, study=study, patient_id=patient_id)

    def study(self, study: str, patient_id: str | None = None) -> StudyStates:
        """Return the state of each of a study's instances at each peer."""
        return self._one(forwarding.STUDY, study=study, patient_id=patient_id)

    def send(
        self, study: str, peer: str, *, patient_id: str | None = None, priority: int = 0
    ) -> JobView:
        """Queue a job that sends a study to a peer."""
        return self._one(
            forwarding.SEND, study=study, peer=peer, patient_id=patient_id, priority=priority
        )

    def retrieve(self, study: str, peer: str, *, priority: int = 0) -> JobView:
        """Queue a job that fetches a study from a peer."""
        return self._one(forwarding.RETRIEVE, study=study, peer=peer, priority=priority)

    def wait(self, job: JobView, timeout: float = 600) -> JobView:
        """Return the job once it is done. Raise `JobFailed` or `TimeoutError` otherwise.

        A job whose peer is unavailable does not fail, but keeps trying, also after the timeout.
        """
        deadline = time.monotonic() + timeout
        explain = JobCalls(job.service).explain
        while (job := self._one(explain, id=job.id)).state != "done":
            if job.state in ("failed", "cancelled"):
                raise JobFailed(job)
            if time.monotonic() > deadline:
                raise TimeoutError(f"Job {job.id} is still {job.state}. {job.reason}".strip())
            time.sleep(_POLL_INTERVAL)
        return job

    def add_orders(self, orders: Sequence[Mapping[str, object]]) -> list[AddedOrder]:
        """Put orders on the worklist. Each has its values by DICOM keyword."""
        return self._all(worklist.ADD, orders=[dict(order) for order in orders])

    def orders(self, keys: Mapping[str, str] | None = None, *, limit: int = 100) -> list[OrderView]:
        """Return the orders that match C-FIND keys, such as `{"Modality": "CT"}`."""
        return self._all(worklist.ORDERS, keys=dict(keys or {}), limit=limit)

    def holds(self, *, limit: int = 100) -> list[HoldView]:
        """Return the held instances, newest first."""
        return self._all(holds.HOLDS, limit=limit)

    def resolve_hold(
        self,
        hold: HoldView,
        action: HoldAction,
        *,
        study: str | None = None,
        patient_id: str | None = None,
        reason: str = "",
    ) -> HoldOutcome:
        """Resolve a hold. `assign` needs the study and its Patient ID."""
        target = {"study": study, "patient_id": patient_id}
        return self._one(holds.RESOLVE_HOLD, id=hold.id, action=action, reason=reason, **target)

    def round_trips(
        self, study: str | None = None, *, only_overdue: bool = False, limit: int = 100
    ) -> list[RoundTripView]:
        """Return the studies that were sent to AI services, newest first."""
        return self._all(holds.ROUND_TRIPS, study=study, only_overdue=only_overdue, limit=limit)

    def tagged(self, tag: str, *, limit: int = 100, offset: int = 0) -> list[TaggedStudy]:
        """Return the studies in which a hook has given instances this tag, newest first."""
        return self._all(tags.TAGS, tag=tag, limit=limit, offset=offset)

    def call(self, route: str, /, **fields: object) -> list[dict[str, Any]]:
        """Make any public call, such as "storage/deletions", and return its responses as JSON."""
        public = {call.route: call for call in all_calls() if call.docs}
        if not (call := public.get(route)):
            hint = did_you_mean(route, public, otherwise="The hub's page /docs lists them.")
            raise UsageError(f"{route} is not a public call. {hint}")
        if call.response_type is FileChunk or issubclass(call.request_type, StreamedRequest):
            raise UsageError(f"{route} transfers a file. Use an HTTP library for it.")
        return [each.model_dump(mode="json") for each in self._all(call, **fields)]

    def _all(self, call: Call[Any, ResponseT], /, **fields: object) -> list[ResponseT]:
        try:
            request = call.request_type(**fields)
        except ValidationError as error:
            problem = error.errors()[0]
            name = problem["loc"][0] if problem["loc"] else "request"
            raise UsageError(f"Invalid {name} for {call.route}: {problem['msg']}.") from None
        return list(self._connection.request(call, request))

    def _one(self, call: Call[Any, ResponseT], /, **fields: object) -> ResponseT:
        if not (responses := self._all(call, **fields)):
            raise NotFound(f"{call.route} has found nothing for this request.")
        return responses[0]
