"""The audit entry for what a service deletes because of its age."""

from dimsehub.contracts.audit_entries import Entry
from dimsehub.util.wording import count


def pruned(setting: str, deleted: dict[str, int]) -> list[Entry]:
    """`deleted` has the number of each kind of thing. There is no entry if nothing was deleted."""
    what = " and ".join(count(number, noun) for noun, number in deleted.items() if number)
    return [Entry(kind="data-deleted", detail=f"{what}, older than `{setting}`.")] if what else []
