"""The job that retrieves a study from a remote archive with C-MOVE."""

from dimsehub.dicom import status
from dimsehub.dicom.attributes import Attributes
from dimsehub.dicom.net import scu
from dimsehub.dicom.query.models import LEVEL, STUDY_ROOT
from dimsehub.errors import DimsehubError
from dimsehub.platform.jobs import Job, JobHandler, RetryableJobError
from dimsehub.platform.peers.address import Address
from dimsehub.platform.peers.connector import PeerConnector
from dimsehub.settings import SettingsSource

RETRIEVE = "retrieve"


class RetrieveJob(JobHandler):
    """Requests the peer of the job's queue to move a study or a series to the hub."""

    subject_is_study = True

    def __init__(self, source: SettingsSource) -> None:
        self._source = source

    async def run(self, job: Job) -> None:
        settings = self._source.current
        identifier: Attributes = {LEVEL: "STUDY", "StudyInstanceUID": job.subject}
        if series := job.details.get("series"):
            identifier |= {LEVEL: "SERIES", "SeriesInstanceUID": series}
        address = Address.of(job.queue, settings)
        contexts = [scu.uncompressed_context(STUDY_ROOT.move)]
        async with await PeerConnector(self._source).associate(address, contexts) as association:
            responses = scu.retrieve(
                association, STUDY_ROOT.move, identifier, settings.dicom.ae_title
            )
            *_, final = [response.command async for response in responses]
        code = final.status or 0
        if code == status.SUCCESS and final.completed == 0 and not final.warned:
            raise DimsehubError(f"{job.queue} has no study or series with that UID.")
        if code != status.SUCCESS and (final.failed or not final.warned):
            failed = f"{final.failed} instances failed. " if final.failed else ""
            # A7xx is "out of resources".
            error = RetryableJobError if code >> 8 == 0xA7 else DimsehubError
            raise error(f"{failed}The C-MOVE ended with {status.explain_status(code)}.")
