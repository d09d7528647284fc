"""The keys that are counted or collected from the rows below an entity (PS3.4 Table C.3-1)."""

from collections import defaultdict
from collections.abc import Collection
from functools import cache
from typing import Any

import sqlalchemy as sa

from dimsehub_storage.tables import instances, series, studies

_INSTANCES_OF_STUDY = series.join(instances)
# The column that names the entity, and the rows to count.
_COUNTED = {
    "NumberOfPatientRelatedStudies": (studies.c.patient, studies),
    "NumberOfPatientRelatedSeries": (studies.c.patient, studies.join(series)),
    "NumberOfPatientRelatedInstances": (studies.c.patient, studies.join(series).join(instances)),
    "NumberOfStudyRelatedSeries": (series.c.study, series),
    "NumberOfStudyRelatedInstances": (series.c.study, _INSTANCES_OF_STUDY),
    "NumberOfSeriesRelatedInstances": (instances.c.series, instances),
}
_COLLECTED = {
    "ModalitiesInStudy": (series.c.modality, series),
    "SOPClassesInStudy": (instances.c.sop_class_uid, _INSTANCES_OF_STUDY),
}


def compute_key(db: sa.Connection, keyword: str, ids: Collection[int]) -> dict[int, str]:
    """The key's value for each of these rows of its level."""
    values = defaultdict(list)
    for owner, value in db.execute(_pairs(keyword), {"ids": [*ids]}).all():
        values[owner].append(str(value))
    return {owner: "\\".join(sorted(found)) for owner, found in values.items()}


@cache
def _pairs(keyword: str) -> sa.Select[int, Any]:
    ids: sa.BindParameter[Any] = sa.bindparam("ids")
    if keyword in _COUNTED:
        owner, rows = _COUNTED[keyword]
        counts = sa.select(owner, sa.func.count()).select_from(rows)
        return counts.where(owner.in_(ids)).group_by(owner)
    column, rows = _COLLECTED[keyword]
    pairs = sa.select(series.c.study, column).select_from(rows).distinct()
    return pairs.where(series.c.study.in_(ids), column != "")
