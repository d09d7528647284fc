"""List dose records, and summarise them by exam, device or protocol."""

import asyncio
from collections import defaultdict
from collections.abc import AsyncGenerator, Iterable, Iterator, Sequence
from fnmatch import fnmatchcase
from statistics import median
from typing import Any, NamedTuple

import sqlalchemy as sa

from dimsehub.archive.blob_names import arrival_time
from dimsehub.archive.index_columns import between_dates
from dimsehub.contracts.call import FileChunk, Handlers
from dimsehub.contracts.calls import dose as calls
from dimsehub.contracts.calls.dose import (
    DoseAmounts,
    DoseFilter,
    DoseGrouping,
    DoseRow,
    DoseSummary,
    DoseSummaryRequest,
)
from dimsehub.platform.audit.access import DOWNLOAD, AccessRecorder
from dimsehub.platform.ports.tables import Tables
from dimsehub.settings import SettingsSource
from dimsehub.settings.dose import (
    GLANDULAR_QUANTITIES,
    MAIN_QUANTITIES,
    SHOWN_QUANTITIES,
    DoseAlert,
    Quantity,
)
from dimsehub.util.spreadsheets import as_csv
from dimsehub_storage.dose.extraction import combine_amounts
from dimsehub_storage.dose.shares import Share, Subtotal
from dimsehub_storage.dose.units import round_amount
from dimsehub_storage.tables import doses

_EXAM_COLUMNS = ("study", "date", "patient_id", "patient_name", "accession_number", "description")
_HEADINGS: dict[DoseGrouping, tuple[str, ...]] = {
    "exam": (*_EXAM_COLUMNS, "device", "protocol"),
    "device": ("device",),
    "protocol": ("device", "protocol"),
}

_PartKey = tuple[str, str | None]  # a device and a protocol, or None for all its protocols


class _StoredDose(NamedTuple):
    """A row of `doses`, without the large column `dose`."""

    uid: str
    is_step: bool
    study: str
    patient_id: str
    patient_name: str
    accession_number: str
    description: str
    date: str
    time: str
    arrival: str
    device: str
    about: dict[str, Any]
    share: dict[str, Any]


class DoseApi:
    """Handles the calls that list, summarise and export dose records."""

    def __init__(self, source: SettingsSource, tables: Tables) -> None:
        self._source = source
        self._tables = tables
        self._access = AccessRecorder()

    def handlers(self) -> Handlers:
        return (
            calls.DOSES.handled_by(self._records)
            | calls.SUMMARY.handled_by(self._summary)
            | calls.SPREADSHEET.handled_by(self._spreadsheet)
        )

    async def _records(self, request: calls.DoseRecordFilter) -> AsyncGenerator[calls.DoseRecord]:
        query = _select_records(request).limit(request.limit).offset(request.offset)
        if not request.with_steps:
            query = query.where(~doses.c.is_step)
        if request.only_not_understood:
            query = query.where(doses.c.about["notes"][0].as_string().is_not(None))
        for row in await self._read(query):
            yield calls.DoseRecord(
                **{name: getattr(row, name) for name in (*_EXAM_COLUMNS, "time", "device")},
                **row.about,
                sop_instance_uid=row.uid,
                source="step" if row.is_step else "report",
                arrived=arrival_time(f"{row.arrival}-"),
                counted=row.share["totals"],
            )

    async def _summary(self, request: DoseSummaryRequest) -> AsyncGenerator[DoseSummary]:
        alerts = self._source.current.dose.alerts
        records = await self._read(_select_records(request))
        general = (alert for alert in alerts if alert.device == "*" and alert.protocol is None)
        highest_first = sorted(general, key=lambda alert: -alert.above)  # so that the lowest wins
        yield DoseSummary(
            rows=await asyncio.to_thread(_summary_rows, records, request.by, alerts),
            levels={alert.quantity: alert.above for alert in highest_first},
        )

    async def _spreadsheet(self, request: DoseSummaryRequest) -> AsyncGenerator[FileChunk]:
        async for summary in self._summary(request):
            data = as_csv(_spreadsheet_rows(summary.rows, request.by))
            self._access.record(
                "export", calls.SPREADSHEET.path, summary.audit_subjects(), peer=DOWNLOAD
            )
            name = f"dose-by-{request.by}.csv"
            yield FileChunk(data=data, length=len(data), kind="text/csv; charset=utf-8", name=name)

    async def _read(self, query: sa.Select[*tuple[Any, ...]]) -> list[_StoredDose]:
        return await self._tables.read(lambda db: list(map(_StoredDose._make, db.execute(query))))


def _select_records(request: DoseFilter) -> sa.Select[*tuple[Any, ...]]:
    exact = request.model_dump(include={"study", "patient_id", "device"}, exclude_none=True)
    query = sa.select(*(doses.c[name] for name in _StoredDose._fields))
    query = query.filter_by(**{name: value.replace("\0", "") for name, value in exact.items()})
    query = query.where(between_dates(doses.c.date, request.since, request.until))
    return query.order_by(doses.c.date.desc(), doses.c.time.desc(), doses.c.uid)


def _summary_rows(
    records: Sequence[_StoredDose], by: DoseGrouping, alerts: list[DoseAlert]
) -> list[DoseRow]:
    exams = defaultdict(list)
    for record in records:
        share = Share.model_validate(record.share)
        if share.totals or share.events:
            exams[record.study or record.uid, record.patient_id].append((record, share))
    groups: dict[tuple[str, ...], list[DoseRow]] = defaultdict(list)
    for exam in exams.values():
        for row in _exam_rows(exam, by, alerts):
            groups[tuple(getattr(row, name) for name in _HEADINGS[by])].append(row)
    if by == "exam":
        return [row for rows in groups.values() for row in rows]
    return [_group_row(by, key, rows) for key, rows in sorted(groups.items())]


