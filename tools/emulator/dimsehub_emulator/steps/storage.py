"""This module sends instances with the device's presentation contexts and use of associations."""

import asyncio
import shutil
import tempfile
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace

from dimsehub.dicom import uids
from dimsehub.dicom.codecs.lossy import JPEG_2000, LOSSY_JPEG_SYNTAXES, POSSIBLY_LOSSY_SYNTAXES
from dimsehub.dicom.commitment import SopReference
from dimsehub.dicom.net.association import Association, OutstandingRequest
from dimsehub.dicom.net.negotiation import MAX_CONTEXTS, OperationsWindow, ProposedContext
from dimsehub.dicom.part10 import FileMeta
from dimsehub.dicom.wrapped_instances import wrap
from dimsehub.errors import DimsehubError
from dimsehub.platform.peers.address import Address
from dimsehub.platform.peers.outgoing import PreparedInstance, prepare_instance
from dimsehub.platform.peers.sender import C_STORE_COMMAND
from dimsehub.settings import Peer
from dimsehub.util.wording import count, size
from dimsehub_emulator.exam import Exam, Instance, by_series
from dimsehub_emulator.profiles.schema import Storage
from dimsehub_emulator.step_runner import StepRunner, class_name, contexts_of_groups

_LOSSY_PSNR = 50
_LOSSY_QUALITY = 90

StoredCallback = Callable[[SopReference, Instance], None]


async def store_unsent(runner: StepRunner, behaviour: Storage, exam: Exam) -> None:
    """Send the exam's unsent instances as one job, and record those that the peer has stored."""
    job = exam.unsent
    exam.unsent = []
    sent: list[Instance] = []

    def on_stored(reference: SopReference, instance: Instance) -> None:
        exam.stored[reference] = instance
        exam.uncommitted.append(reference)
        sent.append(instance)

    uncommitted_before = len(exam.uncommitted)
    try:
        await store(runner, behaviour, job, on_stored)
    finally:
        if behaviour.restart == "job" and len(sent) < len(job):
            # The device treats the whole job as failed, so it requests no commitment for it.
            del exam.uncommitted[uncommitted_before:]
        amount = size(sum(each.path.stat().st_size for each in sent))
        runner.step.summary = f"{len(sent):,} of {count(len(job), 'instance')} stored, {amount}."


async def store(
    runner: StepRunner,
    behaviour: Storage,
    job: list[Instance],
    on_stored: StoredCallback,
    to: Address | None = None,
) -> None:
    """Send the instances, and call `on_stored` for each one that the peer has accepted."""
    sop_classes = list(dict.fromkeys(each.outgoing.sop_class_uid for each in job))
    if behaviour.wraps_in and behaviour.wraps_in not in sop_classes:
        sop_classes.append(behaviour.wraps_in)
    proposed_contexts = _contexts_to_propose(behaviour, sop_classes)
    groups = {"job": [job], "series": by_series(job), "instance": [[each] for each in job]}
    for group in groups[behaviour.association_for_each]:
        has_frames = any(each.header.get("NumberOfFrames") for each in group)
        async with runner.association(
            sop_classes,
            to=to,
            proposed_contexts=proposed_contexts,
            window=OperationsWindow(*behaviour.window) if behaviour.window else None,
            response_timeout=behaviour.multi_frame_response if has_frames else None,
        ) as association:
            await _store_on_association(runner, behaviour, association, group, on_stored)


def _contexts_to_propose(behaviour: Storage, needed: list[str]) -> list[ProposedContext]:
    """Return the device's contexts, and one for each needed SOP class that it does not have.

    Such a class can come only from the user's own files.
    """
    proposed_contexts = contexts_of_groups(behaviour.proposes)
    device_classes = {offer.abstract_syntax for offer in proposed_contexts}
    proposed_contexts += [
        ProposedContext(each, uids.UNCOMPRESSED) for each in needed if each not in device_classes
    ]
    if not behaviour.context_for_each_syntax:
        return proposed_contexts[-MAX_CONTEXTS:]
    proposed_contexts = [offer for offer in proposed_contexts if offer.abstract_syntax in needed]
    pairs = [
        ProposedContext(o.abstract_syntax, (syntax,))
        for o in proposed_contexts
        for syntax in o.transfer_syntaxes
    ]
    return pairs if len(pairs) <= MAX_CONTEXTS else proposed_contexts[:MAX_CONTEXTS]


