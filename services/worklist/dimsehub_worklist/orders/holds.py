"""The RIS puts an order on hold, which takes it off the worklist until it is released."""

from collections.abc import Iterator, Mapping

from dimsehub_worklist.orders.drafts import Draft
from dimsehub_worklist.orders.order import Order


def hold_and_release(meant: Mapping[Order, Draft]) -> Iterator[Order]:
    """Yield the orders that this changes. One that has started or ended cannot be held."""
    for order, draft in meant.items():
        if draft.is_held is not None and order.state == ("scheduled" if draft.is_held else "held"):
            order.state = "held" if draft.is_held else "scheduled"
            yield order
