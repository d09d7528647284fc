"""Compute the query keys that count or collect the rows below an entity (PS3.4 Table C.3-1)."""

from collections import defaultdict
from collections.abc import Collection
from functools import cache
from typing import Any

import sqlalchemy as sa

from dimsehub_storage.tables import instances, series, studies

_INSTANCES_OF_STUDY = series.join(instances)
# For each key: the column with the entity's row ID, and the rows to count.
_COUNTED = {
    "NumberOfPatientRelatedStudies": (studies.c.patient, studies),
    "NumberOfPatientRelatedSeries": (studies.c.patient, studies.join(series)),
    "NumberOfPatientRelatedInstances": (studies.c.patient, studies.join(series).join(instances)),
    "NumberOfStudyRelatedSeries": (series.c.study, series),
    "NumberOfStudyRelatedInstances": (series.c.study, _INSTANCES_OF_STUDY),
    "NumberOfSeriesRelatedInstances": (instances.c.series, instances),
}
# For each key of a study: the column whose distinct values it lists, and where that column is.
_COLLECTED = {
    "ModalitiesInStudy": (series.c.modality, series),
    "SOPClassesInStudy": (instances.c.sop_class_uid, _INSTANCES_OF_STUDY),
}


def compute_key(db: sa.Connection, keyword: str, ids: Collection[int]) -> dict[int, str]:
    """Return the key's value for each of these row IDs of the key's level."""
    values = defaultdict(list)
    for entity, value in db.execute(_entity_and_value_query(keyword), {"ids": [*ids]}).all():
        values[entity].append(str(value))
    return {entity: "\\".join(sorted(found)) for entity, found in values.items()}


@cache
def _entity_and_value_query(keyword: str) -> sa.Select[int, Any]:
    ids: sa.BindParameter[Any] = sa.bindparam("ids")
    if keyword in _COUNTED:
        entity, rows = _COUNTED[keyword]
        counts = sa.select(entity, sa.func.count()).select_from(rows)
        return counts.where(entity.in_(ids)).group_by(entity)
    column, rows = _COLLECTED[keyword]
    pairs = sa.select(series.c.study, column).select_from(rows).distinct()
    return pairs.where(series.c.study.in_(ids), column != "")
