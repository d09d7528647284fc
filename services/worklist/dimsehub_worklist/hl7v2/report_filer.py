"""Find the study that an HL7 report belongs to, and store the report in it.

A report is filed only where its patient is that of the study. Anything doubtful is refused, and
stays in the message log for a person to replay.
"""

import asyncio
from collections.abc import Sequence
from contextlib import closing
from functools import partial

import sqlalchemy as sa

from dimsehub.archive.identity import Match, PatientIdentity, compare
from dimsehub.archive.intake import Arrivals, Intake
from dimsehub.contracts.calls.storage import Query
from dimsehub.contracts.calls.storage_client import all_matches
from dimsehub.dicom import uids
from dimsehub.dicom.attributes import Attributes, encode_attributes, text
from dimsehub.dicom.part10 import FileMeta
from dimsehub.dicom.query.models import Level
from dimsehub.dicom.wording import count
from dimsehub.dicom.worklist import ACCESSION, FILLER, PLACER, STUDY
from dimsehub.events import InstanceReceived
from dimsehub.platform.audit.dimse import record_arrival
from dimsehub.platform.ports import Ports
from dimsehub.platform.ports.tables import Tables
from dimsehub.settings import SettingsSource
from dimsehub_worklist.hl7v2.reports import Report
from dimsehub_worklist.orders.drafts import ErrorCode, InvalidOrder
from dimsehub_worklist.orders.order import NUMBER_COLUMNS, SELECT_ORDERS, Order

CALLING_AE = "HL7"  # by which routes can tell a report

_NUMBERS = (STUDY, ACCESSION, FILLER, PLACER)  # the most telling first
_COPIED = (
    *("PatientID", "IssuerOfPatientID", "PatientName", "PatientBirthDate", "PatientSex"),
    *(STUDY, ACCESSION, "StudyDate", "StudyTime", "StudyID", "StudyDescription"),
    "ReferringPhysicianName",
)


class ReportFiler:
    """A report enters the archive as any received instance does, so routes and custody apply."""

    def __init__(self, source: SettingsSource, ports: Ports, tables: Tables) -> None:
        self._source, self._tables, self._arrivals = source, tables, Arrivals()
        self._blobs, self._log, self._storage = ports.blobs(), ports.log(), ports.calls("storage")

    async def file(self, reports: Sequence[Report]) -> tuple[str, str]:
        """Return the first study's UID, and the effect. If one is refused, none is stored."""
        placed = [(each, await self._study_of(each)) for each in reports if each.sections]
        if not placed:
            return "", "OBR-25 says that there is no result, so no report was stored."
        events = [await asyncio.to_thread(self._store, *each) for each in placed]
        await self._log.append([event.to_record() for event in events])
        sentences = []
        for (report, _), event in zip(placed, events, strict=True):
            record_arrival("received", event)
            status = "final" if report.is_final else "preliminary"
            sentences.append(f"Stored a {status} report in study {event.correlation_id}.")
        if attachments := sum(report.attachments for report, _ in placed):
            sentences.append(f"Left out {count(attachments, 'attached document')}.")
        return events[0].correlation_id, " ".join(sentences)

    async def _study_of(self, report: Report) -> Attributes:
        """A stored study, or else an order whose images are not here."""
        numbers = report.numbers.attributes
        orders = await self._tables.read(partial(_orders_named, numbers))
        own = [each for each in orders if _fits(report, PatientIdentity.of(each))]
        if studies := await self._studies_named(numbers, own):
            fitting = [each for each in studies if _fits(report, _identity(each, orders))]
            ordered = {text(each, STUDY) for each in own}
            fitting = [each for each in fitting if text(each, STUDY) in ordered] or fitting
        elif orders:
            fitting = list({text(each, STUDY): each for each in own}.values())
        else:
            problem = "no study or order has this number."
            raise report.numbers.problem(_best_number(numbers), problem, ErrorCode.UNKNOWN_ORDER)
        study = _the_one(report, fitting)
        return {keyword: text(study, keyword) for keyword in _COPIED}

    async def _studies_named(
        self, numbers: Attributes, orders: list[Attributes]
    ) -> list[Attributes]:
        """By the report's own numbers, and else by its order's. A device may use its own UID."""
        if uid := text(numbers, STUDY):
            if found := await self._find(STUDY, uid):
                return found
            if not any(text(each, STUDY) == uid for each in orders):
                return []
        keys = [(k, text(each, k)) for each in (numbers, *orders) for k in (ACCESSION, STUDY)]
        # Another patient's study with this accession number must not hide that of the order.
        found = [s for key in dict.fromkeys(keys) if key[1] for s in await self._find(*key)]
        return list({repr(each): each for each in found}.values())

    async def _find(self, keyword: str, value: str) -> list[Attributes]:
        if "*" in value or "?" in value:  # C-FIND would take these for wildcards
            return []
        keys: Attributes = dict.fromkeys(_COPIED, "")
        query = Query(level=Level.STUDY, keys=keys | {keyword: value})
        matches = await all_matches(self._storage, query)
        return [each for each in matches if text(each, keyword) == value]

    def _store(self, report: Report, study: Attributes) -> InstanceReceived:
        # highdicom takes a second to load, and most hubs receive no reports.
        from dimsehub_worklist.hl7v2.structured_report import structured_report

        document = structured_report(report, study)
        own = text(document, "SOPClassUID"), text(document, "SOPInstanceUID")
        meta = FileMeta(*own, uids.EXPLICIT, CALLING_AE, self._source.current.dicom.ae_title)
        with closing(Intake(self._blobs, meta, self._arrivals.now())) as intake:
            return intake.finish(encode_attributes(document, uids.EXPLICIT))


