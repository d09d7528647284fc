"""Record in the audit trail which instances were sent to a peer."""

import asyncio
from collections import Counter
from collections.abc import AsyncGenerator, Callable, Collection, Iterable
from contextlib import aclosing

from dimsehub.contracts.audit_entries import Kind
from dimsehub.platform.audit import Entry, Party, Study, record
from dimsehub.platform.peers.outgoing import Outgoing
from dimsehub.platform.peers.sender import Outcome

StudyOf = Callable[[Outgoing], str]  # empty if it is not known

_GATHERED_FOR = 0.1  # an entry for each instance would be a tenth of the work of sending it


async def audited(
    outcomes: AsyncGenerator[Outcome],
    instances: Collection[Outgoing],
    study_of: StudyOf,
    to: Party,
    by: Party | None = None,
) -> AsyncGenerator[Outcome]:
    """A try that reaches nobody has no outcome, and so leaves no entry."""

    def note(kind: Kind, some: Iterable[Outgoing], failed: bool = False) -> None:
        entry, counts = Entry(kind=kind, by=by, peer=to, failed=failed), Counter[tuple[str, str]]()
        for each in some:
            if study := study_of(each):
                counts[study, each.sop_class_uid] += 1
                if study not in entry.studies:
                    entry.studies[study] = Study()
                entry.studies[study].members[each.sop_instance_uid] = each.sop_class_uid
            else:
                entry.instances[each.sop_instance_uid] = each.sop_class_uid
        for (study, sop_class), count in counts.items():
            entry.studies[study].instances[sop_class] = count
        record(entry)

    def note_gathered() -> None:
        for failed in [*gathered]:
            by_study: dict[str, list[Outgoing]] = {}  # so that each adds to its study's entry
            for each in gathered.pop(failed):
                by_study.setdefault(study_of(each), []).append(each)
            for some in by_study.values():
                note("sent", some, failed)

    has_begun, gathered = False, dict[bool, list[Outgoing]]()
    try:
        async with aclosing(outcomes):
            async for outcome in outcomes:
                if not has_begun:
                    has_begun = True
                    note("begin-transfer", instances)
                if not gathered:
                    asyncio.get_running_loop().call_later(_GATHERED_FOR, note_gathered)
                gathered.setdefault(outcome.category == "failure", []).append(outcome.instance)
                yield outcome
    finally:
        note_gathered()
