"""This module holds the job that prepares an order and writes its volumes to a burner."""

import asyncio
from collections.abc import Callable, Generator
from contextlib import aclosing
from functools import partial
from pathlib import Path

import sqlalchemy as sa
from prometheus_client import Counter

from dimsehub.contracts.call import Calls
from dimsehub.contracts.calls.storage import STUDY_CONTENTS, StudyContentsRequest
from dimsehub.contracts.calls.storage_client import report_unreadable
from dimsehub.contracts.stored_version import StoredVersion
from dimsehub.dicom.attributes import text
from dimsehub.errors import DimsehubError, OutOfSpace, Unavailable, describe
from dimsehub.platform.audit import AuditSubject
from dimsehub.platform.audit.access import DOWNLOAD
from dimsehub.platform.jobs import Job, JobDeferred, JobHandler, JobStore
from dimsehub.platform.ports.blobs import BlobStore, UnreadableBlob
from dimsehub.settings import SettingsSource
from dimsehub.settings.media import Burner
from dimsehub.util.files import atomic_write, make_durable_folder, write_behind
from dimsehub.util.text_images import TextRenderer
from dimsehub.util.wording import size
from dimsehub_media import orders
from dimsehub_media.cohorts.matching import match_list
from dimsehub_media.cohorts.results import Cohort, load_cohort, record_disclosure, save_results
from dimsehub_media.containers.drive import DiscFailed, DiscNeeded, Drive
from dimsehub_media.containers.sessions import add_session
from dimsehub_media.generators import iterate_in_thread, throttle
from dimsehub_media.orders import Order, update_order
from dimsehub_media.preparation import Preparation
from dimsehub_media.prepared_volume import PreparedVolume
from dimsehub_media.selection import locate_instances, record_export
from dimsehub_media.tables import arrivals

VOLUMES = Counter("dimsehub_media_volumes_total", "Volumes, by outcome.", ["burner", "outcome"])

_DISC_POLL_SECONDS = 2
_RETRY_SECONDS = 30  # after a failed attempt
# A started order outranks all others, so the discs of two patients never alternate.
_STARTED_PRIORITY = 10_000


