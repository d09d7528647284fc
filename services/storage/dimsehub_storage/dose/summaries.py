"""Dose by record, exam, device and protocol."""

import asyncio
from collections import defaultdict
from collections.abc import AsyncGenerator, Iterator
from fnmatch import fnmatchcase
from statistics import median
from typing import Any

import sqlalchemy as sa

from dimsehub.archive.blob_names import time_of
from dimsehub.contracts.call import Chunk, Handlers
from dimsehub.contracts.calls import dose as calls
from dimsehub.contracts.calls.dose import (
    Amounts,
    DoseFilter,
    DoseRow,
    DoseSummary,
    Grouping,
    Summarise,
)
from dimsehub.dicom.query.narrowing import on_days
from dimsehub.platform.audit.access import DOWNLOAD, AccessRecorder
from dimsehub.platform.ports.tables import Tables
from dimsehub.settings import SettingsSource
from dimsehub.settings.dose import GLANDULAR_QUANTITIES, MAIN_QUANTITIES, SHOWN_QUANTITIES, Alert
from dimsehub.util.spreadsheets import as_csv
from dimsehub_storage.dose.extraction import combine_amounts
from dimsehub_storage.dose.shares import Share, Subtotal
from dimsehub_storage.dose.units import round_amount
from dimsehub_storage.tables import doses

_OF_AN_EXAM = ("study", "date", "patient_id", "patient_name", "accession_number", "description")
_HEADINGS: dict[Grouping, tuple[str, ...]] = {
    "exam": (*_OF_AN_EXAM, "device", "protocol"),
    "device": ("device",),
    "protocol": ("device", "protocol"),
}


class DoseApi:
    def __init__(self, source: SettingsSource, tables: Tables) -> None:
        self._source, self._tables, self._access = source, tables, AccessRecorder()

    def handlers(self) -> Handlers:
        return (
            calls.DOSES.handled_by(self._records)
            | calls.SUMMARY.handled_by(self._summary)
            | calls.SPREADSHEET.handled_by(self._spreadsheet)
        )

    async def _records(self, wanted: calls.RecordFilter) -> AsyncGenerator[calls.DoseRecord]:
        query = _selection(wanted).limit(wanted.limit)
        query = query if wanted.with_steps else query.where(~doses.c.is_step)
        if wanted.only_not_understood:
            query = query.where(doses.c.about["notes"][0].as_string().is_not(None))
        for row in await self._tables.read(lambda db: db.execute(query).all()):
            yield calls.DoseRecord(
                **{name: getattr(row, name) for name in (*_OF_AN_EXAM, "time", "device")},
                **row.about,
                sop_instance_uid=row.uid,
                source="step" if row.is_step else "report",
                arrived=time_of(f"{row.arrival}-"),
                counted=row.share["totals"],
            )

    async def _summary(self, wanted: Summarise) -> AsyncGenerator[DoseSummary]:
        alerts = self._source.current.dose.alerts
        found = await self._tables.read(lambda db: db.execute(_selection(wanted)).all())
        general = (each for each in alerts if (each.device, each.protocol) == ("*", None))
        yield DoseSummary(
            rows=await asyncio.to_thread(_rows, found, wanted.by, alerts),
            levels={a.quantity: a.above for a in sorted(general, key=lambda a: -a.above)},
        )

    async def _spreadsheet(self, wanted: Summarise) -> AsyncGenerator[Chunk]:
        async for summary in self._summary(wanted):
            data = as_csv(_cells(summary.rows, wanted.by))
            self._access.record(
                "export", calls.SPREADSHEET.path, summary.audit_subjects(), peer=DOWNLOAD
            )
            name = f"dose-by-{wanted.by}.csv"
            yield Chunk(data=data, length=len(data), kind="text/csv; charset=utf-8", name=name)


def _selection(wanted: DoseFilter) -> sa.Select[*tuple[Any, ...]]:
    exact = wanted.model_dump(include={"study", "patient_id", "device"}, exclude_none=True)
    query = sa.select(*(each for each in doses.c if each.name != "dose"))
    query = query.filter_by(**{name: value.replace("\0", "") for name, value in exact.items()})
    query = query.where(on_days(doses.c.date, wanted.since, wanted.until))
    return query.order_by(doses.c.date.desc(), doses.c.time.desc(), doses.c.uid)


