"""Apply the RIS's ADT messages to stored studies. A doubtful study is held for review."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import sqlalchemy as sa

from dimsehub.archive.identity import PatientMatch, match_adt_message, name_and_birth_date_differ
from dimsehub.contracts.call import Calls
from dimsehub.contracts.calls.corrections import CorrectionOptions, PatientUpdate
from dimsehub.contracts.calls.reviews import HOLD, HeldStudy, HoldStudiesRequest, Person
from dimsehub.contracts.patient_identity import PatientIdentity, may_be_equal
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.events import PatientChanged
from dimsehub.platform.audit import acting
from dimsehub.platform.event_log.attachments import read_attachment
from dimsehub.platform.ports.blobs import BlobMissing, BlobStore
from dimsehub.platform.ports.tables import Tables, select_in_batches
from dimsehub.settings import SettingsSource
from dimsehub_storage.corrections import plans, selection
from dimsehub_storage.corrections.correction_service import CorrectionService
from dimsehub_storage.corrections.merge_chains import merged_into
from dimsehub_storage.corrections.plans import Changes, Plan
from dimsehub_storage.corrections.rules import STUDY
from dimsehub_storage.corrections.selection import NothingToCorrect, Selection
from dimsehub_storage.tables import instances, receipts, series

_ISSUER = "IssuerOfPatientID"
# An A08 arrives for every change of ward or insurer. Only these attributes justify new versions.
_DEMOGRAPHICS = ("PatientName", "PatientBirthDate", "PatientSex")


@dataclass(frozen=True)
class _Candidates:
    """The studies that have one of a message's Patient IDs. The keys are study row IDs."""

    selected: Selection
    patients: dict[int, PatientIdentity]
    matches: dict[int, PatientMatch]

    def select(
        self, match: PatientMatch, test: Callable[[PatientIdentity], bool] = bool
    ) -> Selection:
        """Return the studies that match in this way, and whose patient passes the test."""
        keys = [k for k, each in self.patients.items() if self.matches[k] is match and test(each)]
        return self.selected.only(keys)