class MediaJobHandler(JobHandler):
    """The MediaJobHandler runs one order. After a restart it continues with the next volume."""

    def __init__(
        self, source: SettingsSource, store: JobStore, blobs: BlobStore, storage: Calls
    ) -> None:
        self._source = source
        self._store = store
        self._blobs = blobs
        self._storage = storage
        self._text_renderer = TextRenderer(source.current.print.font)

    async def run(self, job: Job) -> None:
        read = self._store.tables.read
        load = partial(orders.load, order_id=job.subject)
        order = await read(load)
        if not order.spool:
            await self._prepare(job, order)
            order = await read(load)
        if order.export.to is None or order.export.dry_run:
            return
        volumes = await read(partial(orders.count_volumes, order_id=order.id))
        for index in range(order.written, volumes * order.export.copies):
            number = index % volumes + 1
            volume = await read(partial(orders.load_volume, order_id=order.id, number=number))
            limits = self._source.current.limits.for_services()
            prepared = PreparedVolume(await read(load), volume, self._blobs, limits)
            await self._write(order.export.to, prepared)
            await update_order(self._store, order.id, written=index + 1, percent=100, trouble="")
            VOLUMES.labels(order.export.to, "written").inc()

    def explain(self, db: sa.Connection, job: Job) -> list[str]:
        return [f"`dimsehub media explain {job.subject}` shows its volumes."]

    async def _prepare(self, job: Job, order: Order) -> None:
        """Build the volumes of the order, and save them in the tables."""

        def begin(db: sa.Connection) -> set[str]:
            self._store.lock(db, job.queue)
            self._store.change(db, job.id, priority=_STARTED_PRIORITY)
            orders.change(db, order.id, stage="preparing", percent=0)
            return {*db.scalars(sa.select(arrivals.c.sop_instance_uid).filter_by(order=order.id))}

        received_uids = await self._store.tables.write(begin)
        settings = self._source.current
        preparation = Preparation(
            order, settings, self._blobs, self._text_renderer, limits=settings.limits.for_services()
        )
        if cohort := await self._store.tables.read(partial(load_cohort, order_id=order.id)):
            await self._prepare_cohort(order, cohort, preparation)
            return
        versions = await locate_instances(self._storage, order.export, received_uids)
        request = StudyContentsRequest(
            studies=[], instances=[version.sop_instance_uid for version in versions]
        )
        studies = [each.study async for each in self._storage.request(STUDY_CONTENTS, request)]
        preparation.contents.studies = [text(study, "StudyInstanceUID") for study in studies]
        preparation.contents.subjects = [AuditSubject.of(study) for study in studies]
        for uid in sorted(received_uids - {version.sop_instance_uid for version in versions}):
            preparation.leave_out(uid, "The hub no longer has this instance")
        await self._build(order, preparation, versions, partial(_save, order, preparation))
        if received_uids:  # the API has already audited an order that a user requested
            record_export(order.export, versions)

    async def _prepare_cohort(self, order: Order, cohort: Cohort, preparation: Preparation) -> None:
        """Find the studies of a cohort's list, and build its volumes and its tables."""
        matches = await match_list(self._storage, cohort.key, cohort.entries)
        contents = preparation.contents

        def save(db: sa.Connection) -> None:
            identities = preparation.new_identities if preparation.spool_key else None
            save_results(db, order.id, cohort, matches, contents, identities)
            _save(order, preparation, db)

        if order.export.dry_run or not matches.studies:
            await self._store.tables.write(save)
            if order.export.dry_run:
                return
            raise DimsehubError("No row of the list selects a study, so nothing was exported.")
        subjects = (AuditSubject.of(study.attributes) for study in matches.studies)
        contents.subjects = list(dict.fromkeys(subjects))
        contents.studies = [subject.study for subject in contents.subjects]
        detail = f"De-identified, as the cohort {order.id}."
        record_disclosure(contents.subjects, detail, DOWNLOAD, cohort.ordered_by)
        await self._build(order, preparation, matches.versions, save)

    async def _build(
        self,
        order: Order,
        preparation: Preparation,
        versions: list[StoredVersion],
        save: Callable[[sa.Connection], None],
    ) -> None:
        try:
            await self._run_with_progress(order, preparation.run(versions))
        except DimsehubError:
            # Save the list of omitted instances, which explains the failure.
            await self._store.tables.write(save)
            raise
        finally:
            faulty = {
                each.sop_instance_uid for each in preparation.contents.left_out if each.is_fault
            }
            keys = (version.blob_key for version in versions if version.sop_instance_uid in faulty)
            await report_unreadable(self._storage, keys)
        await self._store.tables.write(save)

    async def _write(self, ae_title: str, prepared: PreparedVolume) -> None:
        """Write one volume. Defer the job if it needs a disc, or if the attempt fails."""
        order = prepared.order
        burner = orders.burner_named(self._source.current, ae_title)
        pause = _DISC_POLL_SECONDS
        trouble = order.trouble
        try:
            if burner.drive:
                return await self._burn(burner.drive, prepared, burner.append)
            await update_order(self._store, order.id, stage="writing", percent=0)
            return await self._run_with_progress(order, self._to_folder(burner, prepared))
        except DiscNeeded as error:
            reason = " ".join(filter(None, (str(error), trouble)))
        except (DiscFailed, OSError, OutOfSpace) as error:
            VOLUMES.labels(ae_title, "failed").inc()
            pause = _RETRY_SECONDS
            destination = burner.drive or burner.folder
            trouble = (
                f"The last attempt to write to {destination} failed. {describe(error).rstrip('.')}."
            )
            reason = trouble
        except Unavailable:
            raise
        except DimsehubError as error:
            if isinstance(error, UnreadableBlob):
                await report_unreadable(self._storage, [error.blob_key])
            # Forget the spool, so that a retry prepares the order from the current instances.
            if not order.written:
                await update_order(self._store, order.id, spool="")
            raise
        await update_order(self._store, order.id, stage="waiting", percent=0, trouble=trouble)
        max_pause = self._source.current.jobs.longest_pause
        raise JobDeferred(min(pause, max_pause), reason, holds_queue=True)

    async def _burn(self, path: Path, prepared: PreparedVolume, append: str | None) -> None:
        order = prepared.order
        cover = prepared.volume.cover
        saved_percent = 0
        drive = Drive(path, self._source.current.media.xorriso)

        async def save_progress(fraction: float) -> None:
            nonlocal saved_percent
            if int(100 * fraction) > saved_percent:
                saved_percent = int(100 * fraction)
                await update_order(self._store, order.id, percent=saved_percent)

        needed = prepared.volume.size_on_disc
        capacity = order.export.capacity or order.profile.capacity
        may_append = bool(append) and not order.profile.udf  # xorriso cannot write UDF
        try:
            if not await drive.check_disc(needed, capacity if may_append else None):
                await update_order(self._store, order.id, stage="writing", percent=0)
                await add_session(drive, prepared, self._text_renderer, any_patient=append == "any")
                return
        except DiscNeeded as error:
            which = f"volume {cover.volume} of {cover.volumes}"
            raise DiscNeeded(f"{error} Insert a blank disc for {which} ({size(needed)}).") from None
        await update_order(self._store, order.id, stage="writing", percent=0)
        image = await asyncio.to_thread(prepared.as_iso)
        await drive.burn(
            iterate_in_thread(image.chunks), image.length, save_progress, leave_open=may_append
        )

    def _to_folder(self, burner: Burner, prepared: PreparedVolume) -> Generator[int]:
        """Write the volume as a folder, an ISO image or a ZIP file, and yield percentages."""
        assert burner.folder
        folder = burner.folder.expanduser()
        volume = prepared.volume
        if burner.form == "stick" and not folder.is_dir():
            raise DiscNeeded(f"The folder {folder} does not exist. Plug in the USB stick.")
        if burner.form in ("stick", "folder"):
            goes_in_root = burner.form == "stick" and volume.cover.volumes == 1
            target = folder if goes_in_root else folder / volume.file_set_id
            yield from (
                progress.percent for progress in prepared.into_folder(target, self._text_renderer)
            )
            return
        make_durable_folder(folder)
        max_size = volume.size_on_disc
        with atomic_write(folder / f"{volume.file_set_id}.{burner.form}") as file:
            pieces, _ = prepared.as_iso() if burner.form == "iso" else prepared.as_zip()
            yield from (100 * written // max_size for written in write_behind(file, pieces))

    async def _run_with_progress(self, order: Order, work: Generator[int]) -> None:
        """Run a blocking generator in a thread, and save the percentages that it yields."""
        async with aclosing(iterate_in_thread(throttle(work))) as percentages:
            async for percent in percentages:
                await update_order(self._store, order.id, percent=percent)


def _save(order: Order, preparation: Preparation, db: sa.Connection) -> None:
    orders.save_volumes(db, order.id, preparation.volumes if preparation.spool_key else [])
    contents = preparation.contents.model_dump(mode="json")
    orders.change(db, order.id, contents=contents, spool=preparation.spool_key)
