"""The RIS puts an order on hold, which takes it off the worklist until it is released."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from dimsehub_worklist.orders.drafts import Draft
from dimsehub_worklist.orders.order import Order


def hold_and_release(meant: Mapping[Order, Draft]) -> Iterator[tuple[Order, Order]]:
    """Yield each order that this changes, with what it was. Only a scheduled one can be held."""
    for order, draft in meant.items():
        if draft.is_held is not None and order.state == ("scheduled" if draft.is_held else "held"):
            before = replace(order)
            order.state = "held" if draft.is_held else "scheduled"
            yield order, before