class AdtHandler:
    """Turns each ADT message into at most two corrections: the patient's new data, then a merge."""

    def __init__(
        self,
        source: SettingsSource,
        tables: Tables,
        blobs: BlobStore,
        corrections: CorrectionService,
        worklist: Calls,
    ) -> None:
        self._source = source
        self._tables = tables
        self._blobs = blobs
        self._corrections = corrections
        self._worklist = worklist

    async def handle_events(self, events: list[PatientChanged]) -> None:
        for event in events:
            try:
                read = partial(read_attachment, self._blobs, event.attachment, PatientUpdate)
                update = await asyncio.to_thread(read)
            except BlobMissing:  # the event has already been handled
                continue
            await self._apply(update, event.id.hex[-10:])
            await asyncio.to_thread(self._blobs.delete, event.attachment)

    async def _apply(self, update: PatientUpdate, event_id: str) -> None:
        acting.set(update.by)
        await self._corrections.wait_for_earlier()
        candidates = await self._tables.read(partial(self._candidates, update))
        if not candidates.patients:
            return
        await self._hold_doubtful(update, candidates)
        trigger = update.trigger or ("A40" if update.merged else "A08")
        request = CorrectionOptions(
            reason=f"ADT {trigger}{', after a review' if update.confirmed else ''}",
            resend=self._source.current.hl7.resend_corrected,
        )
        planners = [self._plan_update, self._plan_merge] if update.merged else [self._plan_update]
        for number, planner in enumerate(planners):
            with suppress(NothingToCorrect):
                # The ID comes from the event, so a repeated event makes no second correction.
                correction_id = f"{event_id}{number:02x}"
                async for _ in self._corrections.correct(
                    partial(planner, update), request, correction_id
                ):
                    pass

    async def _hold_doubtful(self, update: PatientUpdate, candidates: _Candidates) -> None:
        # The patient includes the issuer from the order, so a study and its order share one review.
        held = [
            HeldStudy(study=text(study, STUDY), patient=Person.of(candidates.patients[key]))
            for key, study in candidates.select(PatientMatch.DOUBTFUL).studies.items()
        ]
        if held:
            async for _ in self._worklist.request(
                HOLD, HoldStudiesRequest(news=update, studies=held)
            ):
                pass

    def _plan_update(self, update: PatientUpdate, db: sa.Connection) -> Plan:
        patients_studies = self._candidates(update, db).select(
            PatientMatch.SAME, lambda each: not update.merges(each)
        )
        return plans.plan_study_changes("correct-patient", patients_studies, _demographics(update))

    def _plan_merge(self, update: PatientUpdate, db: sa.Connection) -> Plan:
        candidates = self._candidates(update, db)
        patient = update.patient

        def is_survivor(each: PatientIdentity) -> bool:
            return may_be_equal(patient.primary, each.primary) and not update.merges(each)

        survivors = candidates.select(PatientMatch.SAME, is_survivor).patients
        values: Changes = plans.patient_changes(survivors[0]) if survivors else {_ISSUER: None}
        values |= {"PatientID": patient.primary.id, **_demographics(update)}
        if patient.primary.issuer:
            values[_ISSUER] = patient.primary.issuer
        # Somebody may already have merged the survivor into another patient by hand.
        if not survivors and (final_survivor := merged_into(db, patient.primary, update.prior)):
            found = selection.by_identifier(db, final_survivor).patients
            if len(found) == 1 and not name_and_birth_date_differ(
                patient, PatientIdentity.of(found[0])
            ):
                values = plans.patient_changes(found[0])
        return plans.plan_study_changes(
            "merge-patients", candidates.select(PatientMatch.SAME, update.merges), values
        )

    def _candidates(self, update: PatientUpdate, db: sa.Connection) -> _Candidates:
        """Compare each study that has one of the message's IDs with the message's patient."""
        selected = selection.by_patient_ids(db, update.patient_ids)
        senders = self._issuers_of_senders(db, selected)
        patients = {
            key: PatientIdentity.of(study).with_issuer(
                _issuer_of_order(update, study) or senders.get(key, "")
            )
            for key, study in selected.studies.items()
        }
        if update.confirmed:  # a person has reviewed the message, and named the studies
            found = []
            for study in selected.studies.values():
                is_confirmed = (text(study, STUDY), text(study, "PatientID")) in update.confirmed
                found.append(PatientMatch.SAME if is_confirmed else PatientMatch.DIFFERENT)
        else:
            found = match_adt_message(
                update.patient, update.prior, update.prior_name, [*patients.values()]
            )
        return _Candidates(selected, patients, dict(zip(patients, found, strict=True)))

    def _issuers_of_senders(self, db: sa.Connection, selected: Selection) -> dict[int, str]:
        """Return the issuer of each study whose senders agree in their `issuer` setting."""
        settings = self._source.current
        if not any(peer.issuer for peer in settings.peers.values()):
            return {}
        with_receipts = series.join(instances).join(
            receipts, receipts.c.sop_instance_uid == instances.c.uid
        )
        senders = (
            sa.select(series.c.study, receipts.c.calling_ae).select_from(with_receipts).distinct()
        )
        issuers: dict[int, set[str]] = {}
        for study, calling_ae in select_in_batches(db, senders, series.c.study, selected.studies):
            if issuer := settings.caller(calling_ae).issuer:
                issuers.setdefault(study, set()).add(issuer)
        return {study: names.pop() for study, names in issuers.items() if len(names) == 1}


def _demographics(update: PatientUpdate) -> Changes:
    return {
        keyword: update.values[keyword] for keyword in _DEMOGRAPHICS if keyword in update.values
    }


def _issuer_of_order(update: PatientUpdate, study: Attributes) -> str:
    """Return the issuer of the study's order, found by study UID or else by accession number."""
    accession_number = text(study, "AccessionNumber")
    orders = [order for order in update.orders if order.patient_id == text(study, "PatientID")]
    issuers = {order.issuer for order in orders if order.study == text(study, STUDY)}
    if not issuers and accession_number:
        issuers = {order.issuer for order in orders if order.accession_number == accession_number}
    return issuers.pop() if len(issuers) == 1 else ""
