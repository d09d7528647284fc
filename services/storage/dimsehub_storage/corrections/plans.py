"""Plan each kind of correction: which values it sets, and in which instances."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from datetime import date

import sqlalchemy as sa

from dimsehub.archive.identity import PatientMatch, compare_patients
from dimsehub.contracts.calls import corrections as calls
from dimsehub.contracts.calls.corrections import AffectedStudy, CorrectionKind
from dimsehub.contracts.patient_identity import PatientIdentifier, PatientIdentity
from dimsehub.dicom import worklist
from dimsehub.dicom.attributes import Attributes, Value, text, vr_of_keyword
from dimsehub.dicom.query.models import Level
from dimsehub.dicom.uids import new_uid
from dimsehub.errors import UsageError
from dimsehub.settings.dicom_values import check_value
from dimsehub_storage.corrections import selection
from dimsehub_storage.corrections.dependent_values import with_dependent_values
from dimsehub_storage.corrections.merge_chains import merged_into
from dimsehub_storage.corrections.rules import SERIES, STUDY
from dimsehub_storage.corrections.selection import NothingToCorrect, Selection
from dimsehub_storage.index.query_keys import STORED_KEYS

Changes = dict[str, Value | None]  # a value of None removes the attribute

# This includes attributes that the index lacks, so that nothing of one person stays in another
# person's images.
_PATIENT_KEYWORDS = STORED_KEYS[Level.PATIENT] | {
    *("PatientBirthName", "PatientMotherBirthName", "PatientAddress", "PatientTelephoneNumbers"),
    *("PatientAge", "MedicalRecordLocator", "ResponsiblePerson", "CountryOfResidence"),
}
_STUDY_KEYWORDS = STORED_KEYS[Level.STUDY] - {
    "TimezoneOffsetFromUTC",
    "PatientSize",
    "PatientWeight",
}
_ORDER_KEYWORDS = (
    *(worklist.ACCESSION, "IssuerOfAccessionNumberSequence", "ReferringPhysicianName"),
    *("ReferencedStudySequence", "AdmissionID", "RequestingPhysician"),
    worklist.PROCEDURE_DESCRIPTION,
)
_REQUEST_KEYWORDS = (worklist.PROCEDURE_ID, worklist.STEP_ID, worklist.STEP_DESCRIPTION)
# These must be present, so they are emptied instead of removed.
_TYPE_2 = {"PatientName", "PatientID", "PatientBirthDate", "PatientSex", "StudyDate", "StudyTime"}
_TYPE_2 |= {"ReferringPhysicianName", "StudyID", worklist.ACCESSION}
SETTABLE_PATIENT_KEYWORDS = frozenset(
    keyword for keyword in _PATIENT_KEYWORDS if vr_of_keyword(keyword) != "SQ"
)


@dataclass(frozen=True)
class Plan:
    """A correction that has been worked out, but not stored yet."""

    kind: CorrectionKind
    selected: Selection
    # of its targets; instances that later join a target study or series are corrected too
    level: Level
    changes: Changes
    series_values: Attributes = field(default_factory=dict)  # the series' current values

    @property
    def targets(self) -> list[tuple[str, str]]:
        """Each target's UID with its Patient ID."""
        found: dict[tuple[str, str], None] = {}
        for row in self.selected.rows:
            study = self.selected.studies[row.study]
            uids = {Level.STUDY: text(study, STUDY), Level.SERIES: row.series, Level.IMAGE: row.uid}
            found[uids[self.level], text(study, "PatientID")] = None
        return list(found)

    @property
    def affected(self) -> list[AffectedStudy]:
        return [
            self._effect_on(self.selected.studies[k], count)
            for k, count in self.selected.counts.items()
        ]

    def _effect_on(self, study: Attributes, instances: int) -> AffectedStudy:
        current = study | {SERIES: self.selected.rows[0].series} | self.series_values
        changes = with_dependent_values(self.changes, study)
        before = {
            k: current.get(k, "") for k, value in changes.items() if _differs(current, {k: value})
        }
        age = changes.get("PatientAge")
        return AffectedStudy(
            study=text(study, STUDY),
            patient_id=text(study, "PatientID"),
            patient_name=text(study, "PatientName"),
            instances=instances,
            before=before,
            after={"PatientAge": age} if age and "PatientAge" in before else {},
        )