def _exam_rows(
    exam: list[tuple[_StoredDose, Share]], by: DoseGrouping, alerts: list[DoseAlert]
) -> Iterator[DoseRow]:
    """Yield one row for the exam, or one for each of its devices or protocols."""
    parts: dict[_PartKey, list[Subtotal]] = defaultdict(list)
    for record, share in exam:
        parts[record.device, None].append(share)
        for protocol, part in share.protocols.items():
            parts[record.device, protocol].append(part)
    shares: list[Subtotal] = [share for _, share in exam]
    exam_totals = _totals(shares)
    exceeded = {
        key: _exceeded_alerts(alerts, key, subtotals, exam_totals)
        for key, subtotals in parts.items()
    }
    first_record, _ = exam[0]

    def make_row(
        device: str, protocol: str, subtotals: list[Subtotal], keys: list[_PartKey]
    ) -> DoseRow:
        levels = list(dict.fromkeys(level for key in keys for level in exceeded[key]))
        totals = _totals(subtotals)
        return DoseRow(
            **{name: getattr(first_record, name) for name in _EXAM_COLUMNS},
            totals=totals,
            medians=totals,
            highest=totals,
            device=device,
            protocol=protocol,
            exams=1,
            events=sum(part.events for part in subtotals),
            alerts=levels,
            alerted=bool(levels),
        )

    if by == "exam":
        devices = ", ".join(device for device, protocol in parts if protocol is None)
        protocols = ", ".join(dict.fromkeys(protocol for _, protocol in parts if protocol))
        yield make_row(devices, protocols, shares, list(parts))
    for (device, protocol_name), subtotals in parts.items():
        if by == "device" and protocol_name is None:
            yield make_row(device, "", subtotals, [key for key in parts if key[0] == device])
        elif by == "protocol" and protocol_name is not None:
            yield make_row(device, protocol_name, subtotals, [(device, protocol_name)])


def _exceeded_alerts(
    alerts: list[DoseAlert], key: _PartKey, subtotals: list[Subtotal], exam_totals: DoseAmounts
) -> list[str]:
    """Return the text of each alert level that one part of an exam exceeds."""
    device, protocol = key
    exceeded = []
    for alert in alerts:
        if _applies(alert, device, protocol):
            # A level for all devices and protocols is compared with the whole exam.
            is_general = alert.device == "*" and protocol is None
            totals = exam_totals if is_general else _totals(subtotals)
            if totals.get(alert.quantity, 0) > alert.above:
                exceeded.append(_alert_text(alert))
    return exceeded


def _group_row(by: DoseGrouping, key: tuple[str, ...], exams: list[DoseRow]) -> DoseRow:
    totals = combine_amounts(exam.totals for exam in exams)
    values = {
        quantity: [exam.totals[quantity] for exam in exams if quantity in exam.totals]
        for quantity in totals
    }
    return DoseRow(
        **dict(zip(_HEADINGS[by], key, strict=True)),
        exams=len(exams),
        events=sum(exam.events for exam in exams),
        totals=totals,
        medians={quantity: round_amount(median(each)) for quantity, each in values.items()},
        highest={quantity: max(each) for quantity, each in values.items()},
        alerts=list(dict.fromkeys(level for exam in exams for level in exam.alerts)),
        alerted=sum(exam.alerted for exam in exams),
    )


def _totals(parts: list[Subtotal]) -> DoseAmounts:
    return combine_amounts(part.totals for part in parts)


def _applies(alert: DoseAlert, device: str, protocol: str | None) -> bool:
    """Return whether an alert's patterns match. A `protocol` of None means all protocols."""
    pairs = (device, alert.device), (protocol or "", alert.protocol or "")
    return (protocol is None) == (alert.protocol is None) and all(
        fnmatchcase(value.casefold(), pattern.casefold().replace("[", "[[]"))
        for value, pattern in pairs
    )


def _alert_text(alert: DoseAlert) -> str:
    name, unit = SHOWN_QUANTITIES.get(alert.quantity, (alert.quantity, ""))
    return f"{name} above {alert.above:g} {unit}".strip()


def _spreadsheet_rows(rows: list[DoseRow], by: DoseGrouping) -> Iterator[list[object]]:
    """Yield the heading row, and then the cells of each row."""
    counts = ("events",) if by == "exam" else ("exams", "alerted", "events")
    plain = (*_HEADINGS[by], *counts)
    # The prefix of each figure's heading, and its field in `DoseRow`.
    figures = {"": "totals"}
    if by != "exam":
        figures |= {"median_": "medians", "highest_": "highest"}

    def headings(quantities: Iterable[Quantity]) -> list[str]:
        return [prefix + quantity for quantity in quantities for prefix in figures]

    def amounts(row: DoseRow, quantities: Iterable[Quantity]) -> list[float | None]:
        fields = figures.values()
        return [getattr(row, field).get(quantity) for quantity in quantities for field in fields]

    # The glandular doses come last, so that the columns before them keep their positions.
    yield [*plain, *headings(MAIN_QUANTITIES), "alerts", *headings(GLANDULAR_QUANTITIES)]
    for row in rows:
        yield [
            *(getattr(row, name) for name in plain),
            *amounts(row, MAIN_QUANTITIES),
            "; ".join(row.alerts),
            *amounts(row, GLANDULAR_QUANTITIES),
        ]