def _orders_named(numbers: Attributes, db: sa.Connection) -> list[Attributes]:
    """By the first number that finds any. One that contradicts the report is not its order."""
    for keyword in _NUMBERS:
        if value := text(numbers, keyword):
            rows = db.execute(SELECT_ORDERS.where(NUMBER_COLUMNS[keyword] == value))
            found = [Order.of(row).attributes for row in rows]
            if found := [each for each in found if not _contradicts(numbers, each)]:
                return found
    return []


def _identity(study: Attributes, orders: list[Attributes]) -> PatientIdentity:
    """Devices drop the issuer, so the study's order supplies it."""
    identity = PatientIdentity.of(study)
    for order in sorted(orders, key=lambda each: text(each, STUDY) != text(study, STUDY)):
        if text(order, "PatientID") == identity.primary.id:
            identity = identity.with_issuer(text(order, "IssuerOfPatientID"))
    return identity


def _fits(report: Report, identity: PatientIdentity) -> bool:
    return compare(report.patient, identity) is Match.SAME


def _the_one(report: Report, fitting: list[Attributes]) -> Attributes:
    numbers = report.numbers
    if not fitting:
        raise InvalidOrder(
            "PID-3: the report's patient is not that of its study or order. "
            "Correct whichever is wrong, and send or replay the report again.",
            ErrorCode.DUPLICATE_KEY,
            "PID-3",
        )
    if len(fitting) > 1:
        problem = "several studies have this number. Send the Study Instance UID in ZDS-1."
        raise numbers.problem(_best_number(numbers.attributes), problem, ErrorCode.DUPLICATE_KEY)
    if _contradicts(numbers.attributes, fitting[0], (ACCESSION,)):
        problem = "the report's study has another accession number."
        raise numbers.problem(ACCESSION, problem, ErrorCode.DUPLICATE_KEY)
    return fitting[0]


def _contradicts(
    numbers: Attributes, other: Attributes, keywords: Sequence[str] = (STUDY, ACCESSION)
) -> bool:
    pairs = ((text(numbers, keyword), text(other, keyword)) for keyword in keywords)
    return any(ours and theirs and ours != theirs for ours, theirs in pairs)


def _best_number(numbers: Attributes) -> str:
    return next(keyword for keyword in _NUMBERS if numbers.get(keyword))
