"""The one durable job mechanism: queues, leases, back-off, pause, cancel and retry."""

from dimsehub.platform.jobs.kinds import Job, Kind, NotYet, TryAgain
from dimsehub.platform.jobs.revisions import job_tables
from dimsehub.platform.jobs.runner import Runner
from dimsehub.platform.jobs.store import JobStore
from dimsehub.platform.jobs.tables import JobTables

__all__ = ["Job", "JobStore", "JobTables", "Kind", "NotYet", "Runner", "TryAgain", "job_tables"]
