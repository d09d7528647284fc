"""The audit entry for data that a service deletes because of its age."""

from dimsehub.contracts.audit_entries import AuditEntry
from dimsehub.util.wording import count


def pruning_entries(setting: str, deleted: dict[str, int]) -> list[AuditEntry]:
    """Return one entry that lists the counts in `deleted`, or no entry if all are zero.

    `deleted` maps a noun, such as "order", to a number. `setting` is the setting with the age
    limit.
    """
    summary = " and ".join(count(number, noun) for noun, number in deleted.items() if number)
    if not summary:
        return []
    return [AuditEntry(kind="data-deleted", detail=f"{summary}, older than `{setting}`.")]
