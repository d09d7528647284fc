"""What each kind of correction would change, and in which instances."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date

import sqlalchemy as sa

from dimsehub.calls import corrections as calls
from dimsehub.calls.corrections import Affected, CorrectionKind
from dimsehub.dicom import worklist
from dimsehub.dicom.attributes import Attributes, Value, text, vr_of_keyword
from dimsehub.dicom.query.models import Level
from dimsehub.dicom.uids import new_uid
from dimsehub.errors import UsageError
from dimsehub.settings.peers import check_value
from dimsehub_storage.corrections import choosing
from dimsehub_storage.corrections.choosing import Choice, NothingToCorrect
from dimsehub_storage.corrections.rules import SERIES, STUDY
from dimsehub_storage.keys import STORED

Changes = dict[str, Value | None]

# With those that the index lacks, so that nothing of one person stays in another's images.
_PERSONAL = STORED[Level.PATIENT] | {
    *("PatientBirthName", "PatientMotherBirthName", "PatientAddress", "PatientTelephoneNumbers"),
    *("PatientAge", "MedicalRecordLocator", "ResponsiblePerson", "CountryOfResidence"),
}
_OF_THE_STUDY = STORED[Level.STUDY] - {"TimezoneOffsetFromUTC", "PatientSize", "PatientWeight"}
_OF_THE_ORDER = (
    *(worklist.ACCESSION, "IssuerOfAccessionNumberSequence", "ReferringPhysicianName"),
    *("ReferencedStudySequence", "AdmissionID", "RequestingPhysician"),
    worklist.PROCEDURE_DESCRIPTION,
)
_REQUEST = (worklist.PROCEDURE_ID, worklist.STEP_ID, worklist.STEP_DESCRIPTION)
_TYPE_2 = {"PatientName", "PatientID", "PatientBirthDate", "PatientSex", "StudyDate", "StudyTime"}
_TYPE_2 |= {"ReferringPhysicianName", "StudyID", worklist.ACCESSION}
SETTABLE = frozenset(keyword for keyword in _PERSONAL if vr_of_keyword(keyword) != "SQ")


@dataclass(frozen=True)
class Plan:
    kind: CorrectionKind
    choice: Choice
    level: Level  # of its targets; later arrivals in a study or series are corrected too
    changes: Changes

    @property
    def targets(self) -> list[tuple[str, str]]:
        found: dict[tuple[str, str], None] = {}
        for row in self.choice.rows:
            study = self.choice.studies[row.study]
            uids = {Level.STUDY: text(study, STUDY), Level.SERIES: row.series, Level.IMAGE: row.uid}
            found[uids[self.level], text(study, "PatientID")] = None
        return list(found)

    @property
    def affected(self) -> list[Affected]:
        own = self.choice.rows[0].series
        return [
            Affected(
                study=text(study, STUDY),
                patient_id=text(study, "PatientID"),
                patient_name=text(study, "PatientName"),
                instances=count,
                before={
                    keyword: study.get(keyword, own if keyword == SERIES else "")
                    for keyword, value in self.changes.items()
                    if _differs(study, {keyword: value})
                },
            )
            for key, count in self.choice.counts.items()
            for study in [self.choice.studies[key]]
        ]


def correct_patient(wish: calls.CorrectPatient, db: sa.Connection) -> Plan:
    values, choice = _checked(wish.values), choosing.patient(db, wish)
    new_id = values.get("PatientID", wish.patient_id)
    if new_id != wish.patient_id and choosing.with_id(db, str(new_id), wish.issuer).rows:
        raise UsageError("Another patient has that ID. If they are one person, merge them.")
    return with_values("correct-patient", choice, values)


def with_values(kind: CorrectionKind, choice: Choice, values: Changes) -> Plan:
    """Only the studies that it would change."""
    keys = [key for key, study in choice.studies.items() if _differs(study, values)]
    if not (choice := choice.only(keys)).rows:
        raise NothingToCorrect("It has those values already.")
    born: Changes = {k: value for k, value in values.items() if k == "PatientBirthDate"}
    is_reborn = any(_differs(study, born) for study in choice.studies.values())
    stale: Changes = {"PatientAge": None} if is_reborn else {}
    return Plan(kind, choice, Level.STUDY, stale | values)


def merge_patients(wish: calls.MergePatients, db: sa.Connection) -> Plan:
    choice = choosing.patient(db, wish)
    others = choosing.with_id(db, wish.into, wish.into_issuer)
    survivor = _one(others.only(others.studies.keys() - choice.studies), "--into-issuer")
    return with_values("merge-patients", choice, identity_of(survivor))


def move_study(wish: calls.MoveStudy, order: Attributes | None, db: sa.Connection) -> Plan:
    choice = choosing.by_uid(db, Level.STUDY, [wish.study], wish.patient_id)
    if sum(map(bool, (wish.to_patient, wish.to_order, wish.values))) != 1:
        raise UsageError("Name one of: --to-patient, --to-order, or a new patient's values.")
    if order:
        changes = identity_of(order) | _copied(order, _OF_THE_ORDER)
        request = {keyword: order[keyword] for keyword in _REQUEST if order.get(keyword)}
        changes["RequestAttributesSequence"] = [request]
    elif wish.to_patient:
        found = choosing.with_id(db, wish.to_patient, wish.to_issuer)
        changes = identity_of(
            _one(found.only(found.studies.keys() - choice.studies), "--to-issuer")
        )
    elif wish.values.keys() >= {"PatientID", "PatientName"}:
        changes = identity_of({}) | _checked(wish.values)
    else:
        raise UsageError("A new patient needs a PatientID and a PatientName.")
    return with_values("move-study", choice, changes)


def move_series(wish: calls.MoveSeries, db: sa.Connection) -> Plan:
    choice = choosing.by_uid(db, Level.SERIES, [wish.series], wish.patient_id)
    changes = _of_study(db, choice, wish.to_study) if wish.to_study else {STUDY: new_uid()}
    return Plan("move-series", choice, Level.SERIES, {**changes})


def split_series(wish: calls.SplitSeries, db: sa.Connection) -> Plan:
    choice = choosing.by_uid(db, Level.IMAGE, wish.instances, wish.patient_id)
    if len({row.series for row in choice.rows}) > 1:
        raise UsageError("Those are of several series. Split each by itself.")
    changes = _of_study(db, choice, wish.to_study) if wish.to_study else {}
    return Plan("split-series", choice, Level.IMAGE, changes | {SERIES: new_uid()})


def reject(wish: calls.Reject, db: sa.Connection) -> Plan:
    """Each instance by itself, so that none that comes later is hidden unseen."""
    named = {Level.STUDY: [wish.study or ""], Level.SERIES: [wish.series or ""]}
    named = {
        level: uids for level, uids in (named | {Level.IMAGE: wish.instances}).items() if any(uids)
    }
    if len(named) != 1:
        raise UsageError("Name one of: a study, a series, or instances.")
    ((level, uids),) = named.items()
    return Plan("reject", choosing.by_uid(db, level, uids, wish.patient_id), Level.IMAGE, {})


def identity_of(person: Attributes) -> Changes:
    return _copied(person, sorted(_PERSONAL - {"PatientAge"}))


def _of_study(db: sa.Connection, choice: Choice, uid: str) -> Changes:
    found = choosing.by_uid(db, Level.STUDY, [uid], None)
    if found.studies.keys() & choice.studies:
        raise NothingToCorrect("It is in that study already.")
    (study,) = found.studies.values()
    return identity_of(study) | _copied(study, sorted(_OF_THE_STUDY))


def _copied(source: Attributes, keywords: Iterable[str]) -> Changes:
    return {k: source.get(k) or ("" if k in _TYPE_2 else None) for k in keywords}


def _one(found: Choice, option: str) -> Attributes:
    if not found.rows:
        raise UsageError("The hub has no other patient with that ID. Give the values instead.")
    if len(found.people) > 1:
        raise choosing.shared(found, f"Pick one with {option}, or make them one first.")
    return found.people[0]


def _differs(study: Attributes, values: Changes) -> bool:
    """A value that the index does not hold may differ."""
    indexed = STORED[Level.PATIENT] | STORED[Level.STUDY]
    known = {keyword: value for keyword, value in values.items() if keyword in indexed or value}
    return any((study.get(keyword) or "") != (value or "") for keyword, value in known.items())


def _checked(values: dict[str, str]) -> Changes:
    for keyword, value in values.items():
        if keyword not in SETTABLE:
            raise UsageError(f"{keyword} is none of {', '.join(sorted(SETTABLE))}.")
        try:
            check_value(keyword, value)
            if value and vr_of_keyword(keyword) == "DA":
                date.fromisoformat(value)
        except ValueError:
            raise UsageError(f"{value!r} is no valid {keyword}. A date is as 19700131.") from None
        is_single = not keyword.startswith("Other") and keyword != "PatientComments"
        if not value.replace("\u3000", " ").isprintable() or ("\\" in value and is_single):
            raise UsageError(f"{keyword} cannot hold a backslash or a control character.")
    if values.get("PatientSex", "") not in ("M", "F", "O", "") or not values.get("PatientID", "-"):
        raise UsageError("PatientSex is M, F, O or empty, and PatientID is never empty.")
    return {keyword: value.strip() for keyword, value in values.items()}
