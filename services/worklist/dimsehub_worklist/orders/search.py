"""Search orders. SQL selects the candidates, and the DICOM matcher tests them page by page."""

from collections.abc import AsyncGenerator, Iterator, Sequence
from contextlib import aclosing
from functools import partial

import sqlalchemy as sa

from dimsehub.archive.index_columns import (
    MAX_OR_TERMS,
    Condition,
    contains_literal,
    in_date_range,
    matching_key_values,
    name_filter,
    wildcard_filter,
)
from dimsehub.contracts.calls.worklist import (
    OrderFilter,
    OrderView,
    WorklistFindRequest,
    WorklistPage,
)
from dimsehub.dicom.attributes import Attributes
from dimsehub.dicom.query.matching import InvalidKey, Matcher
from dimsehub.dicom.query.models import MatchOptions
from dimsehub.dicom.worklist import (
    START_DATE,
    STATION,
    STEP_KEYWORDS,
    STUDY,
    flatten_scheduled_steps,
    to_worklist_item,
    worklist_options,
)
from dimsehub.errors import UsageError
from dimsehub.platform.audit import AuditSubject
from dimsehub.platform.ports.tables import Tables
from dimsehub_worklist.orders.order import SELECT_ORDERS, TEXT_COLUMNS, WORKLIST_STATES, Order
from dimsehub_worklist.orders.worklist_hooks import WorklistHooks
from dimsehub_worklist.tables import orders

_PAGE_SIZE = 250
_FILTER_OPTIONS = MatchOptions(combined_date_time=True, empty_values=True)

# A query with an empty Scheduled Procedure Step Sequence must get the step's keys of types 1 and 2,
# even where the order has no value for them.
_EMPTY_STEP_KEYS: Attributes = dict.fromkeys(
    (
        *(STATION, "Modality", "ScheduledPerformingPhysicianName"),
        *("ScheduledStationName", "ScheduledProcedureStepLocation"),
    ),
    "",
)


async def find(
    tables: Tables, hooks: WorklistHooks, query: WorklistFindRequest
) -> AsyncGenerator[WorklistPage]:
    """Yield the worklist items that match a C-FIND identifier, a page at a time."""
    # Some modalities put the step's keys at the top level, and expect them back there.
    top_level_keywords = query.keys.keys() & STEP_KEYWORDS
    matcher = _matcher(query.keys, query.options)
    restriction = _matcher(query.only, _FILTER_OPTIONS)
    filters = [
        orders.c.is_open == sa.true(),
        *conditions(flatten_scheduled_steps(query.keys)[0], query.options),
        *conditions(query.only, _FILTER_OPTIONS),
    ]

    def matches_in(page: list[Order]) -> Iterator[tuple[Attributes, Order]]:
        for order in page:
            if order.state not in WORKLIST_STATES:
                continue
            flat = _EMPTY_STEP_KEYS | order.with_status()
            if restriction.matches(flat):
                item = to_worklist_item(flat) | {
                    k: flat[k] for k in top_level_keywords if k in flat
                }
                if matcher.matches(item):
                    yield item, order

    remaining = query.limit
    async with aclosing(_candidate_pages(tables, filters, latest_first=False)) as pages:
        async for page in pages:
            matches = await hooks.apply(query.calling_ae, list(matches_in(page)))
            is_cut_short = remaining is not None and len(matches) > remaining
            matches = matches[:remaining]
            yield WorklistPage.model_construct(
                items=[matcher.select(item) for item, _ in matches],
                studies=[order[STUDY] for _, order in matches],
                subjects=[AuditSubject.of(item) for item, _ in matches],
                is_cut_short=is_cut_short,
            )
            if is_cut_short:
                return
            if remaining is not None:
                remaining -= len(matches)


async def list_orders(tables: Tables, request: OrderFilter) -> AsyncGenerator[OrderView]:
    """Yield the orders that match a filter, the latest start first."""
    matcher = _matcher(request.keys, _FILTER_OPTIONS)
    filters = list(conditions(request.keys, worklist_options()))
    if request.states:
        filters.append(orders.c.state.in_(request.states))
    count = 0
    async with aclosing(_candidate_pages(tables, filters, latest_first=True)) as pages:
        async for page in pages:
            for order in page:
                if matcher.matches(order.with_status()):
                    count += 1
                    if count > request.offset:
                        yield order.view()
                    if count - request.offset == request.limit:
                        return


def conditions(flat_keys: Attributes, options: MatchOptions) -> Iterator[Condition]:
    """Yield SQL conditions that every match meets. Other orders may meet them too."""
    for keyword, values in matching_key_values(flat_keys):
        if len(values) > MAX_OR_TERMS:
            continue
        if keyword in TEXT_COLUMNS:
            alternatives = [wildcard_filter(TEXT_COLUMNS[keyword], value) for value in values]
        elif keyword == STATION:
            alternatives = [contains_literal(orders.c.stations, value) for value in values]
        elif keyword == START_DATE:
            alternatives = [in_date_range(orders.c.date, keyword, value) for value in values]
        elif keyword == "PatientName":
            alternatives = [name_filter(orders, value, options) for value in values]
        else:
            continue
        yield sa.or_(sa.false(), *alternatives)


def _matcher(keys: Attributes, options: MatchOptions) -> Matcher:
    try:
        return Matcher(keys, options)
    except InvalidKey as error:
        raise UsageError(str(error)) from None
    except KeyError as error:
        raise UsageError(f"{error} is not a DICOM keyword") from None


async def _candidate_pages(
    tables: Tables, filters: Sequence[Condition], *, latest_first: bool
) -> AsyncGenerator[list[Order]]:
    """Yield the orders that pass the filters, in pages sorted by start time.

    Only IDs are kept between pages, so a slow reader does not hold a database connection.
    """
    by_start = orders.c["date", "time", "id"]
    candidates = sa.select(orders.c.id).where(*filters)
    candidates = candidates.order_by(*(c.desc() if latest_first else c for c in by_start))
    ids = await tables.read(lambda db: db.scalars(candidates).all())
    for start in range(0, len(ids), _PAGE_SIZE):
        yield await tables.read(partial(_load_in_order, ids[start : start + _PAGE_SIZE]))


def _load_in_order(ids: Sequence[str], db: sa.Connection) -> list[Order]:
    found = {row.id: Order.of(row) for row in db.execute(SELECT_ORDERS.where(orders.c.id.in_(ids)))}
    return [found[each] for each in ids if each in found]
