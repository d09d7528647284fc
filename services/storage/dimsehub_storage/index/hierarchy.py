"""File instances under their series, study and patient.

A patient is an ID with its issuer, a name and a birth date, so people who only share an ID stay
apart. A study is its UID with the patient ID: a corrected name moves it whole, while another
person's images under the same UID never join it.
"""

import hashlib
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import sqlalchemy as sa

from dimsehub.archive.identity import patient_of
from dimsehub.dicom.attributes import CHARACTER_SET, Attributes, text
from dimsehub.dicom.query.models import Level
from dimsehub.platform.ports.tables import Tables
from dimsehub_storage.index.current_version import CurrentVersion
from dimsehub_storage.index.query_keys import STORED_KEYS
from dimsehub_storage.query import sql_filters
from dimsehub_storage.tables import (
    instances,
    joined_to_level,
    patient_words,
    patients,
    series,
    studies,
)

# The rows that a rebuild has written so far. Each other row starts again from nothing.
RebuiltRows = set[tuple[str, int]]

_STUDY_KEYWORDS = STORED_KEYS[Level.PATIENT] | STORED_KEYS[Level.STUDY]


class Hierarchy:
    """For one transaction. Locks go from studies to patients, so no two replicas deadlock."""

    def __init__(self, db: sa.Connection, tables: Tables, rebuilt: RebuiltRows | None) -> None:
        self._db, self._tables, self._rebuilt = db, tables, rebuilt
        self.written: RebuiltRows = set()
        self._maybe_empty: dict[sa.Table, set[int]] = {
            series: set(),
            studies: set(),
            patients: set(),
        }

    def file(
        self, versions: Sequence[CurrentVersion], replaced_uids: Collection[str]
    ) -> dict[str, int]:
        """Return each instance's series row. Call `prune` once the instances are written."""
        by_study: dict[str, list[CurrentVersion]] = {}
        for version in versions:
            identity = _identity(version.header.attributes, "StudyInstanceUID", "PatientID")
            by_study.setdefault(identity, []).append(version)
        left = self._studies_holding(replaced_uids)
        self._tables.lock(self._db, [*by_study, *left])
        rows = self._rows(studies, [*by_study, *left])
        merged = {
            identity: self._merged(studies, rows.get(identity), _STUDY_KEYWORDS, group)
            for identity, group in by_study.items()
        }
        self._maybe_empty[patients] = {row.patient for row in rows.values()}
        former = sa.select(patients.c.identity).where(
            patients.c.id.in_(self._maybe_empty[patients])
        )
        people = [*map(_patient_identity, merged.values()), *self._db.scalars(former)]
        self._tables.lock(self._db, people)
        filed: dict[str, int] = {}
        for identity, group in by_study.items():
            attributes = merged[identity]
            columns = sql_filters.study_columns(attributes)
            columns |= {"identity": identity, "patient": self._patient(attributes, group)}
            filed |= self._series(
                self._save(studies, rows.get(identity), attributes, columns), group
            )
        return filed

    def prune(self) -> None:
        """Remove what a correction has left empty."""
        for table, child in (
            (series, instances.c.series),
            (studies, series.c.study),
            (patients, studies.c.patient),
        ):
            if ids := self._maybe_empty[table]:
                is_empty = ~sa.exists().where(child == table.c.id)
                self._db.execute(table.delete().where(table.c.id.in_(ids), is_empty))

    def _studies_holding(self, uids: Collection[str]) -> set[str]:
        if not uids:
            return set()
        places = sa.select(series.c.id, series.c.study, studies.c.identity).distinct()
        places = places.select_from(joined_to_level(Level.IMAGE)).where(instances.c.uid.in_(uids))
        rows = self._db.execute(places).all()
        self._maybe_empty[series] = {row.id for row in rows}
        self._maybe_empty[studies] = {row.study for row in rows}
        return {row.identity for row in rows}

    def _patient(self, study: Attributes, versions: list[CurrentVersion]) -> int:
        identity = _patient_identity(study)
        row = self._rows(patients, [identity]).get(identity)
        attributes = self._merged(patients, row, STORED_KEYS[Level.PATIENT], versions)
        attributes |= _within(study, STORED_KEYS[Level.PATIENT])
        columns = sql_filters.patient_columns(attributes) | {"identity": identity}
        patient = self._save(patients, row, attributes, columns)
        if row is None or row.name_words != columns["name_words"]:
            if row is not None:
                self._db.execute(patient_words.delete().filter_by(patient=patient))
            if words := sql_filters.patient_name_words(attributes):
                rows = [{"word": word, "patient": patient} for word in words]
                self._db.execute(patient_words.insert(), rows)
        return patient

    def _series(self, study: int, versions: list[CurrentVersion]) -> dict[str, int]:
        by_uid: dict[str, list[CurrentVersion]] = {}
        for version in versions:
            by_uid.setdefault(text(version.header.attributes, "SeriesInstanceUID"), []).append(
                version
            )
        known = series.select().where(series.c.study == study, series.c.uid.in_(by_uid))
        rows = {row.uid: row for row in self._db.execute(known)}
        filed: dict[str, int] = {}
        for uid, group in by_uid.items():
            attributes = self._merged(series, rows.get(uid), STORED_KEYS[Level.SERIES], group)
            columns = sql_filters.series_columns(attributes) | {"study": study}
            row_id = self._save(series, rows.get(uid), attributes, columns)
            filed |= {version.header.copy.sop_instance_uid: row_id for version in group}
        return filed

    def _rows(self, table: sa.Table, identities: list[str]) -> dict[str, Any]:
        found = self._db.execute(table.select().where(table.c.identity.in_(identities)))
        return {row.identity: row for row in found}

    def _merged(
        self,
        table: sa.Table,
        row: Any,
        keywords: frozenset[str],
        versions: Iterable[CurrentVersion],
    ) -> Attributes:
        """The latest value wins. An instance that lacks one, as a topogram may, leaves it."""
        is_stale = row is None or (
            self._rebuilt is not None
            and (table.name, row.id) not in self._rebuilt
            and (table.name, row.id) not in self.written
        )
        merged: Attributes = {} if is_stale else dict(row.attributes)
        for version in versions:
            for keyword in version.withdrawn:
                merged.pop(keyword, None)
            merged |= version.header.attributes
        return _within(merged, keywords)

    def _save(
        self, table: sa.Table, row: Any, attributes: Attributes, columns: dict[str, Any]
    ) -> int:
        values = columns | {"attributes": attributes}
        if row is None:
            row_id: int = self._db.execute(
                table.insert().returning(table.c.id), values
            ).scalar_one()
        else:
            row_id = row.id
            if any(getattr(row, name) != value for name, value in values.items()):
                self._db.execute(table.update().where(table.c.id == row_id), values)
        self.written.add((table.name, row_id))
        return row_id


def _within(attributes: Attributes, keywords: frozenset[str]) -> Attributes:
    return {k: value for k, value in attributes.items() if k in keywords or k == CHARACTER_SET}


def _patient_identity(study: Attributes) -> str:
    return _digest(patient_of(study))


def _identity(attributes: Attributes, *keywords: str) -> str:
    return _digest("\0".join([f"{keyword}={text(attributes, keyword)}" for keyword in keywords]))


def _digest(parts: str) -> str:
    return hashlib.sha256(parts.encode()).hexdigest()[:32]
