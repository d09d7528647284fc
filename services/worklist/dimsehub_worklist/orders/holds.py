"""Order holds: the RIS takes an order off the worklist until it releases the order."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from dimsehub_worklist.orders.drafts import Draft
from dimsehub_worklist.orders.order import Order


def hold_and_release(draft_by_order: Mapping[Order, Draft]) -> Iterator[tuple[Order, Order]]:
    """Hold or release orders as their drafts say, and yield each with a copy from before.

    Only a scheduled order can be put on hold.
    """
    for order, draft in draft_by_order.items():
        if draft.is_held is None:
            continue
        required_state = "scheduled" if draft.is_held else "held"
        if order.state == required_state:
            before = replace(order)
            order.state = "held" if draft.is_held else "scheduled"
            yield order, before
