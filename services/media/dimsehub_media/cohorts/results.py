"""This module stores a cohort's list, and makes its key table and its table of missing rows."""

from collections import Counter
from collections.abc import Mapping

import sqlalchemy as sa
from pydantic import BaseModel

from dimsehub.contracts.calls.cohorts import ListKey
from dimsehub.contracts.calls.media import CohortSummary, MediaContents
from dimsehub.dicom.attributes import text
from dimsehub.platform.audit import AuditEntry, AuditSubject, Participant, record
from dimsehub.util.identifier_lists import ListEntry
from dimsehub_media.cohorts.matching import CohortMatches
from dimsehub_media.filesets.builder import IDENTITY_KEYWORDS, NewIdentity
from dimsehub_media.tables import cohorts

_ORIGINAL_KEYWORDS = (
    "PatientID", "IssuerOfPatientID", "PatientName", "AccessionNumber", "StudyDate",
    "StudyInstanceUID",
)  # fmt: skip
_KEY_HEADINGS = [
    "Row", *_ORIGINAL_KEYWORDS, *(f"New{each}" for each in IDENTITY_KEYWORDS),
    "Instances", "LeftOut",
]  # fmt: skip
_SUBJECTS_PER_ENTRY = 250

Table = list[list[str | int]]  # its first row has the headings


class Cohort(BaseModel):
    """What was ordered: the rows of the list, and who ordered them."""

    key: ListKey
    entries: list[ListEntry]
    ordered_by: Participant | None


def add_cohort(db: sa.Connection, order_id: str, cohort: Cohort) -> None:
    row = {"order": order_id, "request": cohort.model_dump(mode="json"), "results": {}}
    db.execute(cohorts.insert(), row)


def load_cohort(db: sa.Connection, order_id: str) -> Cohort | None:
    stored = db.scalar(sa.select(cohorts.c.request).filter_by(order=order_id))
    return Cohort.model_validate(stored) if stored else None


def load_tables(db: sa.Connection, order_id: str) -> dict[str, Table] | None:
    """Return the tables that the job has made so far, or None if the order is not a cohort."""
    tables: dict[str, Table] | None = db.scalar(
        sa.select(cohorts.c.results).filter_by(order=order_id)
    )
    return tables


def save_results(
    db: sa.Connection,
    order_id: str,
    cohort: Cohort,
    matches: CohortMatches,
    contents: MediaContents,
    identities: Mapping[str, NewIdentity] | None,
) -> None:
    """Store the tables, and put their counts into `contents`.

    `identities` has the values that each exported instance really has, by its original UID. It is
    None if nothing was exported, and then there is no key table.
    """
    not_found = list(matches.not_found)
    omitted = {each.sop_instance_uid: each.reason for each in contents.left_out}
    keys: Table = []
    studies = set()
    for study in matches.studies:
        uids = [version.sop_instance_uid for version in study.versions]
        study_uid = text(study.attributes, "StudyInstanceUID")
        if all(uid in omitted for uid in uids):
            reason = f"Every instance of the study {study_uid} was left out. {omitted[uids[0]]}"
            not_found.append((study.entry, reason))
            continue
        studies.add(uids[0])
        exported = Counter(identities[uid] for uid in uids if identities and uid in identities)
        originals = [text(study.attributes, keyword) for keyword in _ORIGINAL_KEYWORDS]
        left_out = len(uids) - exported.total()
        keys += [[study.entry.row, *originals, *new, n, left_out] for new, n in exported.items()]
    columns = list(dict.fromkeys(keyword for entry in cohort.entries for keyword in entry.keys))
    tables: dict[str, Table] = {"not-found": [["Row", *columns, "Reason"]]}
    for entry, reason in sorted(not_found, key=lambda each: each[0].row):
        values = [entry.keys.get(keyword, "") for keyword in columns]
        tables["not-found"].append([entry.row, *values, reason])
    if identities is not None:
        tables["keys"] = [[*_KEY_HEADINGS], *keys]
    db.execute(cohorts.update().filter_by(order=order_id), {"results": tables})
    contents.cohort = CohortSummary(
        rows=len(cohort.entries),
        studies=len(studies),
        not_found=len({entry.row for entry, _ in not_found}),
        has_keys=identities is not None,
    )


def record_disclosure(
    subjects: list[AuditSubject], detail: str, to: Participant, by: Participant | None = None
) -> None:
    """Write the audit entries for an export that may concern thousands of patients."""
    for start in range(0, len(subjects) or 1, _SUBJECTS_PER_ENTRY):
        batch = subjects[start : start + _SUBJECTS_PER_ENTRY]
        record(AuditEntry(kind="export", by=by, peer=to, subjects=batch, detail=detail))
