"""Fetch the study back with a C-MOVE, and cancel that if the operator would."""

import asyncio
import time

from dimsehub.dicom import status
from dimsehub.dicom.attributes import Attributes, encode_attributes
from dimsehub.dicom.net.association import Exchange
from dimsehub.dicom.net.commands import Command, Operation
from dimsehub.dicom.net.scu import context_of
from dimsehub.dicom.query.models import LEVEL, MODELS, Level
from dimsehub.util.wording import count
from dimsehub_emulator.exam import Instance
from dimsehub_emulator.profiles.schema import Retrieve
from dimsehub_emulator.receiving.listener import Listener
from dimsehub_emulator.scene import Scene, Stop
from dimsehub_emulator.steps.querying import model_classes

_TO_READ_THE_CANCEL = 0.5  # seconds that the peer gets before its first store is answered


class _Cancellation:
    """Sends a C-CANCEL when the first instance arrives, and delays the responses until then."""

    def __init__(self) -> None:
        self.exchange: asyncio.Future[Exchange] = asyncio.Future()
        self.is_sent = False
        self._lock = asyncio.Lock()

    async def on_arrival(self) -> None:
        async with self._lock:
            if not self.is_sent:
                self.is_sent = True
                await (await self.exchange).cancel()
                await asyncio.sleep(_TO_READ_THE_CANCEL)


async def retrieve(
    scene: Scene, own: Retrieve, listener: Listener, study: Attributes, sent: list[Instance]
) -> None:
    """As if the device had deleted its own copy."""
    if listener.trouble:
        what = f"Nothing can be retrieved. {listener.trouble}"
        scene.find("untested", "port", what, "", "Choose another with --port or --host.")
        raise Stop
    shelf, destination = listener.shelf, scene.plan.calling_ae or scene.profile.ae_title
    shelf.instances.clear()
    cancellation = _Cancellation()
    async with scene.association(model_classes(own)) as association:
        moves = (MODELS[c.abstract_syntax] for c in association.agreement.contexts.values())
        model = next(m for m in moves if "PatientID" in study or Level.PATIENT not in m.levels)
        keys = {k: v for k, v in study.items() if k != "PatientID" or Level.PATIENT in model.levels}
        context, began = context_of(association, model.move), time.monotonic()
        command = Command(
            Operation.C_MOVE, sop_class_uid=model.move, priority=0, move_destination=destination
        )
        data = encode_attributes(keys | {LEVEL: "STUDY"}, context.transfer_syntax)
        is_cancelled = own.cancels and scene.plan.cancels_retrieve
        listener.on_arrival = cancellation.on_arrival if is_cancelled else None
        try:
            cancellation.exchange.set_result(
                exchange := await association.ask(context, command, data)
            )
            while status.is_pending((final := (await exchange.response()).command).status or 0):
                pass
        finally:
            listener.on_arrival = None
        scene.step.summary = f"{count(len(shelf.instances), 'instance')} arrived."
        if cancellation.is_sent and final.status == status.CANCELLED:
            scene.step.summary += " The rest was cancelled."
            return scene.record("C-MOVE", "the study", status.CANCELLED, began)
        is_lost = final.status == status.MOVE_DESTINATION_UNKNOWN or not shelf.instances
        is_done = scene.heed(
            final, "the study", began, listener.registration(destination) * is_lost
        )
    if cancellation.is_sent:
        _note_unheeded_cancel(scene, len(shelf.instances))
    counted = (final.completed or 0) + (final.warned or 0) + (final.failed or 0)
    if is_done and len(shelf.instances) < (expected := max(len(sent), counted, 1)):
        what = (
            f"The retrieve has ended, but {len(shelf.instances)} of {expected} instances arrived."
        )
        device = "Its user gets a part of the study, with no warning."
        scene.find("failed", "incomplete", what, device, listener.registration(destination))
    return None


def _note_unheeded_cancel(scene: Scene, arrived: int) -> None:
    if arrived <= max(each.window for each in scene.step.associations):
        what = "The whole study was on its way before the retrieve could be cancelled."
        scene.find("untested", "cancel", what, "", "Retrieve a larger study.")
    else:
        what, device = "The peer went on after a C-CANCEL.", "It waits until the retrieve ends."
        scene.find("warning", "cancel", what, device, "Tell the peer's vendor.")
