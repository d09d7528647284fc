"""Send a job's instances, with the device's contexts and its use of associations."""

import asyncio
import shutil
import tempfile
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace

from dimsehub.dicom import uids
from dimsehub.dicom.codecs.lossy import JPEG_2000, LOSSY_TARGETS, MAYBE_LOSSY
from dimsehub.dicom.commitment import Reference
from dimsehub.dicom.net.association import Association, Exchange
from dimsehub.dicom.net.negotiation import MAX_CONTEXTS, Offer, Window
from dimsehub.dicom.part10 import FileMeta
from dimsehub.dicom.wrapping import wrap
from dimsehub.errors import DimsehubError
from dimsehub.platform.peers.address import Address
from dimsehub.platform.peers.outgoing import Prepared, prepare
from dimsehub.platform.peers.sender import STORE
from dimsehub.settings import Peer
from dimsehub.util.wording import count, size
from dimsehub_emulator.exam import Exam, Instance, by_series
from dimsehub_emulator.profiles.schema import Storage
from dimsehub_emulator.scene import Scene, class_name, offers_of

_LOSSY_PSNR = 50
_LOSSY_QUALITY = 90

Stored = Callable[[Reference, Instance], None]


async def store_unsent(scene: Scene, own: Storage, exam: Exam) -> None:
    job, exam.unsent, sent = exam.unsent, [], list[Instance]()

    def stored(reference: Reference, instance: Instance) -> None:
        exam.stored[reference] = instance
        exam.uncommitted.append(reference)
        sent.append(instance)

    waiting = len(exam.uncommitted)
    try:
        await store(scene, own, job, stored)
    finally:
        if own.restart == "job" and len(sent) < len(job):
            del exam.uncommitted[waiting:]  # the whole job has failed, so none of it is committed
        amount = size(sum(each.path.stat().st_size for each in sent))
        scene.step.summary = f"{len(sent):,} of {count(len(job), 'instance')} stored, {amount}."


async def store(
    scene: Scene, own: Storage, job: list[Instance], stored: Stored, to: Address | None = None
) -> None:
    needs = list(dict.fromkeys(each.outgoing.sop_class_uid for each in job))
    needs += [own.wraps_in] if own.wraps_in and own.wraps_in not in needs else []
    offers = _offers(own, needs)
    groups = {"job": [job], "series": by_series(job), "instance": [[each] for each in job]}
    for group in groups[own.association_for_each]:
        has_frames = any(each.header.get("NumberOfFrames") for each in group)
        async with scene.association(
            needs,
            to=to,
            offers=offers,
            window=Window(*own.window) if own.window else None,
            response=own.multi_frame_response if has_frames else None,
        ) as association:
            await _store_on(scene, own, association, group, stored)


def _offers(own: Storage, needed: list[str]) -> list[Offer]:
    """A class of the user's that the device lacks is offered too."""
    offers = offers_of(own.proposes)
    known = {offer.abstract_syntax for offer in offers}
    offers += [Offer(each, uids.UNCOMPRESSED) for each in needed if each not in known]
    if not own.context_for_each_syntax:
        return offers[-MAX_CONTEXTS:]
    offers = [offer for offer in offers if offer.abstract_syntax in needed]
    pairs = [Offer(o.abstract_syntax, (syntax,)) for o in offers for syntax in o.transfer_syntaxes]
    return pairs if len(pairs) <= MAX_CONTEXTS else offers[:MAX_CONTEXTS]


