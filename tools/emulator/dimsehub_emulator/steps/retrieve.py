"""This module retrieves the study with a C-MOVE, and can cancel that as an operator would."""

import asyncio
import time

from dimsehub.dicom import status
from dimsehub.dicom.attributes import Attributes, encode_attributes
from dimsehub.dicom.net.association import OutstandingRequest
from dimsehub.dicom.net.commands import Command, Operation
from dimsehub.dicom.net.scu import require_context
from dimsehub.dicom.query.models import LEVEL, MODELS, Level
from dimsehub.util.wording import count
from dimsehub_emulator.exam import Instance
from dimsehub_emulator.profiles.schema import Retrieve
from dimsehub_emulator.receiving.listener import Listener
from dimsehub_emulator.step_runner import StepRunner, StepStopped
from dimsehub_emulator.steps.query import model_classes

_CANCEL_GRACE_SECONDS = 0.5  # time for the peer to read the C-CANCEL before it gets a response


class _Cancellation:
    """A _Cancellation sends a C-CANCEL when the first instance arrives.

    This class delays the C-STORE responses until the C-CANCEL has been sent.
    """

    def __init__(self) -> None:
        self.exchange: asyncio.Future[OutstandingRequest] = asyncio.Future()
        self.is_sent = False
        self._lock = asyncio.Lock()

    async def on_arrival(self) -> None:
        async with self._lock:
            if not self.is_sent:
                self.is_sent = True
                await (await self.exchange).cancel()
                await asyncio.sleep(_CANCEL_GRACE_SECONDS)


async def retrieve(
    runner: StepRunner,
    behaviour: Retrieve,
    listener: Listener,
    study: Attributes,
    sent: list[Instance],
) -> None:
    """Retrieve the study as if the device had deleted its copy, and check what arrives."""
    if listener.port_error:
        what = f"Nothing can be retrieved. {listener.port_error}"
        runner.add_finding(
            "untested", "port", what, remedy="Choose another address with --port or --host."
        )
        raise StepStopped
    destination = runner.plan.calling_ae or runner.profile.ae_title
    received = listener.received
    received.instances.clear()
    cancellation = _Cancellation()
    async with runner.association(model_classes(behaviour)) as association:
        models = (MODELS[c.abstract_syntax] for c in association.negotiated.contexts.values())
        model = next(m for m in models if "PatientID" in study or Level.PATIENT not in m.levels)
        keys = {k: v for k, v in study.items() if k != "PatientID" or Level.PATIENT in model.levels}
        context = require_context(association, model.move)
        began = time.monotonic()
        command = Command(
            Operation.C_MOVE, sop_class_uid=model.move, priority=0, move_destination=destination
        )
        data = encode_attributes(keys | {LEVEL: "STUDY"}, context.transfer_syntax)
        will_cancel = behaviour.cancels and runner.plan.cancels_retrieve
        listener.on_arrival = cancellation.on_arrival if will_cancel else None
        try:
            exchange = await association.request(context, command, data)
            cancellation.exchange.set_result(exchange)
            final = (await exchange.response()).command
            while status.is_pending(final.status or 0):
                final = (await exchange.response()).command
        finally:
            listener.on_arrival = None
        runner.step.summary = f"{count(len(received.instances), 'instance')} arrived."
        if cancellation.is_sent and final.status == status.CANCELLED:
            runner.step.summary += " The rest was cancelled."
            return runner.record("C-MOVE", "the study", status.CANCELLED, began)
        is_unreachable = final.status == status.MOVE_DESTINATION_UNKNOWN or not received.instances
        remedy = listener.registration_hint(destination) if is_unreachable else ""
        has_succeeded = runner.handle_response(final, "the study", began, remedy)
    if cancellation.is_sent:
        _report_ignored_cancel(runner, len(received.instances))
    counted = (final.completed or 0) + (final.warned or 0) + (final.failed or 0)
    expected = max(len(sent), counted, 1)
    arrived = len(received.instances)
    if has_succeeded and arrived < expected:
        runner.add_finding(
            "failed",
            "incomplete",
            f"The retrieve has ended, but only {arrived} of {expected} instances arrived.",
            device="The device's user gets a part of the study, with no warning.",
            remedy=listener.registration_hint(destination),
        )
    return None


def _report_ignored_cancel(runner: StepRunner, arrived: int) -> None:
    if arrived <= max(each.window for each in runner.step.associations):
        what = "The peer had sent the whole study before the retrieve could be cancelled."
        runner.add_finding("untested", "cancel", what, remedy="Retrieve a larger study.")
    else:
        runner.add_finding(
            "warning",
            "cancel",
            "The peer continued after a C-CANCEL.",
            device="The device waits until the retrieve ends.",
            remedy="Tell the peer's vendor.",
        )
