"""The job that checks whether a study is complete, and then queues the notification."""

import hashlib
from collections.abc import Callable
from datetime import UTC, datetime

import sqlalchemy as sa

from dimsehub.contracts.calls import exams, worklist
from dimsehub.dicom.uids import is_usable
from dimsehub.platform.jobs import Job, JobStore, Kind, TryAgain
from dimsehub_console.fan_out import FanOut
from dimsehub_console.webhooks.delivery import Notification, queue_notification

WATCH_JOB = "watch-study"


class StudyWatch(Kind):
    """Runs when nothing has arrived for a study during the webhook's quiet period.

    For an incomplete study the job does nothing. The missing instances or the final MPPS message
    queue a new job when they arrive.
    """

    subject_is_study = True

    def __init__(self, jobs: JobStore, new_fan_out: Callable[[], FanOut]) -> None:
        self._jobs = jobs
        self._new_fan_out = new_fan_out

    async def run(self, job: Job) -> None:
        study_uid = job.subject
        if not is_usable(study_uid):
            return
        services = self._new_fan_out()
        stored = await services.collect(exams.STORED, exams.ExamFilter(studies=[study_uid]))
        mpps_list = await services.collect(worklist.STEPS, worklist.StepFilter(study=study_uid))
        findings = {finding for mpps in mpps_list for finding in mpps.findings}
        if services.failures:
            raise TryAgain(" ".join(services.failures.values()))
        if "unchecked" in findings:
            raise TryAgain("The storage service is unavailable, so the study cannot be checked.")
        if not stored or findings & {"in progress", "missing"}:
            return
        notification = _study_complete(study_uid, stored)
        await self._jobs.tables.write(
            lambda db: queue_notification(db, self._jobs, job.queue, study_uid, notification)
        )

    def explain(self, db: sa.Connection, job: Job) -> list[str]:
        return ["This job queues a notification if the study is complete when the job runs."]


def _study_complete(study_uid: str, stored: list[exams.Exam]) -> Notification:
    instances = sum(exam.instances for exam in stored)
    last_change = max(exam.changed for exam in stored)
    # The ID changes only when the study does, so an unchanged study is not reported twice.
    state = f"{study_uid} {instances} {last_change.timestamp()}"
    notification_id = hashlib.sha256(state.encode()).hexdigest()[:32]
    data = {
        "study_instance_uid": study_uid,
        "instances": instances,
        "modalities": sorted({modality for exam in stored for modality in exam.modalities}),
    }
    return Notification("study-complete", notification_id, datetime.now(UTC), data)