def correct_patient(request: calls.CorrectPatientRequest, db: sa.Connection) -> Plan:
    values = validated_changes(request.values, SETTABLE_PATIENT_KEYWORDS)
    selected = selection.requested_patient(db, request)
    new_id = values.get("PatientID", request.patient_id)
    if (
        new_id != request.patient_id
        and selection.by_patient_id(db, str(new_id), request.issuer).rows
    ):
        raise UsageError("Another patient has that ID. If they are the same person, merge them.")
    return plan_study_changes("correct-patient", selected, values)


def plan_study_changes(kind: CorrectionKind, selected: Selection, values: Changes) -> Plan:
    """Return a plan for those of the selected studies that the values would change."""
    keys = [key for key, study in selected.studies.items() if _differs(study, values)]
    if not (selected := selected.only(keys)).rows:
        raise NothingToCorrect("The studies already have these values.")
    return Plan(kind, selected, Level.STUDY, values)


def merge_patients(request: calls.MergePatientsRequest, db: sa.Connection) -> Plan:
    selected = selection.requested_patient(db, request)
    others = selection.by_patient_id(db, request.into, request.into_issuer)
    if not others.rows:  # the survivor may itself have been merged into another patient
        own_ids = [PatientIdentity.of(each).primary for each in selected.patients]
        final_survivor = merged_into(
            db, PatientIdentifier(request.into, request.into_issuer or ""), own_ids
        )
        others = selection.by_identifier(db, final_survivor) if final_survivor else others
    survivor = _single_patient(
        others.only(others.studies.keys() - selected.studies), "--into-issuer"
    )
    return plan_study_changes("merge-patients", selected, patient_changes(survivor))


def move_study(
    request: calls.MoveStudyRequest, order: Attributes | None, db: sa.Connection
) -> Plan:
    selected = selection.by_uid(db, Level.STUDY, [request.study], request.patient_id)
    if sum(map(bool, (request.to_patient, request.to_order, request.values))) != 1:
        raise UsageError("Give exactly one of --to-patient, --to-order, or a new patient's values.")
    if order:
        changes = patient_changes(order) | _copied(order, _ORDER_KEYWORDS)
        requested = {keyword: order[keyword] for keyword in _REQUEST_KEYWORDS if order.get(keyword)}
        changes["RequestAttributesSequence"] = [requested] if requested else None
    elif request.to_patient:
        found = selection.by_patient_id(db, request.to_patient, request.to_issuer)
        changes = patient_changes(
            _single_patient(found.only(found.studies.keys() - selected.studies), "--to-issuer")
        )
    elif request.values.keys() >= {"PatientID", "PatientName"}:
        changes = patient_changes({}) | validated_changes(request.values, SETTABLE_PATIENT_KEYWORDS)
        require_own_patient_id(db, selected, {k: value or "" for k, value in changes.items()})
    else:
        raise UsageError("A new patient needs a PatientID and a PatientName.")
    return plan_study_changes("move-study", selected, changes)


def move_series(request: calls.MoveSeriesRequest, db: sa.Connection) -> Plan:
    selected = selection.by_uid(db, Level.SERIES, [request.series], request.patient_id)
    changes = (
        _changes_to_join_study(db, selected, request.to_study)
        if request.to_study
        else {STUDY: new_uid()}
    )
    return Plan("move-series", selected, Level.SERIES, {**changes})


def split_series(request: calls.SplitSeriesRequest, db: sa.Connection) -> Plan:
    selected = selection.by_uid(db, Level.IMAGE, request.instances, request.patient_id)
    if len({row.series for row in selected.rows}) > 1:
        raise UsageError("The instances are in several series. Split one series at a time.")
    changes = _changes_to_join_study(db, selected, request.to_study) if request.to_study else {}
    return Plan("split-series", selected, Level.IMAGE, changes | {SERIES: new_uid()})


