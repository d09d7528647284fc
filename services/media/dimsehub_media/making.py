"""The job that prepares an order, and writes its volumes where its burner says."""

import asyncio
from collections.abc import Generator
from contextlib import aclosing
from functools import partial
from pathlib import Path

import sqlalchemy as sa
from prometheus_client import Counter

from dimsehub.contracts.call import Calls
from dimsehub.contracts.calls.storage import HOLDINGS, Wanted
from dimsehub.contracts.calls.storage_client import report_unreadable
from dimsehub.dicom.attributes import text
from dimsehub.errors import DimsehubError, OutOfSpace, Unavailable, describe
from dimsehub.platform.audit import Subject
from dimsehub.platform.jobs import Job, JobStore, Kind, NotYet
from dimsehub.platform.ports.blobs import BlobStore, UnreadableBlob
from dimsehub.settings import SettingsSource
from dimsehub.settings.media import Burner
from dimsehub.util.files import make_durable_folder, whole_file, write_behind
from dimsehub.util.text_images import Lettering
from dimsehub.util.wording import size
from dimsehub_media import orders
from dimsehub_media.carriers.drive import DiscFailed, DiscNeeded, Drive
from dimsehub_media.carriers.sessions import add_session
from dimsehub_media.choosing import copies_of, record_export
from dimsehub_media.orders import Order, note
from dimsehub_media.preparing import Preparation
from dimsehub_media.reading_out import Prepared
from dimsehub_media.stepping import in_thread, now_and_then
from dimsehub_media.tables import arrivals

VOLUMES = Counter("dimsehub_media_volumes_total", "Volumes, by outcome.", ["burner", "outcome"])

_LOOK_AGAIN, _AFTER_A_FAULT = 2, 30  # seconds
_BEGUN = 10_000  # above every other priority, so that two patients' discs never alternate