async def _store_on_association(
    runner: StepRunner,
    behaviour: Storage,
    association: Association,
    job: list[Instance],
    on_stored: StoredCallback,
) -> None:
    """Send the instances, with as many outstanding requests as the device and the peer allow."""
    accepted = {
        (c.abstract_syntax, c.transfer_syntax): c for c in association.negotiated.contexts.values()
    }
    in_flight: deque[tuple[Instance, SopReference, float, OutstandingRequest]] = deque()

    async def await_oldest_response() -> None:
        instance, reference, began, exchange = in_flight.popleft()
        response = (await exchange.response()).command
        if runner.handle_response(response, class_name(reference.sop_class_uid), began):
            on_stored(reference, instance)

    for instance in job:
        classes = {each for each, _ in accepted}
        if behaviour.wraps_in in classes and instance.outgoing.sop_class_uid not in classes:
            instance = await asyncio.to_thread(
                _wrap_instance, runner, instance, str(behaviour.wraps_in)
            )
        sop_class = instance.outgoing.sop_class_uid
        syntaxes = [syntax for each, syntax in accepted if each == sop_class]
        prepared = await _prepare_instance(runner, behaviour, instance, syntaxes)
        if not prepared:
            continue
        with prepared:
            if len(in_flight) >= min(association.negotiated.window.invoked, behaviour.outstanding):
                await await_oldest_response()
            reference = SopReference(*prepared.sent_as)
            began = time.monotonic()
            command = C_STORE_COMMAND._replace(
                sop_class_uid=sop_class, sop_instance_uid=reference.sop_instance_uid
            )
            context = accepted[sop_class, prepared.transfer_syntax]
            exchange = await association.request(context, command, prepared)
            in_flight.append((instance, reference, began, exchange))
    while in_flight:
        await await_oldest_response()


def _wrap_instance(runner: StepRunner, instance: Instance, wrapper_class: str) -> Instance:
    """Return a new instance of `wrapper_class` that contains the given one.

    The private elements are dimsehub's own design, not the vendor's.
    """
    inner = instance.outgoing
    runner.add_finding(
        "warning",
        "wrapped",
        f"The peer does not accept {class_name(inner.sop_class_uid)}.",
        device=(
            f"The device wraps those instances in {class_name(wrapper_class)}, which only a "
            "device of the same kind can unwrap."
        ),
        remedy="Enable that SOP class on the peer.",
    )
    path = runner.plan.folder / "objects" / "wrapped" / f"{inner.sop_instance_uid}.dcm"
    path.parent.mkdir(parents=True, exist_ok=True)
    meta = FileMeta(inner.sop_class_uid, inner.sop_instance_uid, inner.transfer_syntax)
    with inner.open() as file, tempfile.TemporaryFile() as data, path.open("wb") as output:
        file.seek(inner.data_offset)
        uid = wrap(file, meta, wrapper_class, data, uids.EXPLICIT)
        output.write(FileMeta(wrapper_class, uid, uids.EXPLICIT).encode())
        data.seek(0)
        shutil.copyfileobj(data, output)
    return replace(Instance.at(path), wrapped_instance=instance)


async def _prepare_instance(
    runner: StepRunner, behaviour: Storage, instance: Instance, syntaxes: list[str]
) -> PreparedInstance | None:
    """Encode the instance in one of the accepted `syntaxes`, or report why that is impossible.

    The syntaxes are in the device's order of preference. It uses a lossy one only if it has no
    choice.
    """
    sop_class = instance.outgoing.sop_class_uid
    cannot_send = "The device cannot send these instances to the peer."
    if not syntaxes:
        what = f"The peer does not accept {class_name(sop_class)}."
        remedy = "Enable that SOP class on the peer."
        runner.add_finding("failed", "class-refused", what, device=cannot_send, remedy=remedy)
        return None
    remedy = "Enable an uncompressed transfer syntax on the peer."
    syntaxes = [each for each in syntaxes if _can_encode(behaviour, instance, each)]
    if not syntaxes:
        what = (
            f"The peer accepts {class_name(sop_class)} only with a compression that the device "
            "cannot use for these images."
        )
        runner.add_finding("failed", "syntax", what, device=cannot_send, remedy=remedy)
        return None
    lossless = [each for each in syntaxes if each not in POSSIBLY_LOSSY_SYNTAXES]
    quality = None if lossless else _LOSSY_QUALITY
    peer = Peer.model_construct(
        transfer_syntaxes=lossless or syntaxes,
        lossy_quality=quality,
        lossy_psnr=None if lossless else _LOSSY_PSNR,
    )
    if quality and {*syntaxes} & {*LOSSY_JPEG_SYNTAXES, JPEG_2000}:
        runner.add_finding(
            "warning",
            "lossy",
            f"The peer accepted {class_name(sop_class)} only in a lossy transfer syntax.",
            device="The device compresses the images with loss, and gives them new UIDs.",
            remedy="Configure the peer to prefer an uncompressed transfer syntax.",
        )
    accepted = [(sop_class, syntax) for syntax in syntaxes]
    try:
        return await asyncio.to_thread(prepare_instance, instance.outgoing, accepted, peer, None)
    except DimsehubError as error:
        what = f"{class_name(sop_class)}: {error}"
        runner.add_finding("failed", "syntax", what, device=cannot_send, remedy=remedy)
        return None


def _can_encode(behaviour: Storage, instance: Instance, syntax: str) -> bool:
    """Return whether the device can write the instance in this transfer syntax."""
    if syntax == instance.outgoing.transfer_syntax:
        return True
    conditions = behaviour.compresses_only.get(syntax, {})
    return all(instance.header.get(keyword) in allowed for keyword, allowed in conditions.items())
