"""Durable background jobs, with queues, leases, back-off, pause, cancel and retry.

All work towards the outside, such as sending, printing and burning, runs as jobs.
"""

from dimsehub.platform.jobs.handler import Job, JobDeferred, JobHandler, RetryableJobError
from dimsehub.platform.jobs.revisions import job_tables
from dimsehub.platform.jobs.runner import JobRunner
from dimsehub.platform.jobs.store import JobStore
from dimsehub.platform.jobs.tables import JobTables

__all__ = [
    "Job",
    "JobDeferred",
    "JobHandler",
    "JobRunner",
    "JobStore",
    "JobTables",
    "RetryableJobError",
    "job_tables",
]
