"""The metrics of a service's job queues and job runs."""

from collections import defaultdict
from collections.abc import Callable

from prometheus_client import Counter, Histogram

from dimsehub.platform.jobs.handler import Job
from dimsehub.platform.jobs.store import QueueStatus
from dimsehub.platform.polled_gauges import PolledGauge

_LABELS = ["service", "queue"]
DEPTH = PolledGauge("dimsehub_jobs_open", "Jobs that are queued or running.", _LABELS)
OLDEST = PolledGauge("dimsehub_jobs_oldest_seconds", "The age of the oldest open job.", _LABELS)
FAILED = PolledGauge("dimsehub_jobs_failed", "Failed jobs, until retried or cancelled.", _LABELS)
PAUSED = PolledGauge("dimsehub_queue_paused", "1 while a queue is paused.", _LABELS)
OUTAGES = PolledGauge(
    "dimsehub_queue_outages", "Consecutive runs that ended in an outage.", _LABELS
)
RUNS = Counter(
    "dimsehub_job_runs_total", "Runs of jobs, by the resulting state.", ["kind", "state"]
)
DURATIONS = Histogram(
    "dimsehub_job_run_seconds",
    "The time that a run of a job took.",
    ["kind", "queue", "state"],
    buckets=(0.05, 0.25, 1, 5, 30, 120, 600),
)


class JobMetrics:
    """Updates the job metrics. Queues that get the same label from `label_of` are combined."""

    def __init__(self, service: str, label_of: Callable[[str], str]) -> None:
        self._service = service
        self._label_of = label_of

    def record_run(self, job: Job, state: str, seconds: float) -> None:
        RUNS.labels(job.kind, state).inc()
        DURATIONS.labels(job.kind, self._label_of(job.queue), state).observe(seconds)

    def update_queues(self, overview: list[QueueStatus], now: float) -> None:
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
