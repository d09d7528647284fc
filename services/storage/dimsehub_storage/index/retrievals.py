"""Recognise the instances that arrive because the hub has asked a peer for them.

The instances of a C-MOVE reach the gateway like any other C-STORE, and Move Originator is optional
(PS3.7 9.1.1.1). So the hub records each *retrieval* before it sends the request. A receipt belongs
to a retrieval if it is from that peer, is of a requested instance, and is the first such receipt.
Anything else was sent on somebody's own initiative and is routed: the same study from a device, a
new report from the peer, or a second copy from the peer itself.

The package's docstring defines the term receipt.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import sqlalchemy as sa

from dimsehub.dicom.attributes import text
from dimsehub.platform.ports.tables import select_in_batches
from dimsehub_storage.index.headers import Header
from dimsehub_storage.index.records import Receipt
from dimsehub_storage.retrieval.tables import retrievals

Purpose = Literal["pull", "routed pull", "prior"]


@dataclass(frozen=True)
class Retrieval:
    """One attempt to get instances of one study from a peer."""

    id: str
    peer: str
    purpose: Purpose
    instances: frozenset[str]  # empty if the peer could not list them, so that any instance counts
    ends_at: float | None

    def covers(self, peer: str, header: Header) -> bool:
        is_requested = not self.instances or header.meta.sop_instance_uid in self.instances
        return peer == self.peer and is_requested


def study_uid_of(header: Header) -> str:
    return text(header.attributes, "StudyInstanceUID")


def read_retrievals(study_uids: Collection[str], db: sa.Connection) -> dict[str, list[Retrieval]]:
    """Return the retrievals of each of these studies, the latest first."""
    found = defaultdict(list)
    rows = select_in_batches(db, retrievals.select(), retrievals.c.study_uid, study_uids)
    for row in sorted(rows, key=lambda row: row.id, reverse=True):
        retrieval = Retrieval(row.id, row.peer, row.purpose, frozenset(row.instances), row.ends_at)
        found[row.study_uid].append(retrieval)
    return found


def with_retrieval(
    receipt: Receipt, candidates: Sequence[Retrieval], earlier: Iterable[Receipt]
) -> Receipt:
    """Return the receipt with the latest retrieval that no earlier receipt belongs to, if any.

    The latest is taken because an older one is left over from an attempt that broke off. It stays
    free for a file of that attempt which only the sweep finds.
    """
    used_ids = {each.retrieval for each in earlier}
    for each in candidates:
        is_in_time = each.ends_at is None or receipt.received_at <= each.ends_at
        if is_in_time and each.id not in used_ids:
            return receipt._replace(retrieval=each.id, purpose=each.purpose)
    return receipt
