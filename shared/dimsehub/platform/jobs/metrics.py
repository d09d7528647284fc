"""A service's queues and runs, as metrics."""

from collections import defaultdict
from collections.abc import Callable

from prometheus_client import Counter, Histogram

from dimsehub.platform.jobs.kinds import Job
from dimsehub.platform.jobs.store import QueueStatus
from dimsehub.platform.polled_gauges import Reading

_LABELS = ["service", "queue"]
DEPTH = Reading("dimsehub_jobs_open", "Jobs that are queued or running.", _LABELS)
OLDEST = Reading("dimsehub_jobs_oldest_seconds", "The age of the oldest open job.", _LABELS)
FAILED = Reading("dimsehub_jobs_failed", "Failed jobs, until retried or cancelled.", _LABELS)
PAUSED = Reading("dimsehub_queue_paused", "1 while a queue is paused.", _LABELS)
OUTAGES = Reading("dimsehub_queue_outages", "Runs in a row that met an outage.", _LABELS)
RUNS = Counter(
    "dimsehub_job_runs_total", "Runs of jobs, by the state they left.", ["kind", "state"]
)
DURATIONS = Histogram(
    "dimsehub_job_run_seconds",
    "The time that a run of a job took.",
    ["kind", "queue", "state"],
    buckets=(0.05, 0.25, 1, 5, 30, 120, 600),
)


class JobMetrics:
    """Queues to which `label_of` gives the same label are shown as one."""

    def __init__(self, service: str, label_of: Callable[[str], str]) -> None:
        self._service, self._label_of = service, label_of

    def note_run(self, job: Job, state: str, seconds: float) -> None:
        RUNS.labels(job.kind, state).inc()
        DURATIONS.labels(job.kind, self._label_of(job.queue), state).observe(seconds)

    def note_queues(self, overview: list[QueueStatus], now: float) -> None:
        by_label = defaultdict(list)
        for queue in overview:
            by_label[self._label_of(queue.name)].append(queue)
        for label, queues in by_label.items():
            labels = self._service, label
            DEPTH.set(sum(queue.depth for queue in queues), *labels)
            OLDEST.set(now - min(queue.oldest or now for queue in queues), *labels)
            FAILED.set(sum(queue.failed for queue in queues), *labels)
            PAUSED.set(any(queue.is_paused for queue in queues), *labels)
            OUTAGES.set(max(queue.outages if queue.depth else 0 for queue in queues), *labels)