def reject(request: calls.RejectRequest, db: sa.Connection) -> Plan:
    """Return a plan that targets each instance, so that no later arrival is hidden unseen."""
    uids_by_level = {
        Level.STUDY: [request.study or ""],
        Level.SERIES: [request.series or ""],
        Level.IMAGE: request.instances,
    }
    named = {level: uids for level, uids in uids_by_level.items() if any(uids)}
    if len(named) != 1:
        raise UsageError("Name either a study, a series or instances.")
    ((level, uids),) = named.items()
    return Plan("reject", selection.by_uid(db, level, uids, request.patient_id), Level.IMAGE, {})


def require_own_patient_id(db: sa.Connection, selected: Selection, patient: Attributes) -> None:
    """Raise `UsageError` if a Patient ID that somebody typed may belong to another person."""
    new = PatientIdentity.of(patient)
    others = selection.by_patient_id(db, text(patient, "PatientID"))
    others = others.only(others.studies.keys() - selected.studies)
    if any(
        compare_patients(new, PatientIdentity.of(each)) is PatientMatch.DOUBTFUL
        for each in others.patients
    ):
        raise UsageError(
            "A patient with another name and birth date has that Patient ID. Check the ID, or move "
            "the study to that patient."
        )


def patient_changes(person: Attributes) -> Changes:
    """Return the changes that replace all patient attributes with this person's."""
    return _copied(person, sorted(_PATIENT_KEYWORDS - {"PatientAge"}))


def _changes_to_join_study(db: sa.Connection, selected: Selection, uid: str) -> Changes:
    found = selection.by_uid(db, Level.STUDY, [uid], None)
    if found.studies.keys() & selected.studies:
        raise NothingToCorrect("The instances are already in that study.")
    (study,) = found.studies.values()
    return patient_and_study_changes(study)


def patient_and_study_changes(study: Attributes) -> Changes:
    """Return the changes that replace all patient and study attributes with this study's."""
    return patient_changes(study) | _copied(study, sorted(_STUDY_KEYWORDS))


def _copied(source: Attributes, keywords: Iterable[str]) -> Changes:
    """Return changes that set the source's values, and clear those that the source lacks."""
    return {k: source.get(k) or ("" if k in _TYPE_2 else None) for k in keywords}


def _single_patient(found: Selection, option: str) -> Attributes:
    if not found.rows:
        raise UsageError("The hub has no other patient with that ID. Give the values instead.")
    if len(found.patients) > 1:
        remedy = f"Choose one with {option}, or merge them first."
        raise selection.several_patients_error(found, remedy)
    return found.patients[0]


def _differs(study: Attributes, values: Changes) -> bool:
    """Return whether the values may change the study. One that is not indexed always may."""
    indexed = STORED_KEYS[Level.PATIENT] | STORED_KEYS[Level.STUDY]
    known = {keyword: value for keyword, value in values.items() if keyword in indexed or value}
    return any((study.get(keyword) or "") != (value or "") for keyword, value in known.items())


def validated_changes(values: dict[str, str], settable: Collection[str]) -> Changes:
    for keyword, value in values.items():
        if keyword not in settable:
            allowed = ", ".join(sorted(settable))
            raise UsageError(f"{keyword} cannot be set here. Use one of {allowed}.")
        try:
            check_value(keyword, value)
            if value and vr_of_keyword(keyword) == "DA":
                date.fromisoformat(value)
        except ValueError:
            form = {"DA": " Use the format YYYYMMDD.", "TM": " Use the format HHMMSS."}
            hint = form.get(vr_of_keyword(keyword), "")
            raise UsageError(f"{value!r} is not a valid {keyword}.{hint}") from None
        is_single = not keyword.startswith("Other") and keyword != "PatientComments"
        if not value.replace("\u3000", " ").isprintable() or ("\\" in value and is_single):
            raise UsageError(f"{keyword} cannot contain a backslash or a control character.")
    if values.get("PatientSex", "") not in ("M", "F", "O", ""):
        raise UsageError("PatientSex must be M, F, O or empty.")
    if values.get("PatientID") == "":
        raise UsageError("PatientID must not be empty.")
    return {keyword: value.strip() for keyword, value in values.items()}
