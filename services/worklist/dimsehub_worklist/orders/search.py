"""Find orders: SQL finds the candidates, and the matcher decides, a page at a time."""

from collections.abc import AsyncGenerator, Iterator, Sequence
from contextlib import aclosing
from functools import partial

import sqlalchemy as sa

from dimsehub.contracts.calls.worklist import OrderFilter, OrderView, WorklistItems, WorklistQuery
from dimsehub.dicom.attributes import Attributes
from dimsehub.dicom.query.matching import BadKey, Matcher
from dimsehub.dicom.query.models import MatchOptions
from dimsehub.dicom.query.narrowing import (
    LONGEST_CHOICE,
    Condition,
    holds,
    like,
    named,
    selecting_values,
    within,
)
from dimsehub.dicom.worklist import (
    START_DATE,
    STATION,
    STEP_KEYWORDS,
    STUDY,
    flat_steps,
    nested,
    worklist_options,
)
from dimsehub.errors import UsageError
from dimsehub.platform.audit import Subject
from dimsehub.platform.ports.tables import Tables
from dimsehub_worklist.orders.order import SELECT_ORDERS, TEXT_COLUMNS, WORKLIST_STATES, Order
from dimsehub_worklist.tables import orders

_PAGE = 250
_FILTER_OPTIONS = MatchOptions(combined_date_time=True, empty_values=True)

# For a query that names the step's sequence and nothing in it: its keys of types 1 and 2.
_ALWAYS_IN_A_STEP: Attributes = dict.fromkeys(
    (
        *(STATION, "Modality", "ScheduledPerformingPhysicianName"),
        *("ScheduledStationName", "ScheduledProcedureStepLocation"),
    ),
    "",
)


async def find(tables: Tables, query: WorklistQuery) -> AsyncGenerator[WorklistItems]:
    # Some devices put the keys of the step at the top, and expect them back there.
    at_top = query.keys.keys() & STEP_KEYWORDS
    matcher, only = _matcher(query.keys, query.options), _matcher(query.only, _FILTER_OPTIONS)
    narrowed = [
        orders.c.is_open == sa.true(),
        *conditions(flat_steps(query.keys)[0], query.options),
    ]
    narrowed += conditions(query.only, _FILTER_OPTIONS)
    room = query.limit
    async with aclosing(_pages(tables, narrowed, latest_first=False)) as pages:
        async for page in pages:
            found = [
                (item, order)
                for order in page
                if order.state in WORKLIST_STATES
                if only.matches(flat := _ALWAYS_IN_A_STEP | order.with_status())
                if matcher.matches(item := nested(flat) | {k: flat[k] for k in at_top if k in flat})
            ]
            is_cut_short = room is not None and len(found) > room
            yield WorklistItems.model_construct(
                items=[matcher.select(item) for item, _ in found[:room]],
                studies=[order[STUDY] for _, order in found[:room]],
                subjects=[Subject.of(order.attributes) for _, order in found[:room]],
                is_cut_short=is_cut_short,
            )
            if is_cut_short:
                return
            room = None if room is None else room - len(found)


async def list_orders(tables: Tables, request: OrderFilter) -> AsyncGenerator[OrderView]:
    """The latest first."""
    matcher, count = _matcher(request.keys, _FILTER_OPTIONS), 0
    narrowed = list(conditions(request.keys, worklist_options()))
    narrowed += [orders.c.state.in_(request.states)] if request.states else []
    async with aclosing(_pages(tables, narrowed, latest_first=True)) as pages:
        async for page in pages:
            for order in page:
                if matcher.matches(order.with_status()):
                    yield order.view()
                    if (count := count + 1) == request.limit:
                        return


def conditions(flat_keys: Attributes, options: MatchOptions) -> Iterator[Condition]:
    for keyword, values in selecting_values(flat_keys):
        if len(values) > LONGEST_CHOICE:
            continue
        if keyword in TEXT_COLUMNS:
            choice = [like(TEXT_COLUMNS[keyword], value) for value in values]
        elif keyword == STATION:
            choice = [holds(orders.c.stations, value) for value in values]
        elif keyword == START_DATE:
            choice = [within(orders.c.date, keyword, value) for value in values]
        elif keyword == "PatientName":
            choice = [named(orders, value, options) for value in values]
        else:
            continue
        yield sa.or_(sa.false(), *choice)


def _matcher(keys: Attributes, options: MatchOptions) -> Matcher:
    try:
        return Matcher(keys, options)
    except BadKey as error:
        raise UsageError(str(error)) from None
    except KeyError as error:
        raise UsageError(f"{error} is no DICOM keyword") from None


async def _pages(
    tables: Tables, narrowed: Sequence[Condition], *, latest_first: bool
) -> AsyncGenerator[list[Order]]:
    """Only IDs are held between pages, so a slow reader ties up no connection."""
    by_start = orders.c["date", "time", "id"]
    candidates = sa.select(orders.c.id).where(*narrowed)
    candidates = candidates.order_by(*(c.desc() if latest_first else c for c in by_start))
    ids = await tables.read(lambda db: db.scalars(candidates).all())
    for start in range(0, len(ids), _PAGE):
        yield await tables.read(partial(_load, ids[start : start + _PAGE]))


def _load(ids: Sequence[str], db: sa.Connection) -> list[Order]:
    found = {row.id: Order.of(row) for row in db.execute(SELECT_ORDERS.where(orders.c.id.in_(ids)))}
    return [found[each] for each in ids if each in found]
