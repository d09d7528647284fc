"""Run a query that asks for one page of its matches, as QIDO-RS does.

It uses the same SQL filters, matcher and order as C-FIND. Rows outside the page are only matched,
and the counts that a match returns are computed only for the page.
"""

from collections.abc import Sequence
from functools import cache

import sqlalchemy as sa

from dimsehub.archive.identity import has_patient_id
from dimsehub.contracts.calls.storage import SearchRequest, SearchResult
from dimsehub.dicom.attributes import Attributes, text, vr_of_keyword
from dimsehub.dicom.query.matching import is_universal
from dimsehub.dicom.query.models import Level
from dimsehub.errors import UsageError
from dimsehub.platform.audit import AuditSubject
from dimsehub.platform.ports.tables import Tables
from dimsehub_storage.index.query_keys import supported_at
from dimsehub_storage.query.candidates import (
    BATCH_SIZE,
    NEWEST_FIRST,
    Entity,
    KeyFilter,
    add_computed_keys,
    candidate_query,
    load_entities,
)
from dimsehub_storage.query.study_files import STUDIES_WITH_UID
from dimsehub_storage.tables import BY_LEVEL, joined_to_level, series

_MAX_COUNTED = 1000  # the matches after the page that are counted; each must be read and tested
_STUDY = Level.IMAGE.lineage.index(Level.STUDY)


class PagedSearch:
    """One search. `unknown_matches` has the keys that match an entity without a value for them."""

    def __init__(
        self, request: SearchRequest, unknown_matches: frozenset[str], max_matches: int
    ) -> None:
        self._request = request
        self._max_matches = max_matches
        self._filter = KeyFilter(request.level, request.keys, request.options, unknown_matches)
        keys = self._filter.keys
        self._matching_keys = {keyword for keyword, key in keys.items() if not is_universal(key)}
        always = dict.fromkeys([*request.always_returned, *keys])
        self._empty_match: Attributes = {
            keyword: [] if vr_of_keyword(keyword) == "SQ" else ""
            for keyword in always
            if keyword in supported_at(request.level)
        }
        if_known = request.returned_if_known
        self._if_known = sorted(supported_at(request.level)) if if_known is None else if_known

        self._candidates: Sequence[int] = ()  # the row IDs in the order of the result
        self._tested = 0  # how many of the candidates have been tested
        self._count = 0  # how many matches have been found or skipped
        self._total: int | None = None  # the number of all matches, if SQL could count them
        self._mixes_patients = False
        self._matches: list[Attributes] = []
        self._subjects: dict[int, AuditSubject] = {}

    async def run(self, tables: Tables, *, index_is_behind: bool) -> SearchResult:
        """Run the search. It holds a database connection for only one batch at a time."""
        await tables.read(self._start)
        while not self._is_finished():
            await tables.read(self._test_batch)
        if self._total is None and self._tested == len(self._candidates):
            self._total = self._count
        returned_up_to = self._request.offset + len(self._matches)
        return SearchResult.model_construct(
            matches=self._matches,
            subjects=list(self._subjects.values()),
            unsupported_keys=self._filter.unsupported,
            remaining=None if self._total is None else max(self._total - returned_up_to, 0),
            mixes_patients=self._mixes_patients,
            index_is_behind=index_is_behind,
        )

    def _start(self, db: sa.Connection) -> None:
        request = self._request
        if request.is_within_study and _count_patients(db, request) > 1:
            self._mixes_patients = True
        elif self._matching_keys or request.patient_id is not None:
            self._candidates = self._filter.candidates(db)
        else:  # every row matches, so SQL can find the page
            row_id = BY_LEVEL[request.level].c.id
            order = row_id.desc() if request.level in NEWEST_FIRST else row_id
            page = candidate_query(request.level).order_by(order).offset(request.offset)
            self._candidates = db.scalars(page.limit(request.limit)).all()
            self._total = db.scalar(_count_query(request.level))
            self._count = request.offset
        if self._candidates:
            self._test_batch(db)

    def _is_finished(self) -> bool:
        request = self._request
        if self._tested == len(self._candidates):
            return True
        if request.limit is None:
            return False
        return self._count > request.offset + request.limit + _MAX_COUNTED

    def _test_batch(self, db: sa.Connection) -> None:
        request = self._request
        ids = self._candidates[self._tested : self._tested + BATCH_SIZE]
        entities = load_entities(db, request.level, ids)
        add_computed_keys(db, request.level, entities, self._matching_keys)
        found = [
            entity
            for entity in entities
            if self._filter.matcher.matches(entity.attributes)
            and has_patient_id(entity.attributes, request.patient_id)
        ]

        first = max(request.offset - self._count, 0)
        room = len(found) if request.limit is None else request.limit - len(self._matches)
        self._add_to_page(db, found[first : first + room])
        self._tested += len(ids)
        self._count += len(found)

    def _add_to_page(self, db: sa.Connection, entities: Sequence[Entity]) -> None:
        if len(self._matches) + len(entities) > self._max_matches:
            raise UsageError("There are more matches than `limits.query_results`. Add a limit.")
        returned = {*self._empty_match, *self._if_known}
        add_computed_keys(db, self._request.level, entities, returned - self._matching_keys)
        for row_ids, attributes in entities:
            match = {key: attributes.get(key, empty) for key, empty in self._empty_match.items()}
            match |= {key: value for key in self._if_known if (value := attributes.get(key))}
            self._matches.append(match)
            if row_ids[_STUDY] not in self._subjects:
                self._subjects[row_ids[_STUDY]] = AuditSubject.of(attributes)


def _count_patients(db: sa.Connection, request: SearchRequest) -> int:
    """Count the patients who have the request's study, or its series if it names one.

    The other keys do not count. A viewer that searches once for each modality would otherwise
    show one patient's CT with another patient's PET.
    """
    study_uid, series_uid = (text(request.keys, f"{of}InstanceUID") for of in ("Study", "Series"))
    rows = db.execute(STUDIES_WITH_UID, {"uid": study_uid}).all()
    ids = [row.id for row in rows if has_patient_id(row.attributes, request.patient_id)]
    if len(ids) < 2:
        return len(ids)
    query = sa.select(series.c.study).where(series.c.study.in_(ids)).distinct()
    if not is_universal(series_uid):
        query = query.where(series.c.uid.in_(series_uid.split("\\")))
    return len(db.execute(query).all())


@cache
def _count_query(level: Level) -> sa.Select[int]:
    return sa.select(sa.func.count()).select_from(joined_to_level(level))
