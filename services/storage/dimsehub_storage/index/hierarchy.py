"""Maintain the patient, study and series rows under which instances are filed.

A patient row is identified by the Patient ID, its issuer, the name and the birth date, so people
who only share an ID stay apart. A study row is identified by the Study Instance UID and the Patient
ID. A corrected name therefore moves the whole study, while another person's images under the same
UID never join it.
"""

import hashlib
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import sqlalchemy as sa

from dimsehub.archive.identity import patient_index_key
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

# The table name and ID of each row that a rebuild has written so far. A rebuild ignores the old
# attributes of every other row.
RebuiltRows = set[tuple[str, int]]
# A row of `patients`, `studies` or `series`. Each has at least `id` and `attributes`.
_EntityRow = sa.Row[*tuple[Any, ...]]

_STUDY_KEYWORDS = STORED_KEYS[Level.PATIENT] | STORED_KEYS[Level.STUDY]


class Hierarchy:
    """Writes patient, study and series rows in one transaction.

    This class locks studies before patients, so that two replicas cannot deadlock.
    """

    def __init__(self, db: sa.Connection, tables: Tables, rebuilt: RebuiltRows | None) -> None:
        self._db = db
        self._tables = tables
        self._rebuilt = rebuilt
        self.written: RebuiltRows = set()
        self._maybe_empty: dict[sa.Table, set[int]] = {
            series: set(),
            studies: set(),
            patients: set(),
        }

    def place(
        self, versions: Sequence[CurrentVersion], replaced_uids: Collection[str]
    ) -> dict[str, int]:
        """Write the rows above these versions, and return their series row IDs by UID.

        `replaced_uids` are the instances that may leave their series. Call `prune` after the
        instances have been written or deleted.
        """
        by_study: dict[str, list[CurrentVersion]] = {}
        for version in versions:
            identity = _identity(version.header.attributes, "StudyInstanceUID", "PatientID")
            by_study.setdefault(identity, []).append(version)
        previous_studies = self._studies_holding(replaced_uids)
        self._tables.lock(self._db, [*by_study, *previous_studies])
        rows = self._rows_by_identity(studies, [*by_study, *previous_studies])
        merged = {
            identity: self._merged_attributes(studies, rows.get(identity), _STUDY_KEYWORDS, group)
            for identity, group in by_study.items()
        }
        self._maybe_empty[patients] = {row.patient for row in rows.values()}
        previous_patients = sa.select(patients.c.identity).where(
            patients.c.id.in_(self._maybe_empty[patients])
        )
        patient_identities = [
            *map(_patient_identity, merged.values()),
            *self._db.scalars(previous_patients),
        ]
        self._tables.lock(self._db, patient_identities)
        series_rows: dict[str, int] = {}
        for identity, group in by_study.items():
            attributes = merged[identity]
            columns = sql_filters.study_columns(attributes)
            columns |= {"identity": identity, "patient": self._save_patient(attributes, group)}
            study_row = self._save(studies, rows.get(identity), attributes, columns)
            series_rows |= self._save_series(study_row, group)
        return series_rows

    def prune(self) -> None:
        """Delete the series, studies and patients that have become empty."""
        for table, child in (
            (series, instances.c.series),
            (studies, series.c.study),
            (patients, studies.c.patient),
        ):
            if ids := self._maybe_empty[table]:
                is_empty = ~sa.exists().where(child == table.c.id)
                self._db.execute(table.delete().where(table.c.id.in_(ids), is_empty))

    def _studies_holding(self, uids: Collection[str]) -> set[str]:
        """Return the identities of these instances' studies, and remember them for `prune`."""
        if not uids:
            return set()
        query = sa.select(series.c.id, series.c.study, studies.c.identity).distinct()
        query = query.select_from(joined_to_level(Level.IMAGE)).where(instances.c.uid.in_(uids))
        rows = self._db.execute(query).all()
        self._maybe_empty[series] = {row.id for row in rows}
        self._maybe_empty[studies] = {row.study for row in rows}
        return {row.identity for row in rows}

    def _save_patient(self, study: Attributes, versions: list[CurrentVersion]) -> int:
        identity = _patient_identity(study)
        row = self._rows_by_identity(patients, [identity]).get(identity)
        attributes = self._merged_attributes(patients, row, STORED_KEYS[Level.PATIENT], versions)
        attributes |= _only(study, STORED_KEYS[Level.PATIENT])
        columns = sql_filters.patient_columns(attributes) | {"identity": identity}
        patient = self._save(patients, row, attributes, columns)
        if row is None or row.name_words != columns["name_words"]:
            if row is not None:
                self._db.execute(patient_words.delete().filter_by(patient=patient))
            if words := sql_filters.patient_name_words(attributes):
                rows = [{"word": word, "patient": patient} for word in words]
                self._db.execute(patient_words.insert(), rows)
        return patient

    def _save_series(self, study: int, versions: list[CurrentVersion]) -> dict[str, int]:
        by_uid: dict[str, list[CurrentVersion]] = {}
        for current in versions:
            uid = text(current.header.attributes, "SeriesInstanceUID")
            by_uid.setdefault(uid, []).append(current)
        known = series.select().where(series.c.study == study, series.c.uid.in_(by_uid))
        rows = {row.uid: row for row in self._db.execute(known)}
        series_rows: dict[str, int] = {}
        for uid, group in by_uid.items():
            attributes = self._merged_attributes(
                series, rows.get(uid), STORED_KEYS[Level.SERIES], group
            )
            columns = sql_filters.series_columns(attributes) | {"study": study}
            row_id = self._save(series, rows.get(uid), attributes, columns)
            series_rows |= {current.header.version.sop_instance_uid: row_id for current in group}
        return series_rows

    def _rows_by_identity(self, table: sa.Table, identities: list[str]) -> dict[str, _EntityRow]:
        found = self._db.execute(table.select().where(table.c.identity.in_(identities)))
        return {row.identity: row for row in found}

    def _merged_attributes(
        self,
        table: sa.Table,
        row: _EntityRow | None,
        keywords: frozenset[str],
        versions: Iterable[CurrentVersion],
    ) -> Attributes:
        """Return the row's attributes, updated from the versions.

        The latest value wins. An instance that lacks an attribute, as a topogram may, leaves the
        existing value.
        """
        starts_empty = (
            row is not None
            and self._rebuilt is not None
            and (table.name, row.id) not in self._rebuilt
            and (table.name, row.id) not in self.written
        )
        merged: Attributes = {} if row is None or starts_empty else dict(row.attributes)
        for version in versions:
            for keyword in version.removed_keywords:
                merged.pop(keyword, None)
            merged |= version.header.attributes
        return _only(merged, keywords)

    def _save(
        self,
        table: sa.Table,
        row: _EntityRow | None,
        attributes: Attributes,
        columns: dict[str, Any],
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


def _only(attributes: Attributes, keywords: frozenset[str]) -> Attributes:
    return {k: value for k, value in attributes.items() if k in keywords or k == CHARACTER_SET}


def _patient_identity(study: Attributes) -> str:
    return _digest(patient_index_key(study))


def _identity(attributes: Attributes, *keywords: str) -> str:
    return _digest("\0".join([f"{keyword}={text(attributes, keyword)}" for keyword in keywords]))


def _digest(parts: str) -> str:
    return hashlib.sha256(parts.encode()).hexdigest()[:32]
