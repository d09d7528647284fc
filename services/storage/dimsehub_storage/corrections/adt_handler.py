"""Corrections that the RIS asks for by ADT messages. A doubtful study is held for review."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import sqlalchemy as sa

from dimsehub.archive.identity import Match, is_unlike, matches_for_news
from dimsehub.contracts.call import Calls
from dimsehub.contracts.calls.corrections import CorrectionRequest, PatientNews
from dimsehub.contracts.calls.reviews import HOLD, HeldStudy, HoldStudies, Person
from dimsehub.contracts.patient_identity import PatientIdentity, may_be_equal
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.events import PatientChanged
from dimsehub.platform.audit import acting
from dimsehub.platform.event_log.attachments import read_attachment
from dimsehub.platform.ports.blobs import BlobMissing, BlobStore
from dimsehub.platform.ports.tables import Tables, among
from dimsehub.settings import SettingsSource
from dimsehub_storage.corrections import plans, selection
from dimsehub_storage.corrections.correction_service import CorrectionService
from dimsehub_storage.corrections.merge_chains import merged_into
from dimsehub_storage.corrections.plans import Changes, Plan
from dimsehub_storage.corrections.rules import STUDY
from dimsehub_storage.corrections.selection import NothingToCorrect, Selection
from dimsehub_storage.tables import instances, receipts, series

_ISSUER = "IssuerOfPatientID"
# An A08 comes for every change of ward or insurer. Only these are worth new versions.
_DEMOGRAPHICS = ("PatientName", "PatientBirthDate", "PatientSex")


@dataclass(frozen=True)
class _Candidates:
    """The studies that have one of a message's IDs. The dictionaries' keys are their rows."""

    selected: Selection
    patients: dict[int, PatientIdentity]
    matches: dict[int, Match]

    def having(self, match: Match, test: Callable[[PatientIdentity], bool] = bool) -> Selection:
        keys = [k for k, each in self.patients.items() if self.matches[k] is match and test(each)]
        return self.selected.only(keys)


class AdtHandler:
    """Each message is at most two corrections: the patient's new data, and then a merge."""

    def __init__(
        self,
        source: SettingsSource,
        tables: Tables,
        blobs: BlobStore,
        corrections: CorrectionService,
        worklist: Calls,
    ) -> None:
        self._source, self._tables, self._blobs = source, tables, blobs
        self._corrections, self._worklist = corrections, worklist

    async def take(self, events: list[PatientChanged]) -> None:
        for event in events:
            try:
                read = partial(read_attachment, self._blobs, event.attachment, PatientNews)
                news = await asyncio.to_thread(read)
            except BlobMissing:  # it has been handled before
                continue
            await self._apply(news, event.id.hex[-10:])
            await asyncio.to_thread(self._blobs.delete, event.attachment)

    async def _apply(self, news: PatientNews, event_id: str) -> None:
        acting.set(news.by)
        await self._corrections.wait_for_earlier()
        candidates = await self._tables.read(partial(self._candidates, news))
        if not candidates.patients:
            return
        await self._hold_doubtful(news, candidates)
        trigger = news.trigger or ("A40" if news.merged else "A08")
        request = CorrectionRequest(
            reason=f"ADT {trigger}{', after a review' if news.confirmed else ''}",
            resend=self._source.current.hl7.resend_corrected,
        )
        for number, planner in enumerate([self._update, self._merge][: 1 + bool(news.merged)]):
            with suppress(NothingToCorrect):
                own_id = f"{event_id}{number:02x}"
                async for _ in self._corrections.make(partial(planner, news), request, own_id):
                    pass

    async def _hold_doubtful(self, news: PatientNews, candidates: _Candidates) -> None:
        # The order's patient is the same one, so that a study and its order share a review.
        held = [
            HeldStudy(study=text(study, STUDY), patient=Person.of(candidates.patients[key]))
            for key, study in candidates.having(Match.DOUBTFUL).studies.items()
        ]
        if held:
            async for _ in self._worklist.ask(HOLD, HoldStudies(news=news, studies=held)):
                pass

    def _update(self, news: PatientNews, db: sa.Connection) -> Plan:
        meant = self._candidates(news, db).having(Match.SAME, lambda each: not news.merges(each))
        return plans.plan_study_changes("correct-patient", meant, _demographics(news))

    def _merge(self, news: PatientNews, db: sa.Connection) -> Plan:
        candidates, patient = self._candidates(news, db), news.patient

        def is_survivor(each: PatientIdentity) -> bool:
            return may_be_equal(patient.primary, each.primary) and not news.merges(each)

        survivors = candidates.having(Match.SAME, is_survivor).patients
        values: Changes = plans.patient_changes(survivors[0]) if survivors else {_ISSUER: None}
        values |= {"PatientID": patient.primary.id, **_demographics(news)}
        if patient.primary.issuer:
            values[_ISSUER] = patient.primary.issuer
        # The survivor may itself have been merged away here, by hand.
        if not survivors and (later := merged_into(db, patient.primary, news.prior)):
            found = selection.by_identifier(db, later).patients
            if len(found) == 1 and not is_unlike(patient, PatientIdentity.of(found[0])):
                values = plans.patient_changes(found[0])
        return plans.plan_study_changes(
            "merge-patients", candidates.having(Match.SAME, news.merges), values
        )

    def _candidates(self, news: PatientNews, db: sa.Connection) -> _Candidates:
        selected = selection.by_patient_ids(db, news.patient_ids)
        senders = self._issuers_of_senders(db, selected)
        patients = {
            key: PatientIdentity.of(study).with_issuer(
                _issuer_of_order(news, study) or senders.get(key, "")
            )
            for key, study in selected.studies.items()
        }
        if news.confirmed:
            named = {
                key: (text(s, STUDY), text(s, "PatientID")) for key, s in selected.studies.items()
            }
            found = [
                Match.SAME if named[k] in news.confirmed else Match.DIFFERENT for k in patients
            ]
        else:
            found = matches_for_news(
                news.patient, news.prior, news.prior_name, [*patients.values()]
            )
        return _Candidates(selected, patients, dict(zip(patients, found, strict=True)))

    def _issuers_of_senders(self, db: sa.Connection, selected: Selection) -> dict[int, str]:
        """For each study whose senders agree on one `issuer` setting."""
        settings = self._source.current
        if not any(peer.issuer for peer in settings.peers.values()):
            return {}
        stores = series.join(instances).join(
            receipts, receipts.c.sop_instance_uid == instances.c.uid
        )
        senders = sa.select(series.c.study, receipts.c.calling_ae).select_from(stores).distinct()
        issuers: dict[int, set[str]] = {}
        for study, calling_ae in among(db, senders, series.c.study, selected.studies):
            if issuer := settings.caller(calling_ae).issuer:
                issuers.setdefault(study, set()).add(issuer)
        return {study: own.pop() for study, own in issuers.items() if len(own) == 1}


def _demographics(news: PatientNews) -> Changes:
    return {keyword: news.values[keyword] for keyword in _DEMOGRAPHICS if keyword in news.values}


def _issuer_of_order(news: PatientNews, study: Attributes) -> str:
    accession_number = text(study, "AccessionNumber")
    own = [each for each in news.orders if each.patient_id == text(study, "PatientID")]
    issuers = {each.issuer for each in own if each.study == text(study, STUDY)}
    issuers = issuers or {
        each.issuer for each in own if each.accession_number == accession_number != ""
    }
    return issuers.pop() if len(issuers) == 1 else ""
