"""The devices that are small archives too: they are queried, moved from and asked to commit."""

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
from dimsehub.dicom.commitment import PUSH_MODEL, Ask, Reference, Report
from dimsehub.dicom.net.association import Request
from dimsehub.dicom.net.errors import AssociationError
from dimsehub.dicom.net.negotiation import Roles
from dimsehub.dicom.net.scu import context_of
from dimsehub.dicom.query.matching import BadKey, Matcher
from dimsehub.dicom.query.models import LEVEL, MODELS, Level, MatchOptions
from dimsehub.dicom.status import Refusal
from dimsehub.platform.peers.address import Address
from dimsehub_emulator.exam import Instance
from dimsehub_emulator.profiles.schema import Listening
from dimsehub_emulator.receiving.shelf import Shelf
from dimsehub_emulator.scene import Scene, Stop
from dimsehub_emulator.steps.storage import store

_COUNTED = {
    "Studies": "StudyInstanceUID",
    "Series": "SeriesInstanceUID",
    "Instances": "SOPInstanceUID",
}


class Archive:
    def __init__(self, own: Listening, shelf: Shelf, known: dict[str, Address]) -> None:
        self._own, self._shelf, self._known = own, shelf, known
        self.reporting: set[asyncio.Task[None]] = set()

    async def find(self, request: Request) -> None:
        level, keys = await _identifier(request)
        own, pending = self._own, status.PENDING
        if own.query_levels is not None and level.value not in own.query_levels:
            what = f"The device answers no query at the {level.value} level"
            raise Refusal(status.DOES_NOT_MATCH_SOP_CLASS, what)
        if own.query_keys and keys.keys() - {*own.query_keys}:
            keys = {keyword: key for keyword, key in keys.items() if keyword in own.query_keys}
            pending = status.PENDING_WITH_UNSUPPORTED_KEYS
        granted = request.association.agreement.extended.get(request.context.abstract_syntax, b"")
        try:
            matcher = Matcher(keys, MatchOptions.from_negotiation(granted))
        except BadKey as error:
            raise Refusal(status.DOES_NOT_MATCH_SOP_CLASS, str(error)) from None
        for instances in self._by(level).values():
            if request.cancelled.is_set():
                return await request.respond(status.CANCELLED)
            if matcher.matches(entity := self._entity(instances)):
                match = matcher.select(entity) | {LEVEL: level.value}
                sets = [text(entity, CHARACTER_SET)]
                data = encode_attributes(match, request.context.transfer_syntax, sets)
                await request.respond(pending, data)
        return await request.respond(status.SUCCESS)

    async def move(self, request: Request, new_scene: Callable[[str], Scene]) -> None:
        level, keys = await _identifier(request)
        if not (address := self._known.get(request.command.move_destination or "")):
            raise Refusal(status.MOVE_DESTINATION_UNKNOWN, "Name the destination with --to")
        held, wanted = self._by(level), text(keys, level.unique_key).split("\\")
        job, sent = [each for value in wanted for each in held.get(value, [])], []

        def stored(reference: Reference, _: Instance) -> None:
            sent.append(reference)
            if request.cancelled.is_set():
                raise Stop

        if job and (storage := (scene := new_scene("storage")).profile.storage):
            with suppress(Stop, AssociationError):
                await store(scene, storage, job, stored, address)
        if request.cancelled.is_set() and (left := len(job) - len(sent)):
            counts = {"remaining": left, "completed": len(sent), "failed": 0, "warned": 0}
            return await request.respond(status.CANCELLED, None, **counts)
        final = status.SUCCESS if len(sent) == len(job) else self._own.move_failed
        final = final if job else self._own.nothing_to_move
        failed = len(job) - len(sent)
        return await request.respond(final, completed=len(sent), failed=failed, warned=0)

    async def commit(self, request: Request, new_scene: Callable[[str], Scene]) -> None:
        """It always reports on a new association, and knows only one reason for a failure."""
        ask, caller = await Ask.read(request), request.association.agreement.calling_ae
        await request.respond(status.SUCCESS)
        held = (each.outgoing for each in self._shelf.instances.values())
        have = {Reference(each.sop_class_uid, each.sop_instance_uid) for each in held}
        report = Report(
            transaction_uid=ask.transaction_uid,
            committed=[each for each in ask.references if each in have],
            failed=[
                (each, commitment.PROCESSING_FAILURE) for each in ask.references if each not in have
            ],
        )
        task = asyncio.create_task(self._report(new_scene("commitment"), caller, report))
        self.reporting.add(task)
        task.add_done_callback(self.reporting.discard)

    async def _report(self, scene: Scene, caller: str, report: Report) -> None:
        if not (address := self._known.get(caller)):
            what, remedy = f"The address of {caller} is not known.", "Name it with --to."
            return scene.find("untested", "no-address", what, "", remedy)

        async def send() -> None:
            roles, began = {PUSH_MODEL: Roles(scu=False, scp=True)}, time.monotonic()
            async with scene.association([PUSH_MODEL], to=address, roles=roles) as association:
                answer = await report.send(
                    association, context_of(association, PUSH_MODEL), scene.title
                )
                scene.heed(answer.command, "the report", began)

        try:
            own = scene.profile.commitment
            await scene.repeating(own.repeats if own else 0, send)
        except AssociationError as error:
            scene.find("failed", "association", str(error), "It repeats the report later.", "")
        except Stop:
            pass

    def _by(self, level: Level) -> dict[str, list[Instance]]:
        found: dict[str, list[Instance]] = {}
        for instance in self._shelf.instances.values():
            found.setdefault(text(instance.header, level.unique_key), []).append(instance)
        return found

    def _entity(self, instances: list[Instance]) -> Attributes:
        def distinct(keyword: str) -> list[str]:
            return sorted({text(each.header, keyword) for each in instances} - {""})

        counts = {
            f"NumberOf{owner}Related{name}": str(len(distinct(key)))
            for owner in ("Patient", "Study", "Series")
            for name, key in _COUNTED.items()
        }
        return {
            **instances[0].header,
            **counts,
            "ModalitiesInStudy": "\\".join(distinct("Modality")),
        }


async def _identifier(request: Request) -> tuple[Level, Attributes]:
    keys = decode_attributes(await request.data.read(), request.context.transfer_syntax)
    if (level := keys.pop(LEVEL, "")) not in MODELS[request.context.abstract_syntax].levels:
        raise Refusal(status.DOES_NOT_MATCH_SOP_CLASS, "This model has no such level")
    keys.pop(CHARACTER_SET, None)
    return Level(str(level)), keys
