"""Find the study that an HL7 report belongs to, and store the report in it.

A report is filed only where its patient is that of the study. Anything doubtful is refused, and
stays in the message log for a person to replay.
"""

import asyncio
from collections.abc import Sequence
from contextlib import closing
from functools import partial

import sqlalchemy as sa

from dimsehub.archive.identity import PatientMatch, compare_patients
from dimsehub.archive.intake import ArrivalClock, Intake
from dimsehub.contracts.calls.storage import FindRequest
from dimsehub.contracts.calls.storage_client import all_matches
from dimsehub.contracts.patient_identity import PatientIdentity
from dimsehub.dicom import uids
from dimsehub.dicom.attributes import Attributes, encode_attributes, text
from dimsehub.dicom.part10 import FileMeta
from dimsehub.dicom.query.models import Level
from dimsehub.dicom.worklist import ACCESSION, FILLER, PLACER, STUDY
from dimsehub.events import InstanceReceived
from dimsehub.platform.audit.dimse import record_arrival
from dimsehub.platform.ports import Ports
from dimsehub.platform.ports.tables import Tables
from dimsehub.settings import SettingsSource
from dimsehub.util.wording import count
from dimsehub_worklist.hl7v2.reports import Report
from dimsehub_worklist.orders.drafts import ErrorCode, InvalidOrder
from dimsehub_worklist.orders.order import NUMBER_COLUMNS, SELECT_ORDERS, Order

CALLING_AE = "HL7"  # the calling AE title of a stored report, which a route can match

_NUMBER_KEYWORDS = (STUDY, ACCESSION, FILLER, PLACER)  # the most specific first
# The attributes that a report takes from its study or order.
_STUDY_KEYWORDS = (
    *("PatientID", "IssuerOfPatientID", "PatientName", "PatientBirthDate", "PatientSex"),
    *(STUDY, ACCESSION, "StudyDate", "StudyTime", "StudyID", "StudyDescription"),
    "ReferringPhysicianName",
)


class ReportFiler:
    """Stores HL7 reports as Structured Reports.

    A report enters the archive like any received instance, so routes and retention apply to it.
    """

    def __init__(self, source: SettingsSource, ports: Ports, tables: Tables) -> None:
        self._source = source
        self._tables = tables
        self._arrivals = ArrivalClock()
        self._blobs = ports.blobs()
        self._event_log = ports.log()
        self._storage = ports.calls("storage")

    async def file(self, reports: Sequence[Report]) -> tuple[str, str]:
        """Store the reports, and return the first study's UID and a description of the effect.

        If one report is refused, none is stored.
        """
        with_studies = [(each, await self._find_study(each)) for each in reports if each.sections]
        if not with_studies:
            return "", "OBR-25 says that there is no result, so no report was stored."
        events = [
            await asyncio.to_thread(self._store, report, study) for report, study in with_studies
        ]
        await self._event_log.append([event.to_record() for event in events])
        sentences = []
        for (report, _), event in zip(with_studies, events, strict=True):
            record_arrival("received", event)
            status = "final" if report.is_final else "preliminary"
            sentences.append(f"Stored a {status} report in study {event.correlation_id}.")
        if attachments := sum(report.attachments for report, _ in with_studies):
            sentences.append(f"Left out {count(attachments, 'attached document')}.")
        return events[0].correlation_id, " ".join(sentences)

    async def _find_study(self, report: Report) -> Attributes:
        """Return the attributes of the report's study, or of its order if no image is stored."""
        numbers = report.numbers.attributes
        orders = await self._tables.read(partial(_find_orders, numbers))
        patients_orders = [
            each for each in orders if _is_same_patient(report, PatientIdentity.of(each))
        ]
        if studies := await self._stored_studies(numbers, patients_orders):
            candidates = [
                each for each in studies if _is_same_patient(report, _study_identity(each, orders))
            ]
            ordered_uids = {text(each, STUDY) for each in patients_orders}
            candidates = [
                each for each in candidates if text(each, STUDY) in ordered_uids
            ] or candidates
        elif orders:
            candidates = list({text(each, STUDY): each for each in patients_orders}.values())
        else:
            problem = "No study or order has this number."
            raise report.numbers.problem(
                _best_number_keyword(numbers), problem, ErrorCode.UNKNOWN_ORDER
            )
        study = _require_one_study(report, candidates)
        return {keyword: text(study, keyword) for keyword in _STUDY_KEYWORDS}

    async def _stored_studies(
        self, numbers: Attributes, orders: list[Attributes]
    ) -> list[Attributes]:
        """Return the stored studies that have the report's numbers or those of its orders.

        A modality may have used a study UID of its own, so accession numbers are searched too.
        """
        if uid := text(numbers, STUDY):
            if found := await self._find(STUDY, uid):
                return found
            if not any(text(each, STUDY) == uid for each in orders):
                return []
        keys = dict.fromkeys(
            (keyword, text(source, keyword))
            for source in (numbers, *orders)
            for keyword in (ACCESSION, STUDY)
        )
        # Search by every key: another patient's study with the same accession number must not hide
        # the order's study.
        studies = []
        for keyword, value in keys:
            if value:
                studies += await self._find(keyword, value)
        return list({repr(study): study for study in studies}.values())

    async def _find(self, keyword: str, value: str) -> list[Attributes]:
        if "*" in value or "?" in value:  # C-FIND would treat these as wildcards
            return []
        keys: Attributes = dict.fromkeys(_STUDY_KEYWORDS, "")
        query = FindRequest(level=Level.STUDY, keys=keys | {keyword: value})
        matches = await all_matches(self._storage, query)
        return [each for each in matches if text(each, keyword) == value]

    def _store(self, report: Report, study: Attributes) -> InstanceReceived:
        # highdicom takes a second to load, and most hubs receive no reports.
        from dimsehub_worklist.hl7v2.structured_report import structured_report

        document = structured_report(report, study)
        meta = FileMeta(
            text(document, "SOPClassUID"),
            text(document, "SOPInstanceUID"),
            uids.EXPLICIT,
            CALLING_AE,
            self._source.current.dicom.ae_title,
        )
        limits = self._source.current.limits.for_services()
        with closing(Intake(self._blobs, meta, self._arrivals.now(), limits=limits)) as intake:
            return intake.finish(encode_attributes(document, uids.EXPLICIT))


