"""The one durable job mechanism: queues, leases, back-off, pause, cancel and retry."""

from dimsehub.jobs.kinds import Job, Kind, NotYet, TryAgain
from dimsehub.jobs.revisions import job_tables
from dimsehub.jobs.runner import Runner
from dimsehub.jobs.store import JobStore
from dimsehub.jobs.tables import JobTables

__all__ = ["Job", "JobStore", "JobTables", "Kind", "NotYet", "Runner", "TryAgain", "job_tables"]
