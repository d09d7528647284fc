"""Find the studies that have rejected instances."""

from collections import Counter, defaultdict

import sqlalchemy as sa

from dimsehub.contracts.calls.corrections import RejectedFilter, RejectedStudy
from dimsehub.platform.ports.tables import among
from dimsehub_storage.corrections.rules import Correction
from dimsehub_storage.tables import corrections, instances


def rejected_studies(db: sa.Connection, study_uid: str | None = None) -> list[RejectedStudy]:
    """The latest first. The index has no patient for them, so their rejections give the names."""
    rejected = instances.c.rejected_from
    groups = sa.select(rejected, instances.c.corrections, sa.func.count().label("instances"))
    groups = groups.where(rejected == study_uid if study_uid else rejected.is_not(None))
    rows = db.execute(groups.group_by(rejected, instances.c.corrections)).all()
    ids = {each for row in rows for each in row.corrections.split()}
    known = {
        row.id: Correction.model_validate_json(row.content)
        for row in among(db, corrections.select(), corrections.c.id, ids)
    }
    counts = Counter[tuple[str, str]]()
    causes: dict[tuple[str, str], dict[str, Correction]] = defaultdict(dict)
    for row in rows:
        rejections = [
            known[each] for each in row.corrections.split() if known[each].kind == "reject"
        ]
        key = row.rejected_from, rejections[-1].affected[0].patient_id
        counts[key] += row.instances
        causes[key] |= {each.id: each for each in rejections}
    found = [
        RejectedStudy(
            study=study,
            patient_id=patient_id,
            patient_name=latest.affected[0].patient_name,
            instances=counts[study, patient_id],
            time=latest.time,
            by=latest.by,
            reason=latest.reason,
            corrections=sorted(own),
        )
        for (study, patient_id), own in causes.items()
        for latest in [max(own.values(), key=lambda each: each.order)]
    ]
    return sorted(found, key=lambda each: each.time, reverse=True)


def search_rejected(wanted: RejectedFilter, db: sa.Connection) -> list[RejectedStudy]:
    words = wanted.text.replace("^", " ").replace(",", " ").casefold().split()

    def fits(each: RejectedStudy) -> bool:
        described = f"{each.patient_name} {each.patient_id} {each.study}".casefold()
        return all(word in described for word in words)

    return [each for each in rejected_studies(db) if fits(each)][: wanted.limit]