def _find_orders(numbers: Attributes, db: sa.Connection) -> list[Attributes]:
    """Return the orders that the best number finds, without those that contradict the report."""
    for keyword in _NUMBER_KEYWORDS:
        if value := text(numbers, keyword):
            rows = db.execute(SELECT_ORDERS.where(NUMBER_COLUMNS[keyword] == value))
            found = [Order.of(row).attributes for row in rows]
            if found := [each for each in found if not _contradicts(numbers, each)]:
                return found
    return []


def _study_identity(study: Attributes, orders: list[Attributes]) -> PatientIdentity:
    """Return a study's patient, with the issuer from its order, because modalities drop it."""
    identity = PatientIdentity.of(study)
    for order in sorted(orders, key=lambda each: text(each, STUDY) != text(study, STUDY)):
        if text(order, "PatientID") == identity.primary.id:
            identity = identity.with_issuer(text(order, "IssuerOfPatientID"))
    return identity


def _is_same_patient(report: Report, identity: PatientIdentity) -> bool:
    return compare_patients(report.patient, identity) is PatientMatch.SAME


def _require_one_study(report: Report, candidates: list[Attributes]) -> Attributes:
    numbers = report.numbers
    if not candidates:
        raise InvalidOrder(
            "PID-3: The report's patient is not the patient of its study or order. "
            "Correct whichever is wrong, and send or replay the report again.",
            ErrorCode.DUPLICATE_KEY,
            "PID-3",
        )
    if len(candidates) > 1:
        problem = "Several studies have this number. Send the Study Instance UID in ZDS-1."
        raise numbers.problem(
            _best_number_keyword(numbers.attributes), problem, ErrorCode.DUPLICATE_KEY
        )
    if _contradicts(numbers.attributes, candidates[0], (ACCESSION,)):
        problem = "The report's study has another accession number."
        raise numbers.problem(ACCESSION, problem, ErrorCode.DUPLICATE_KEY)
    return candidates[0]


def _contradicts(
    numbers: Attributes, other: Attributes, keywords: Sequence[str] = (STUDY, ACCESSION)
) -> bool:
    """Return whether both sides have a value for one of the keywords, and the values differ."""
    pairs = ((text(numbers, keyword), text(other, keyword)) for keyword in keywords)
    return any(ours and theirs and ours != theirs for ours, theirs in pairs)


def _best_number_keyword(numbers: Attributes) -> str:
    return next(keyword for keyword in _NUMBER_KEYWORDS if numbers.get(keyword))
