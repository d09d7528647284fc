"""This module answers C-FIND, C-MOVE and storage commitment, for devices that offer them."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress

from dimsehub.dicom import commitment, status
from dimsehub.dicom.attributes import (
    CHARACTER_SET,
    Attributes,
    decode_attributes,
    encode_attributes,
    text,
)
from dimsehub.dicom.commitment import (
    COMMITMENT_PUSH_MODEL,
    CommitmentReport,
    CommitmentRequest,
    SopReference,
)
from dimsehub.dicom.net.association import DimseRequest
from dimsehub.dicom.net.errors import AssociationError
from dimsehub.dicom.net.negotiation import RoleSelection
from dimsehub.dicom.net.scu import require_context
from dimsehub.dicom.query.matching import InvalidKey, Matcher
from dimsehub.dicom.query.models import LEVEL, MODELS, Level, MatchOptions
from dimsehub.dicom.status import DimseFailure
from dimsehub.platform.peers.address import Address
from dimsehub_emulator.exam import Instance
from dimsehub_emulator.profiles.schema import Listening
from dimsehub_emulator.receiving.received_instances import ReceivedInstances
from dimsehub_emulator.step_runner import StepRunner, StepStopped
from dimsehub_emulator.steps.storage import store

_COUNTED_KEYS = {
    "Studies": "StudyInstanceUID",
    "Series": "SeriesInstanceUID",
    "Instances": "SOPInstanceUID",
}


class DeviceArchive:
    """A DeviceArchive serves the instances that the device has received."""

    def __init__(
        self, listening: Listening, received: ReceivedInstances, destinations: dict[str, Address]
    ) -> None:
        self._listening = listening
        self._received = received
        self._destinations = destinations  # by AE title
        self.report_tasks: set[asyncio.Task[None]] = set()

    async def find(self, request: DimseRequest) -> None:
        level, keys = await _read_identifier(request)
        listening = self._listening
        pending = status.PENDING
        if listening.query_levels is not None and level.value not in listening.query_levels:
            what = f"The device does not support queries at the {level.value} level"
            raise DimseFailure(status.DOES_NOT_MATCH_SOP_CLASS, what)
        if listening.query_keys and keys.keys() - {*listening.query_keys}:
            keys = {
                keyword: key for keyword, key in keys.items() if keyword in listening.query_keys
            }
            pending = status.PENDING_WITH_UNSUPPORTED_KEYS
        granted = request.association.negotiated.extended.get(request.context.abstract_syntax, b"")
        try:
            matcher = Matcher(keys, MatchOptions.from_negotiation(granted))
        except InvalidKey as error:
            raise DimseFailure(status.DOES_NOT_MATCH_SOP_CLASS, str(error)) from None
        for instances in self._group_by(level).values():
            if request.cancelled.is_set():
                return await request.respond(status.CANCELLED)
            entity = self._entity(instances)
            if matcher.matches(entity):
                match = matcher.select(entity) | {LEVEL: level.value}
                character_sets = [text(entity, CHARACTER_SET)]
                data = encode_attributes(match, request.context.transfer_syntax, character_sets)
                await request.respond(pending, data)
        return await request.respond(status.SUCCESS)

    async def move(self, request: DimseRequest, new_step: Callable[[str], StepRunner]) -> None:
        level, keys = await _read_identifier(request)
        address = self._destinations.get(request.command.move_destination or "")
        if not address:
            raise DimseFailure(status.MOVE_DESTINATION_UNKNOWN, "Name the destination with --to")
        groups = self._group_by(level)
        requested = text(keys, level.unique_key).split("\\")
        job = [each for value in requested for each in groups.get(value, [])]
        sent = []

        def on_stored(reference: SopReference, _: Instance) -> None:
            sent.append(reference)
            if request.cancelled.is_set():
                raise StepStopped

        if job:
            runner = new_step("storage")
            if runner.profile.storage:
                with suppress(StepStopped, AssociationError):
                    await store(runner, runner.profile.storage, job, on_stored, address)
        unsent = len(job) - len(sent)
        if request.cancelled.is_set() and unsent:
            counts = {"remaining": unsent, "completed": len(sent), "failed": 0, "warned": 0}
            return await request.respond(status.CANCELLED, None, **counts)
        if not job:
            final = self._listening.nothing_to_move
        elif unsent:
            final = self._listening.move_failed
        else:
            final = status.SUCCESS
        return await request.respond(final, completed=len(sent), failed=unsent, warned=0)

    async def commit(self, request: DimseRequest, new_step: Callable[[str], StepRunner]) -> None:
        """Accept a commitment request, and send the report on a new association.

        The device gives the same failure reason for every instance that it lacks.
        """
        commitment_request = await CommitmentRequest.read(request)
        caller = request.association.negotiated.calling_ae
        await request.respond(status.SUCCESS)
        instances = (each.outgoing for each in self._received.instances.values())
        present = {SopReference(each.sop_class_uid, each.sop_instance_uid) for each in instances}
        report = CommitmentReport(
            transaction_uid=commitment_request.transaction_uid,
            committed=[each for each in commitment_request.references if each in present],
            failed=[
                (each, commitment.PROCESSING_FAILURE)
                for each in commitment_request.references
                if each not in present
            ],
        )
        task = asyncio.create_task(self._send_report(new_step("commitment"), caller, report))
        self.report_tasks.add(task)
        task.add_done_callback(self.report_tasks.discard)

    async def _send_report(self, runner: StepRunner, caller: str, report: CommitmentReport) -> None:
        address = self._destinations.get(caller)
        if not address:
            what = f"The address of {caller} is not known."
            runner.add_finding("untested", "no-address", what, remedy="Name it with --to.")
            return

        async def send() -> None:
            roles = {COMMITMENT_PUSH_MODEL: RoleSelection(scu=False, scp=True)}
            began = time.monotonic()
            async with runner.association(
                [COMMITMENT_PUSH_MODEL], to=address, roles=roles
            ) as association:
                response = await report.send(
                    association,
                    require_context(association, COMMITMENT_PUSH_MODEL),
                    runner.calling_ae,
                )
                runner.handle_response(response.command, "the report", began)

        try:
            behaviour = runner.profile.commitment
            await runner.with_retries(behaviour.repeats if behaviour else 0, send)
        except AssociationError as error:
            runner.add_finding(
                "failed",
                "association",
                str(error),
                device="The device sends the report again later.",
            )
        except StepStopped:
            pass

    def _group_by(self, level: Level) -> dict[str, list[Instance]]:
        """Group the received instances by the unique key of a query level."""
        found: dict[str, list[Instance]] = {}
        for instance in self._received.instances.values():
            found.setdefault(text(instance.header, level.unique_key), []).append(instance)
        return found

    def _entity(self, instances: list[Instance]) -> Attributes:
        """Return the attributes of the patient, study, series or image that has these instances."""

        def distinct(keyword: str) -> list[str]:
            return sorted({text(each.header, keyword) for each in instances} - {""})

        counts = {
            f"NumberOf{owner}Related{name}": str(len(distinct(key)))
            for owner in ("Patient", "Study", "Series")
            for name, key in _COUNTED_KEYS.items()
        }
        return {
            **instances[0].header,
            **counts,
            "ModalitiesInStudy": "\\".join(distinct("Modality")),
        }


async def _read_identifier(request: DimseRequest) -> tuple[Level, Attributes]:
    keys = decode_attributes(await request.data.read(), request.context.transfer_syntax)
    if (level := keys.pop(LEVEL, "")) not in MODELS[request.context.abstract_syntax].levels:
        raise DimseFailure(
            status.DOES_NOT_MATCH_SOP_CLASS, "The information model has no such query level"
        )
    keys.pop(CHARACTER_SET, None)
    return Level(str(level)), keys
