"""Record in the audit trail which instances were sent to a peer."""

import asyncio
from collections import Counter
from collections.abc import AsyncGenerator, Callable, Collection, Iterable
from contextlib import aclosing

from dimsehub.contracts.audit_entries import AuditKind
from dimsehub.platform.audit import AuditedStudy, AuditEntry, Participant, record
from dimsehub.platform.peers.outgoing import OutgoingInstance
from dimsehub.platform.peers.sender import StoreOutcome

StudyOf = Callable[
    [OutgoingInstance], str
]  # returns the Study Instance UID, or "" if it is unknown

# Outcomes are recorded in batches, because an entry for each instance would slow sending by 10%.
_BATCH_SECONDS = 0.1


async def audited(
    outcomes: AsyncGenerator[StoreOutcome],
    instances: Collection[OutgoingInstance],
    study_of: StudyOf,
    to: Participant,
    by: Participant | None = None,
) -> AsyncGenerator[StoreOutcome]:
    """Pass the outcomes of a transfer on, and record them in the audit trail.

    An attempt that does not reach the peer has no outcomes, so it leaves no entry.
    """
    batch: dict[bool, list[OutgoingInstance]] = {}  # by whether they failed

    def record_entry(
        kind: AuditKind, subjects: Iterable[OutgoingInstance], failed: bool = False
    ) -> None:
        entry = AuditEntry(kind=kind, by=by, peer=to, failed=failed)
        counts: Counter[tuple[str, str]] = Counter()
        for instance in subjects:
            if study := study_of(instance):
                counts[study, instance.sop_class_uid] += 1
                if study not in entry.studies:
                    entry.studies[study] = AuditedStudy()
                entry.studies[study].members[instance.sop_instance_uid] = instance.sop_class_uid
            else:
                entry.instances[instance.sop_instance_uid] = instance.sop_class_uid
        for (study, sop_class), count in counts.items():
            entry.studies[study].instances[sop_class] = count
        record(entry)

    def record_batch() -> None:
        for failed in list(batch):
            # One entry for each study, so that the recorder can merge it with earlier ones.
            by_study: dict[str, list[OutgoingInstance]] = {}
            for instance in batch.pop(failed):
                by_study.setdefault(study_of(instance), []).append(instance)
            for members in by_study.values():
                record_entry("sent", members, failed)

    has_begun = False
    try:
        async with aclosing(outcomes):
            async for outcome in outcomes:
                if not has_begun:
                    has_begun = True
                    record_entry("begin-transfer", instances)
                if not batch:
                    asyncio.get_running_loop().call_later(_BATCH_SECONDS, record_batch)
                batch.setdefault(outcome.category == "failure", []).append(outcome.instance)
                yield outcome
    finally:
        record_batch()