async def _store_on(
    scene: Scene, own: Storage, association: Association, job: list[Instance], stored: Stored
) -> None:
    taken = {
        (c.abstract_syntax, c.transfer_syntax): c for c in association.agreement.contexts.values()
    }
    in_flight: deque[tuple[Instance, Reference, float, Exchange]] = deque()

    async def settle() -> None:
        instance, reference, began, exchange = in_flight.popleft()
        response = (await exchange.response()).command
        if scene.heed(response, class_name(reference.sop_class_uid), began):
            stored(reference, instance)

    for instance in job:
        classes = {each for each, _ in taken}
        if own.wraps_in in classes and instance.outgoing.sop_class_uid not in classes:
            instance = await asyncio.to_thread(_wrapped, scene, instance, str(own.wraps_in))
        sop_class = instance.outgoing.sop_class_uid
        syntaxes = [syntax for each, syntax in taken if each == sop_class]
        if not (prepared := await _prepared(scene, own, instance, syntaxes)):
            continue
        with prepared:
            if len(in_flight) >= min(association.agreement.window.invoked, own.outstanding):
                await settle()
            reference, began = Reference(*prepared.sent_as), time.monotonic()
            command = STORE._replace(sop_class_uid=sop_class, sop_instance_uid=reference[1])
            context = taken[sop_class, prepared.transfer_syntax]
            exchange = await association.ask(context, command, prepared)
            in_flight.append((instance, reference, began, exchange))
    while in_flight:
        await settle()


def _wrapped(scene: Scene, instance: Instance, carrier: str) -> Instance:
    """The instance inside one of the carrier's class. The private layout is ours."""
    inner = instance.outgoing
    what = f"The peer does not accept {class_name(inner.sop_class_uid)}."
    device = f"It wraps those in {class_name(carrier)}, which only a device like it can unwrap."
    scene.find("warning", "wrapped", what, device, "Enable that class on the peer.")
    path = scene.plan.folder / "objects" / "wrapped" / f"{inner.sop_instance_uid}.dcm"
    path.parent.mkdir(parents=True, exist_ok=True)
    meta = FileMeta(inner.sop_class_uid, inner.sop_instance_uid, inner.transfer_syntax)
    with inner.open() as file, tempfile.TemporaryFile() as data, path.open("wb") as output:
        file.seek(inner.data_offset)
        uid = wrap(file, meta, carrier, data, uids.EXPLICIT)
        output.write(FileMeta(carrier, uid, uids.EXPLICIT).encode())
        data.seek(0)
        shutil.copyfileobj(data, output)
    return replace(Instance.at(path), holds=instance)


async def _prepared(
    scene: Scene, own: Storage, instance: Instance, syntaxes: list[str]
) -> Prepared | None:
    """`syntaxes` are in the device's order. It compresses with loss only if it has no choice."""
    sop_class, never = instance.outgoing.sop_class_uid, "It cannot send these objects there."
    if not syntaxes:
        what = f"The peer does not take {class_name(sop_class)}."
        scene.find("failed", "class-refused", what, never, "Enable that class on the peer.")
        return None
    if not (syntaxes := [each for each in syntaxes if _can_write(own, instance, each)]):
        what = f"The peer accepts {class_name(sop_class)} only in a compression that does not fit."
        scene.find("failed", "syntax", what, never, "Enable an uncompressed syntax on the peer.")
        return None
    lossless = [each for each in syntaxes if each not in MAYBE_LOSSY]
    quality = None if lossless else _LOSSY_QUALITY
    peer = Peer.model_construct(
        transfer_syntaxes=lossless or syntaxes,
        lossy_quality=quality,
        lossy_psnr=quality and _LOSSY_PSNR,
    )
    if quality and {*syntaxes} & {*LOSSY_TARGETS, JPEG_2000}:
        what = f"The peer accepted {class_name(sop_class)} only in a lossy syntax."
        device = "It compresses the images with loss, under new UIDs."
        scene.find("warning", "lossy", what, device, "Have the peer prefer an uncompressed syntax.")
    taken = [(sop_class, syntax) for syntax in syntaxes]
    try:
        return await asyncio.to_thread(prepare, instance.outgoing, taken, peer, None)
    except DimsehubError as error:
        remedy = "Enable an uncompressed syntax on the peer."
        scene.find("failed", "syntax", f"{class_name(sop_class)}: {error}", never, remedy)
        return None


def _can_write(own: Storage, instance: Instance, syntax: str) -> bool:
    limits = {} if syntax == instance.outgoing.transfer_syntax else own.compresses_only.get(syntax)
    return all(instance.header.get(k) in allowed for k, allowed in (limits or {}).items())
