"""The job that retrieves a study from a remote archive with C-MOVE or WADO-RS."""

from contextlib import aclosing

from dimsehub.archive.file_intake import Delivery
from dimsehub.archive.part_receiver import PartReceiver, Reception
from dimsehub.dicom import status
from dimsehub.dicom.attributes import Attributes
from dimsehub.dicom.net import scu
from dimsehub.dicom.net.errors import AssociationError
from dimsehub.dicom.net.retrieves import RetrieveTally
from dimsehub.dicom.query.models import LEVEL, STUDY_ROOT
from dimsehub.dicom.web.multipart_reader import MalformedMultipart
from dimsehub.errors import DimsehubError
from dimsehub.platform.jobs import Job, JobHandler, RetryableJobError
from dimsehub.platform.peers.address import Address
from dimsehub.platform.peers.connector import PeerConnector
from dimsehub.platform.peers.web.client import WebConnector, resource_path
from dimsehub.platform.peers.web.errors import NoResult, ServerError
from dimsehub.platform.peers.web.retrieve import retrieve
from dimsehub.settings import SettingsSource
from dimsehub.util.wording import count

RETRIEVE = "retrieve"


class RetrieveJob(JobHandler):
    """Retrieves a study or a series from the peer of the job's queue."""

    subject_is_study = True

    def __init__(self, source: SettingsSource, receiver: PartReceiver) -> None:
        self._source = source
        self._receiver = receiver
        self._web = WebConnector(source)

    async def run(self, job: Job) -> None:
        if self._web.is_web_peer(job.queue):
            await self._download(job)
        else:
            await self._move(job)

    async def _download(self, job: Job) -> None:
        """Store the instances as if the peer had sent them, so that no route sends them back."""
        settings = self._source.current
        path = resource_path(job.subject, *filter(None, [job.details.get("series")]))
        peer = settings.peers[job.queue]
        delivery = Delivery(job.queue, settings.dicom.ae_title, peer, job.subject)
        async with self._web.open(job.queue) as client, aclosing(retrieve(client, path)) as events:
            reception = await self._receiver.receive(events, delivery, client.participant)
        _check_complete(reception, job.queue)

    async def _move(self, job: Job) -> None:
        settings = self._source.current
        identifier: Attributes = {LEVEL: "STUDY", "StudyInstanceUID": job.subject}
        if series := job.details.get("series"):
            identifier |= {LEVEL: "SERIES", "SeriesInstanceUID": series}
        address = Address.of(job.queue, settings)
        contexts = [scu.uncompressed_context(STUDY_ROOT.move)]
        tally = RetrieveTally()
        async with await PeerConnector(self._source).associate(address, contexts) as association:
            responses = scu.retrieve(
                association, STUDY_ROOT.move, identifier, settings.dicom.ae_title
            )
            try:
                async for response in responses:
                    tally.add(response.command)
            except AssociationError as error:
                raise AssociationError(f"{tally.summary()}{error}") from error
        if tally.has_matched_nothing:
            raise DimsehubError(f"{job.queue} has no study or series with that UID.")
        if not tally.has_succeeded:
            # A7xx is "out of resources".
            error_type = RetryableJobError if tally.status >> 8 == 0xA7 else DimsehubError
            raise error_type(f"{tally.summary()}The C-MOVE ended with {tally.explain_status()}.")


def _check_complete(reception: Reception, peer: str) -> None:
    """Raise the error that fails or repeats the job, unless everything was stored."""
    failures = reception.failures
    stored = count(len(reception.parts) - len(failures), "instance")
    if error := reception.error:
        message = f"{error} The hub has stored {stored}." if reception.parts else str(error)
        if isinstance(error, NoResult | ServerError | MalformedMultipart):
            raise RetryableJobError(message)
        raise DimsehubError(message) if reception.parts else error
    if not reception.parts:
        raise DimsehubError(f"{peer} has no study or series with that UID.")
    if failures:
        temporary = [each for each in failures if status.is_out_of_resources(each.status)]
        reason = (temporary or failures)[0].reason.rstrip(".")
        error_type = RetryableJobError if temporary else DimsehubError
        raise error_type(f"The hub has stored {stored}, but not {len(failures):,} more. {reason}.")