class Make(Kind):
    def __init__(
        self, source: SettingsSource, store: JobStore, blobs: BlobStore, storage: Calls
    ) -> None:
        self._source, self._store, self._blobs, self._storage = source, store, blobs, storage
        self._lettering = Lettering(source.current.print.font)

    async def run(self, job: Job) -> None:
        read, load = self._store.tables.read, partial(orders.load, order_id=job.subject)
        if not (order := await read(load)).spool:
            await self._prepare(job, order)
            order = await read(load)
        if order.wish.to is None or order.wish.dry_run:
            return
        volumes = await read(partial(orders.count_volumes, order_id=order.id))
        for turn in range(order.written, volumes * order.wish.copies):
            number = turn % volumes + 1
            volume = await read(partial(orders.load_volume, order_id=order.id, number=number))
            limits = self._source.current.limits.for_services()
            await self._write(
                order.wish.to, Prepared(await read(load), volume, self._blobs, limits)
            )
            await note(self._store, order.id, written=turn + 1, percent=100, trouble="")
            VOLUMES.labels(order.wish.to, "written").inc()

    def explain(self, db: sa.Connection, job: Job) -> list[str]:
        return [f"`dimsehub media explain {job.subject}` shows its volumes."]

    async def _prepare(self, job: Job, order: Order) -> None:
        def begin(db: sa.Connection) -> set[str]:
            self._store.lock(db, job.queue)
            self._store.change(db, job.id, priority=_BEGUN)
            orders.change(db, order.id, stage="preparing", percent=0)
            return {*db.scalars(sa.select(arrivals.c.sop_instance_uid).filter_by(order=order.id))}

        def finish(db: sa.Connection) -> None:
            orders.save_volumes(db, order.id, work.volumes if work.spool_key else [])
            contents = work.contents.model_dump(mode="json")
            orders.change(db, order.id, contents=contents, spool=work.spool_key)

        sent = await self._store.tables.write(begin)
        copies = await copies_of(self._storage, order.wish, sent)
        work = Preparation(
            order,
            self._source.current,
            self._blobs,
            self._lettering,
            limits=self._source.current.limits.for_services(),
        )
        wanted = Wanted(studies=[], instances=[copy.sop_instance_uid for copy in copies])
        held = [each.study async for each in self._storage.ask(HOLDINGS, wanted)]
        work.contents.studies = [text(study, "StudyInstanceUID") for study in held]
        work.contents.subjects = [Subject.of(study) for study in held]
        for uid in sorted(sent - {copy.sop_instance_uid for copy in copies}):
            work.leave_out(uid, "The hub no longer has it")
        try:
            await self._follow(order, work.steps(copies))
        except DimsehubError:
            await self._store.tables.write(finish)  # what was left out says why it failed
            raise
        finally:
            faulty = {each.sop_instance_uid for each in work.contents.left_out if each.is_fault}
            keys = (copy.blob_key for copy in copies if copy.sop_instance_uid in faulty)
            await report_unreadable(self._storage, keys)
        await self._store.tables.write(finish)
        if sent:  # an order that was asked for is recorded with its asker
            record_export(order.wish, copies)

    async def _write(self, title: str, prepared: Prepared) -> None:
        order, burner = prepared.order, orders.burner_named(self._source.current, title)
        pause, trouble = _LOOK_AGAIN, order.trouble
        try:
            if burner.drive:
                return await self._burn(burner.drive, prepared, burner.append)
            await note(self._store, order.id, stage="writing", percent=0)
            return await self._follow(order, self._to_folder(burner, prepared))
        except DiscNeeded as error:
            reason = " ".join(filter(None, (str(error), trouble)))
        except (DiscFailed, OSError, OutOfSpace) as error:
            VOLUMES.labels(title, "failed").inc()
            place, pause = burner.drive or burner.folder, _AFTER_A_FAULT
            reason = trouble = f"The last try at {place} failed. {describe(error).rstrip('.')}."
        except Unavailable:
            raise
        except DimsehubError as error:
            if isinstance(error, UnreadableBlob):
                await report_unreadable(self._storage, [error.blob_key])
            if not order.written:  # a retry starts from what the hub has then
                await note(self._store, order.id, spool="")
            raise
        await note(self._store, order.id, stage="waiting", percent=0, trouble=trouble)
        longest = self._source.current.jobs.longest_pause
        raise NotYet(min(pause, longest), reason, holds_queue=True)

    async def _burn(self, path: Path, prepared: Prepared, append: str | None) -> None:
        order, cover, shown = prepared.order, prepared.volume.cover, 0
        drive = Drive(path, self._source.current.media.xorriso)

        async def report(part: float) -> None:
            nonlocal shown
            if int(100 * part) > shown:
                await note(self._store, order.id, percent=(shown := int(100 * part)))

        needed = prepared.volume.size_on_disc
        capacity = order.wish.capacity or order.profile.capacity
        may_append = bool(append) and not order.profile.udf  # xorriso writes no UDF
        try:
            if not await drive.check_disc(needed, capacity if may_append else None):
                await note(self._store, order.id, stage="writing", percent=0)
                await add_session(drive, prepared, self._lettering, any_patient=append == "any")
                return
        except DiscNeeded as error:
            which = f"volume {cover.volume} of {cover.volumes}"
            raise DiscNeeded(f"{error} Insert a blank one for {which} ({size(needed)}).") from None
        await note(self._store, order.id, stage="writing", percent=0)
        image = await asyncio.to_thread(prepared.as_iso)
        await drive.burn(in_thread(image.chunks), image.length, report, leave_open=may_append)

    def _to_folder(self, burner: Burner, prepared: Prepared) -> Generator[int]:
        assert burner.folder
        folder, volume = burner.folder.expanduser(), prepared.volume
        if burner.form == "stick" and not folder.is_dir():
            raise DiscNeeded(f"There is no {folder}. Plug the stick in.")
        if burner.form in ("stick", "folder"):
            is_alone = burner.form == "stick" and volume.cover.volumes == 1
            place = folder if is_alone else folder / volume.file_set_id
            yield from (step.percent for step in prepared.into_folder(place, self._lettering))
            return
        make_durable_folder(folder)
        most = volume.size_on_disc
        with whole_file(folder / f"{volume.file_set_id}.{burner.form}") as file:
            pieces, _ = prepared.as_iso() if burner.form == "iso" else prepared.as_zip()
            yield from (100 * written // most for written in write_behind(file, pieces))

    async def _follow(self, order: Order, steps: Generator[int]) -> None:
        async with aclosing(in_thread(now_and_then(steps))) as percentages:
            async for percent in percentages:
                await note(self._store, order.id, percent=percent)
