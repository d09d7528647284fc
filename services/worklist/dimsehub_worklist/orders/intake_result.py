"""The result of applying drafts, and its conversion to the responses for their sender."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from dimsehub.contracts.calls.worklist import AddedOrder, AddResult, OrderChange, ValueChange
from dimsehub.dicom.attributes import Attributes, Value
from dimsehub_worklist.orders.order import Order


@dataclass
class IntakeResult:
    """The orders that the drafts referred to, and what happened to them. Keys are order IDs."""

    orders: dict[str, Order] = field(default_factory=dict)
    created: set[str] = field(default_factory=set)
    before: dict[str, Order] = field(default_factory=dict)  # existing orders before the change
    positions: dict[str, str] = field(default_factory=dict)  # where each order's draft was read
    # The values that a file repeated, and which were not applied so that later edits stay.
    unapplied: dict[str, Attributes] = field(default_factory=dict)

    def added_view(self, order: Order) -> AddedOrder:
        changes = self._changes(order.id)
        result: AddResult = "unchanged"
        if order.id in self.created:
            result = "created"
        elif changes:
            result = "updated"
        return AddedOrder(**dict(order.view()), result=result, changes=changes)

    def changed_orders(self) -> list[OrderChange]:
        """Return the existing orders that have changed, or that keep an edit their file lacks."""
        changed = []
        for order in self.orders.values():
            in_file = self.unapplied.get(order.id, {})
            changes = self._changes(order.id)
            kept = _differences(in_file, order.given, in_file)
            if changes or kept:
                change = OrderChange(
                    id=order.id,
                    where=self.positions[order.id],
                    patient_id=order["PatientID"],
                    patient_name=order["PatientName"],
                    changes=changes,
                    kept=kept,
                )
                changed.append(change)
        return changed

    def _changes(self, order_id: str) -> list[ValueChange]:
        if order_id not in self.before:
            return []
        old = self.before[order_id].with_status()
        new = self.orders[order_id].with_status()
        return _differences(old, new, old | new)


def _differences(old: Attributes, new: Attributes, keywords: Iterable[str]) -> list[ValueChange]:
    return [
        ValueChange(
            keyword=keyword, old=_as_text(old.get(keyword, "")), new=_as_text(new.get(keyword, ""))
        )
        for keyword in sorted(keywords)
        if (old.get(keyword) or "") != (new.get(keyword) or "")
    ]


def _as_text(value: Value) -> str:
    if isinstance(value, list):
        return "; ".join(" ".join(map(_as_text, item.values())) for item in value)
    return value
