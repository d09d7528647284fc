"""Find the studies that have rejected instances."""

from collections import Counter, defaultdict

import sqlalchemy as sa

from dimsehub.contracts.calls.corrections import RejectedFilter, RejectedStudy
from dimsehub.platform.ports.tables import select_in_batches
from dimsehub_storage.corrections.rules import Correction
from dimsehub_storage.tables import corrections, instances


def rejected_studies(db: sa.Connection, study_uid: str | None = None) -> list[RejectedStudy]:
    """Return the studies that have rejected instances, the latest rejection first.

    The index has no patient for a rejected instance, so the patient comes from its rejection.
    """
    rejected = instances.c.rejected_from
    groups = sa.select(rejected, instances.c.corrections, sa.func.count().label("instances"))
    groups = groups.where(rejected == study_uid if study_uid else rejected.is_not(None))
    rows = db.execute(groups.group_by(rejected, instances.c.corrections)).all()
    ids = {each for row in rows for each in row.corrections.split()}
    known = {
        row.id: Correction.model_validate_json(row.content)
        for row in select_in_batches(db, corrections.select(), corrections.c.id, ids)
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
    found = []
    for (study, patient_id), by_id in causes.items():
        latest = max(by_id.values(), key=lambda rejection: rejection.order)
        rejected_study = RejectedStudy(
            study=study,
            patient_id=patient_id,
            patient_name=latest.affected[0].patient_name,
            instances=counts[study, patient_id],
            time=latest.time,
            by=latest.by,
            reason=latest.reason,
            corrections=sorted(by_id),
        )
        found.append(rejected_study)
    return sorted(found, key=lambda each: (each.time, each.study, each.patient_id), reverse=True)


def search_rejected(request: RejectedFilter, db: sa.Connection) -> list[RejectedStudy]:
    words = request.text.replace("^", " ").replace(",", " ").casefold().split()

    def matches(study: RejectedStudy) -> bool:
        described = f"{study.patient_name} {study.patient_id} {study.study}".casefold()
        return all(word in described for word in words)

    found = [study for study in rejected_studies(db) if matches(study)]
    return found[request.offset : request.offset + request.limit]
