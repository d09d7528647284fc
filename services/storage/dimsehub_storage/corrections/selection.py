"""Find the studies, series and instances that a correction request names."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import sqlalchemy as sa

from dimsehub.archive.identity import normalised_name
from dimsehub.archive.index_columns import first_value
from dimsehub.contracts.calls.corrections import PatientCorrectionRequest
from dimsehub.contracts.patient_identity import PatientIdentifier
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.query.models import Level
from dimsehub.errors import NotFound, UsageError
from dimsehub.platform.ports.tables import select_in_batches
from dimsehub.util.wording import listed
from dimsehub_storage.query.sql_filters import UID_COLUMNS
from dimsehub_storage.tables import instances, joined_to_level, patients, series, studies

_SELECT_INSTANCES = sa.select(
    instances.c.uid,
    series.c.uid.label("series"),
    studies.c.id.label("study"),
    studies.c.patient,
).select_from(joined_to_level(Level.IMAGE))


class SelectedInstance(NamedTuple):
    """A row of `_SELECT_INSTANCES`."""

    uid: str
    series: str  # the Series Instance UID
    study: int  # the study's row ID
    patient: int  # the patient's row ID


class NothingToCorrect(UsageError):
    """The request matches no instance, or would change no value."""


@dataclass
class Selection:
    """Selected instances, with the attributes of their studies by row ID."""

    rows: list[SelectedInstance]
    studies: dict[int, Attributes] = field(default_factory=dict)

    @classmethod
    def of(cls, db: sa.Connection, rows: Iterable[Sequence[Any]]) -> "Selection":
        """Return the selection of these rows of `_SELECT_INSTANCES`."""
        selected = [SelectedInstance._make(row) for row in rows]
        query = sa.select(*studies.c["id", "attributes"])
        found = select_in_batches(
            db, query, studies.c.id, (instance.study for instance in selected)
        )
        return cls(selected, {row.id: row.attributes for row in found})

    def only(self, study_rows: Collection[int]) -> "Selection":
        kept = {key: study for key, study in self.studies.items() if key in study_rows}
        return Selection([row for row in self.rows if row.study in kept], kept)

    def where(self, keyword: str, *values: str) -> "Selection":
        """Return the part whose studies have one of these values for the attribute."""
        return self.only({k for k, study in self.studies.items() if text(study, keyword) in values})

    @property
    def patients(self) -> list[Attributes]:
        """Each patient's attributes, as that patient's latest study has them."""
        by_study = sorted(self.rows, key=lambda row: row.study)
        return [*{row.patient: self.studies[row.study] for row in by_study}.values()]

    @property
    def counts(self) -> Counter[int]:
        """The number of selected instances in each study."""
        return Counter(row.study for row in self.rows)


def by_patient_id(db: sa.Connection, patient_id: str, issuer: str | None = None) -> Selection:
    has_id = patients.c.patient_id == first_value({"PatientID": patient_id}, "PatientID")
    found = Selection.of(db, db.execute(_SELECT_INSTANCES.where(has_id)))
    found = found.where("PatientID", patient_id)
    return found if issuer is None else found.where("IssuerOfPatientID", issuer)


def by_patient_ids(db: sa.Connection, patient_ids: Collection[str]) -> Selection:
    search_values = [first_value({"PatientID": each}, "PatientID") for each in patient_ids]
    rows = select_in_batches(db, _SELECT_INSTANCES, patients.c.patient_id, search_values)
    return Selection.of(db, rows).where("PatientID", *patient_ids)


def by_identifier(db: sa.Connection, identifier: PatientIdentifier) -> Selection:
    return by_patient_id(db, identifier.id, identifier.issuer or None)


def requested_patient(db: sa.Connection, request: PatientCorrectionRequest) -> Selection:
    """Return the instances of the patient whom a request names. Refuse an ambiguous request."""
    found = by_patient_id(db, request.patient_id, request.issuer)
    if request.named is not None:
        wanted = normalised_name(request.named)
        names = (text(study, "PatientName") for study in found.studies.values())
        found = found.where(
            "PatientName", *(name for name in names if normalised_name(name) == wanted)
        )
    if not found.rows:
        raise NothingToCorrect("The hub has no such patient. `dimsehub find` lists what it has.")
    if len(found.patients) > 1 and not request.everyone:
        raise several_patients_error(
            found, "Choose one with --named or --issuer, or all with --everyone."
        )
    return found


def by_uid(
    db: sa.Connection, level: Level, uids: Collection[str], patient_id: str | None
) -> Selection:
    """Return the instances under these UIDs, which must all belong to one patient."""
    rows = select_in_batches(db, _SELECT_INSTANCES, UID_COLUMNS[level.unique_key], uids)
    found = Selection.of(db, rows)
    found = found if patient_id is None else found.where("PatientID", patient_id)
    absent = {*uids} - {row.uid for row in found.rows} if level is Level.IMAGE else set()
    if absent or not found.rows:
        what = f"{level.name.lower()} {min(absent or uids)}"
        raise NotFound(f"The hub has no {what}. `dimsehub find` lists what it has.")
    if len({text(study, "PatientID") for study in found.studies.values()}) > 1:
        raise several_patients_error(found, "Name the patient with --patient-id.")
    return found


def several_patients_error(found: Selection, remedy: str) -> UsageError:
    keywords = "PatientName", "PatientBirthDate", "PatientID", "IssuerOfPatientID"
    lines = [listed(*(text(each, k) for k in keywords)) for each in found.patients]
    summary = f"The request matches {len(lines)} patients. {remedy}"
    return UsageError("\n  ".join([summary, *lines[:10]]))
