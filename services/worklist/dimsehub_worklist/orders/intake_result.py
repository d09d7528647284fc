"""What became of the orders that some drafts meant, in the form that their sender is told."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from dimsehub.contracts.calls.worklist import AddedOrder, AddResult, OrderChange, ValueChange
from dimsehub.dicom.attributes import Attributes, Value
from dimsehub_worklist.orders.order import Order


@dataclass
class IntakeResult:
    """The orders that the drafts meant, and what became of them. Every key is an order's ID."""

    orders: dict[str, Order] = field(default_factory=dict)
    new: set[str] = field(default_factory=set)
    before: dict[str, Order] = field(default_factory=dict)  # of the known ones that were written
    places: dict[str, str] = field(default_factory=dict)  # where each one's draft was read
    overruled: dict[str, Attributes] = field(default_factory=dict)  # a file's values, by edits

    def added(self, order: Order) -> AddedOrder:
        changes = self._changes(order.id)
        result: AddResult = "updated" if changes else "unchanged"
        result = "created" if order.id in self.new else result
        return AddedOrder(**dict(order.view()), result=result, changes=changes)

    def listed(self) -> list[OrderChange]:
        """The known orders that have changed, or that keep an edit which their file lacks."""
        found = []
        for order in self.orders.values():
            in_file = self.overruled.get(order.id, {})
            changes, kept = self._changes(order.id), _differences(in_file, order.given, in_file)
            if changes or kept:
                change = OrderChange(
                    id=order.id,
                    where=self.places[order.id],
                    patient_id=order["PatientID"],
                    patient_name=order["PatientName"],
                    changes=changes,
                    kept=kept,
                )
                found.append(change)
        return found

    def _changes(self, order_id: str) -> list[ValueChange]:
        if order_id not in self.before:
            return []
        old, new = self.before[order_id].with_status(), self.orders[order_id].with_status()
        return _differences(old, new, old | new)


def _differences(old: Attributes, new: Attributes, keywords: Iterable[str]) -> list[ValueChange]:
    return [
        ValueChange(keyword=k, old=_shown(old.get(k, "")), new=_shown(new.get(k, "")))
        for k in sorted(keywords)
        if (old.get(k) or "") != (new.get(k) or "")
    ]


def _shown(value: Value) -> str:
    if isinstance(value, list):
        return "; ".join(" ".join(map(_shown, item.values())) for item in value)
    return value
