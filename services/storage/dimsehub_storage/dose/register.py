"""Keep the dose records consistent with the index and with the MPPS.

Dose records outlive retention, so each has its own copy of the patient and study values.
"""

import asyncio
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from datetime import datetime
from functools import partial
from typing import Any, NamedTuple

import sqlalchemy as sa
import structlog

from dimsehub.archive.blob_names import arrival_prefix, arrival_time, key_prefix
from dimsehub.archive.index_columns import date_column_value, first_value
from dimsehub.contracts.call import Calls, ServiceNotRunning
from dimsehub.contracts.calls.jobs import IdRequest
from dimsehub.contracts.calls.worklist import STEP_CONTENT
from dimsehub.contracts.stored_version import StoredVersion
from dimsehub.dicom.attributes import CHARACTER_SET, Attributes, first_item, text
from dimsehub.dicom.elements import tag_of
from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.dicom.mpps import SCHEDULED_STEPS, study_uid_of
from dimsehub.errors import Unavailable
from dimsehub.events import InstanceIndexed, StepReported
from dimsehub.platform.ports.blobs import BlobStore, UnreadableBlob
from dimsehub.platform.ports.tables import Tables, select_in_batches
from dimsehub_storage.dose.extraction import Dose, is_dose_report, read_mpps, read_report
from dimsehub_storage.dose.shares import SourceRecord, compute_shares, overlap_keys
from dimsehub_storage.index.headers import BlobDamaged, Header, read_attributes, read_header
from dimsehub_storage.tables import dose_keys, doses, instances, marks, upsert, versions

log = structlog.get_logger()

_CONTENT_TAGS = frozenset(
    map(tag_of, (CHARACTER_SET, "ConceptNameCodeSequence", "ContentSequence"))
)
_SR_CLASS_PREFIX = "1.2.840.10008.5.1.4.1.1.88."
_READ_UP_TO = "doses read up to"  # a name in the table `storage_marks`
_PAGE_SIZE = 200
_MAX_KEY_LENGTH = 128


class _IndexedInstance(NamedTuple):
    """The columns of `instances` that decide whether an instance has a dose record."""

    uid: str
    sop_class_uid: str
    blob_key: str
    series: int | None  # None if it is rejected, or has no patient


class _UnreadReport(NamedTuple):
    id: int
    uid: str
    sop_class_uid: str


class DoseEntry(NamedTuple):
    """A dose record that is ready to be written, with the columns that describe its exam."""

    record: SourceRecord
    columns: dict[str, str]


def _report_entry(blobs: BlobStore, header: Header, limits: Limits) -> DoseEntry | None:
    """Return the dose record of an instance, or None if it is no dose report. Does blocking I/O."""
    attributes = header.attributes
    if not is_dose_report(attributes):
        return None
    blob_key = header.version.blob_key
    device = text(attributes, "StationName") or text(attributes, "ManufacturerModelName")
    columns = _exam_columns(
        attributes, "Study", arrival_time(blob_key), device or header.meta.sending_ae
    )
    record = SourceRecord(
        uid=header.version.sop_instance_uid,
        study=text(attributes, "StudyInstanceUID"),
        is_step=False,
        arrival=arrival_prefix(blob_key),
        dose=_read_dose(blobs, header.version, limits),
    )
    return DoseEntry(record, columns)


def write_doses(
    db: sa.Connection,
    tables: Tables,
    entries: Collection[DoseEntry],
    removed_uids: Collection[str] = (),
) -> None:
    """Add or replace `entries`, remove `removed_uids`, and recompute the affected shares.

    Call this last in a transaction, because it takes a lock of its own.
    """
    uids = [entry.record.uid for entry in entries]
    old_keys = select_in_batches(db, sa.select(dose_keys), dose_keys.c.dose, [*uids, *removed_uids])
    if not (entries or old_keys):
        return
    tables.lock(db, ["doses"])
    db.execute(doses.delete().where(doses.c.uid.in_([*uids, *removed_uids])))
    for record, columns in entries:
        row: dict[str, Any] = record._asdict() | columns | {"dose": record.dose.model_dump()}
        db.execute(doses.insert(), row | {"share": {}, "about": _summary(record.dose)})
        keys = {key[:_MAX_KEY_LENGTH] for key in overlap_keys(record)} or {record.uid}
        db.execute(dose_keys.insert(), [{"key": key, "dose": record.uid} for key in keys])
    new_keys = select_in_batches(db, sa.select(dose_keys), dose_keys.c.dose, uids)
    _recompute_shares(db, {row.key for row in (*old_keys, *new_keys)})