def _rows(found: Any, by: Grouping, alerts: list[Alert]) -> list[DoseRow]:
    exams = defaultdict(list)
    for row in found:
        if (share := Share.model_validate(row.share)).totals or share.events:
            exams[row.study or row.uid, row.patient_id].append((row, share))
    groups: dict[tuple[str, ...], list[DoseRow]] = defaultdict(list)
    for records in exams.values():
        for row in _of_an_exam(records, by, alerts):
            groups[tuple(getattr(row, name) for name in _HEADINGS[by])].append(row)
    if by == "exam":
        return [row for rows in groups.values() for row in rows]
    return [_of_a_group(by, key, rows) for key, rows in sorted(groups.items())]


def _of_an_exam(
    records: list[tuple[Any, Share]], by: Grouping, alerts: list[Alert]
) -> Iterator[DoseRow]:
    """One row for the exam, or one for each of its devices or protocols."""
    parts: dict[tuple[str, str | None], list[Subtotal]] = defaultdict(list)  # None: all protocols
    for row, share in records:
        parts[row.device, None].append(share)
        for protocol, part in share.protocols.items():
            parts[row.device, protocol].append(part)
    devices = [device for device, protocol in parts if protocol is None]
    # A level for all devices is held against the whole exam.
    whole = combine_amounts(share.totals for _, share in records)
    passed = {
        key: [
            _worded(alert)
            for alert in alerts
            if _applies(alert, *key)
            for totals in [whole if alert.device == "*" and key[1] is None else _totals(some)]
            if totals.get(alert.quantity, 0) > alert.above
        ]
        for key, some in parts.items()
    }

    def row_of(device: str, protocol: str, some: list[Subtotal], keys: list[Any]) -> DoseRow:
        levels = list(dict.fromkeys(level for key in keys for level in passed[key]))
        return DoseRow(
            **{name: getattr(records[0][0], name) for name in _OF_AN_EXAM},
            totals=(totals := _totals(some)),
            medians=totals,
            highest=totals,
            device=device,
            protocol=protocol,
            exams=1,
            events=sum(part.events for part in some),
            alerts=levels,
            alerted=bool(levels),
        )

    if by == "exam":
        protocols = ", ".join(dict.fromkeys(protocol for _, protocol in parts if protocol))
        yield row_of(", ".join(devices), protocols, [share for _, share in records], [*parts])
    for (device, named), some in parts.items():
        if by == "device" and named is None:
            yield row_of(device, "", some, [key for key in parts if key[0] == device])
        elif by == "protocol" and named is not None:
            yield row_of(device, named, some, [(device, named)])


def _of_a_group(by: Grouping, key: tuple[str, ...], exams: list[DoseRow]) -> DoseRow:
    totals = combine_amounts(exam.totals for exam in exams)
    values = {q: [exam.totals[q] for exam in exams if q in exam.totals] for q in totals}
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


def _totals(parts: list[Subtotal]) -> Amounts:
    return combine_amounts(part.totals for part in parts)


def _applies(alert: Alert, device: str, protocol: str | None) -> bool:
    pairs = (device, alert.device), (protocol or "", alert.protocol or "")
    return (protocol is None) == (alert.protocol is None) and all(
        fnmatchcase(value.casefold(), pattern.casefold().replace("[", "[[]"))
        for value, pattern in pairs
    )


def _worded(alert: Alert) -> str:
    name, unit = SHOWN_QUANTITIES.get(alert.quantity, (alert.quantity, ""))
    return f"{name} above {alert.above:g} {unit}".strip()


def _cells(rows: list[DoseRow], by: Grouping) -> Iterator[list[object]]:
    plain = (*_HEADINGS[by], *(() if by == "exam" else ("exams", "alerted")), "events")
    figures = {"": "totals"} | (
        {} if by == "exam" else {"median_": "medians", "highest_": "highest"}
    )
    # The glandular doses come last, so that the columns before them keep their places.
    main, last = (
        [(k, q) for q in some for k in figures] for some in (MAIN_QUANTITIES, GLANDULAR_QUANTITIES)
    )
    yield [*plain, *(kind + q for kind, q in main), "alerts", *(kind + q for kind, q in last)]
    for row in rows:
        before, after = (
            [getattr(row, figures[k]).get(q) for k, q in some] for some in (main, last)
        )
        yield [*(getattr(row, name) for name in plain), *before, "; ".join(row.alerts), *after]
