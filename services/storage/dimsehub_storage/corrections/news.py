"""Corrections that the RIS asks for by ADT messages."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import sqlalchemy as sa

from dimsehub.audit import acting
from dimsehub.calls.corrections import PatientNews, Wish
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.events import PatientChanged
from dimsehub.events.attachments import read_attachment
from dimsehub.ports.blobs import BlobMissing, BlobStore
from dimsehub.settings import SettingsSource
from dimsehub_storage.corrections import choosing, planning
from dimsehub_storage.corrections.choosing import Choice, NothingToCorrect
from dimsehub_storage.corrections.desk import Desk
from dimsehub_storage.corrections.planning import Changes, Plan

_ISSUER = "IssuerOfPatientID"
# An A08 comes for every change of ward or insurer. Only these are worth new versions.
_WORTH_IT = ("PatientID", "PatientName", "PatientBirthDate", "PatientSex")


class Newsdesk:
    def __init__(self, source: SettingsSource, blobs: BlobStore, desk: Desk) -> None:
        self._settings, self._blobs, self._desk = source.current.hl7, blobs, desk

    async def take(self, events: list[PatientChanged]) -> None:
        for event in events:
            try:
                read = partial(read_attachment, self._blobs, event.attachment, PatientNews)
                news = await asyncio.to_thread(read)
            except BlobMissing:  # it has been handled before
                continue
            acting.set(news.by)
            merges = [partial(_merge, news, *each) for each in news.merged]
            for number, plan_it in enumerate([partial(_update, news), *merges]):
                await self._make(plan_it, f"{event.id.hex[-10:]}{number:02x}", bool(merges))
            await asyncio.to_thread(self._blobs.delete, event.attachment)

    async def _make(
        self, plan_it: Callable[[sa.Connection], Plan], own_id: str, is_merge: bool
    ) -> None:
        wish = Wish(
            reason="ADT A40" if is_merge else "ADT A08", resend=self._settings.resend_corrected
        )
        with suppress(NothingToCorrect):
            async for _ in self._desk.make(plan_it, wish, own_id):
                pass


def _update(news: PatientNews, db: sa.Connection) -> Plan:
    values: Changes = {k: value for k, value in news.values.items() if k in _WORTH_IT}
    return planning.with_values(
        "correct-patient",
        _meant(news, news.values["PatientID"], news.values.get(_ISSUER, ""), db),
        values,
    )


def _merge(news: PatientNews, patient_id: str, issuer: str, db: sa.Connection) -> Plan:
    own_issuer = news.values.get(_ISSUER, "")
    survivors = _meant(news, news.values["PatientID"], own_issuer, db).people
    values: Changes = (
        planning.identity_of(survivors[0]) if survivors else {_ISSUER: own_issuer or None}
    )
    values |= {k: value for k, value in news.values.items() if k in _WORTH_IT}
    return planning.with_values("merge-patients", _meant(news, patient_id, issuer, db), values)


def _meant(news: PatientNews, patient_id: str, issuer: str, db: sa.Connection) -> Choice:
    """Devices often drop the issuer. Of several people with the ID, a stranger is left alone."""
    found = choosing.with_id(db, patient_id)
    found = found.where(_ISSUER, issuer, "") if issuer else found
    if len(found.people) < 2:
        return found
    return found.only([key for key, study in found.studies.items() if _could_be(news, study)])


def _could_be(news: PatientNews, study: Attributes) -> bool:
    born = text(study, "PatientBirthDate")
    is_namesake = (
        text(study, "PatientName").casefold() == news.values.get("PatientName", "").casefold()
    )
    return is_namesake or born in ("", news.values.get("PatientBirthDate"))