class DoseRegister:
    """Creates, replaces and removes dose records as reports and MPPS arrive or change."""

    def __init__(
        self, tables: Tables, blobs: BlobStore, worklist: Calls, limits: Limits = DEFAULT_LIMITS
    ) -> None:
        self._tables = tables
        self._blobs = blobs
        self._worklist = worklist
        self._limits = limits

    async def record_mpps(self, events: list[StepReported]) -> None:
        entries = []
        with suppress(ServiceNotRunning):  # a hub without the worklist service has no MPPS
            for uid, event in {each.sop_instance_uid: each for each in events}.items():
                async for mpps in self._worklist.request(STEP_CONTENT, IdRequest(id=uid)):
                    entries += _mpps_entries(uid, mpps.attributes, mpps.calling_ae, event.time)
        if entries:
            await self._tables.write(lambda db: write_doses(db, self._tables, entries))

    async def record_instances(self, events: list[InstanceIndexed]) -> None:
        """Refresh the records of new reports, and of any instance that may have replaced one."""
        await self._refresh(
            {
                event.instance.sop_instance_uid
                for event in events
                if event.replaces or _is_structured_report(event.instance.sop_class_uid)
            }
        )

    async def read_if_possible(self, sop_classes: Mapping[str, str]) -> None:
        """Refresh the records of these instances, and only log a report that cannot be read.

        `sop_classes` maps each SOP Instance UID to its SOP class.
        """
        for uid in (
            uid for uid, sop_class in sop_classes.items() if _is_structured_report(sop_class)
        ):
            try:
                await self._refresh([uid])
            except Unavailable:
                raise
            except Exception:
                log.exception("cannot read a dose report", sop_instance_uid=uid)

    async def read_again(self, blob_keys: Collection[str]) -> None:
        """Refresh the records of the files that `reindex` has just indexed again."""
        query = sa.select(versions.c.sop_instance_uid, versions.c.sop_class_uid)
        rows = await self._tables.read(
            lambda db: select_in_batches(db, query, versions.c.blob_key, blob_keys)
        )
        await self.read_if_possible({row.sop_instance_uid: row.sop_class_uid for row in rows})

    async def read_earlier_reports(self) -> None:
        """Read the reports that were indexed by a release that had no dose records."""
        while rows := await self._tables.read(_unread_reports):
            await self.read_if_possible({row.uid: row.sop_class_uid for row in rows})
            mark = {"name": _READ_UP_TO, "value": str(rows[-1].id - 1)}
            await self._tables.write(partial(upsert, tables=self._tables, table=marks, rows=[mark]))

    async def _refresh(self, uids: Collection[str]) -> None:
        """Refresh records from the index. An old or repeated event therefore does no harm."""
        if uids:
            rows = await self._tables.read(partial(_indexed_instances, uids))
            entries = await asyncio.to_thread(self._read_entries, rows)
            await self._tables.write(partial(self._write_if_unchanged, rows, entries))

    def _read_entries(self, rows: Iterable[_IndexedInstance]) -> dict[str, DoseEntry | None]:
        """Return the new record of each instance, or None where its record must be removed.

        An instance whose file cannot be read is left out, so its record stays as it is.
        """
        entries: dict[str, DoseEntry | None] = {}
        for row in rows:
            if row.series is None or not _is_structured_report(row.sop_class_uid):
                entries[row.uid] = None
                continue
            with suppress(UnreadableBlob):  # `dimsehub verify` reports the file
                header = read_header(self._blobs, row.blob_key, self._limits)
                entries[row.uid] = _report_entry(self._blobs, header, self._limits)
        return entries

    def _write_if_unchanged(
        self, rows: list[_IndexedInstance], entries: dict[str, DoseEntry | None], db: sa.Connection
    ) -> None:
        """Write the records. Skip an instance that has changed: its own event will follow."""
        self._tables.lock(db, entries)
        unchanged = [row.uid for row in {*rows} & {*_indexed_instances(entries, db)}]
        added = [entry for uid in unchanged if (entry := entries[uid])]
        write_doses(db, self._tables, added, [uid for uid in unchanged if not entries[uid]])


def _is_structured_report(sop_class_uid: str) -> bool:
    return sop_class_uid.startswith(_SR_CLASS_PREFIX)


def _indexed_instances(uids: Collection[str], db: sa.Connection) -> list[_IndexedInstance]:
    query = sa.select(*instances.c["uid", "sop_class_uid", "blob_key", "series"])
    return [
        _IndexedInstance._make(row) for row in select_in_batches(db, query, instances.c.uid, uids)
    ]


def _unread_reports(db: sa.Connection) -> list[_UnreadReport]:
    """Return the next page of old reports, working down from the row that the migration noted."""
    last = int(db.scalar(sa.select(marks.c.value).filter_by(name=_READ_UP_TO)) or 0)
    reports = sa.select(*instances.c["id", "uid", "sop_class_uid"]).where(
        instances.c.id <= last, instances.c.sop_class_uid.startswith(_SR_CLASS_PREFIX)
    )
    page = reports.order_by(instances.c.id.desc()).limit(_PAGE_SIZE)
    return [_UnreadReport._make(row) for row in db.execute(page)]


def _read_dose(blobs: BlobStore, copy: StoredVersion, limits: Limits) -> Dose:
    try:
        return read_report(read_attributes(blobs, copy, _CONTENT_TAGS, limits))
    except BlobDamaged:
        notes = ["The report's content cannot be read."]
        return Dose(kind="projection", totals={}, event_count=0, events=[], notes=notes)


def _mpps_entries(uid: str, mpps: Attributes, calling_ae: str, time: datetime) -> list[DoseEntry]:
    if not (dose := read_mpps(uid, mpps)):
        return []
    attributes = mpps | {
        "AccessionNumber": text(first_item(mpps, SCHEDULED_STEPS), "AccessionNumber")
    }
    attributes["StudyDescription"] = text(mpps, "PerformedProcedureStepDescription")
    device = text(mpps, "PerformedStationName") or calling_ae
    columns = _exam_columns(attributes, "PerformedProcedureStepStart", time, device)
    return [DoseEntry(SourceRecord(uid, study_uid_of(mpps), True, key_prefix(time), dose), columns)]


def _exam_columns(
    attributes: Attributes, keyword_prefix: str, arrived: datetime, device: str
) -> dict[str, str]:
    """Return the columns that describe an exam. Without a date, the day of arrival is used."""
    return {
        "patient_id": first_value(attributes, "PatientID"),
        "patient_name": text(attributes, "PatientName"),
        "accession_number": text(attributes, "AccessionNumber"),
        "description": text(attributes, "StudyDescription"),
        "date": date_column_value(attributes, f"{keyword_prefix}Date")
        or f"{arrived.astimezone():%Y%m%d}",
        "time": text(attributes, f"{keyword_prefix}Time")[:6],
        "device": device,
    }


def _summary(dose: Dose) -> dict[str, Any]:
    return dose.model_dump(include={"kind", "totals", "event_count", "notes"})


def _recompute_shares(db: sa.Connection, keys: set[str]) -> None:
    """Recompute the shares of all records that are connected, directly or not, by these keys."""
    uids: set[str] = set()
    while True:
        connected = {
            row.dose for row in select_in_batches(db, sa.select(dose_keys), dose_keys.c.key, keys)
        }
        new_uids = connected - uids
        if not new_uids:
            break
        uids |= new_uids
        keys = {
            row.key
            for row in select_in_batches(db, sa.select(dose_keys), dose_keys.c.dose, new_uids)
        }
    rows = {row.uid: row for row in select_in_batches(db, doses.select(), doses.c.uid, uids)}
    records = [
        SourceRecord(row.uid, row.study, row.is_step, row.arrival, Dose.model_validate(row.dose))
        for row in rows.values()
    ]
    for uid, share in compute_shares(records).items():
        if (values := share.model_dump()) != rows[uid].share:
            db.execute(doses.update().filter_by(uid=uid), {"share": values})
