"""The Transaction UIDs that are in use, so that a second use of a UID is detected.

A *Transaction UID* is the DICOM attribute that the requester chooses, and might use twice. A *row
ID* is the hub's own unique ID for a row of the table `transactions`.

The UIDs are held in the *shared state*, the key-value store that all replicas use. In a cluster,
that store is Redis.
"""

import sqlalchemy as sa

from dimsehub.platform.jobs import JobStore
from dimsehub.platform.ports.state import SharedState
from dimsehub_commitment.tables import transactions

_PREFIX = "transaction:"
_RESTORE_BEGUN = "transactions-begun"
# If this key is missing, the shared state is new or was emptied, so it lacks the UIDs.
_RESTORE_COMPLETE = "transactions-complete"


class TransactionUidRegistry:
    """Holds each Transaction UID in the shared state until its transaction expires.

    The shared state can be lost at any time. The UIDs are then restored from the tables.
    """

    def __init__(self, state: SharedState, jobs: JobStore) -> None:
        self._state = state
        self._tables = jobs.tables
        self._clock = jobs.clock

    async def claim(self, transaction_uid: str, row_id: str, expires_at: float) -> str:
        """Claim the UID, and return the row ID of the transaction that claimed it first."""
        await self.restore()
        return await self._claim(transaction_uid, row_id, expires_at)

    async def restore(self) -> None:
        """Restore the UIDs from the tables, if the shared state has lost them."""
        while not await self._state.get(_RESTORE_COMPLETE):
            await self._state.put(_RESTORE_BEGUN, "yes", expires_in=3600)
            await self._claim_unexpired()
            await self._state.put(_RESTORE_COMPLETE, "yes", expires_in=365 * 86400)
            if not await self._state.get(_RESTORE_BEGUN):  # the state was lost again meanwhile
                await self._state.delete(_RESTORE_COMPLETE)

    async def _claim_unexpired(self) -> None:
        query = (
            sa.select(*transactions.c["transaction_uid", "id", "expires_at"])
            .where(transactions.c.expires_at > self._clock.now())
            .order_by(transactions.c.created_at)
        )
        for row in await self._tables.read(lambda db: db.execute(query).all()):
            await self._claim(*row)

    async def _claim(self, transaction_uid: str, row_id: str, expires_at: float) -> str:
        lifetime = max(expires_at - self._clock.now(), 1)
        key = _PREFIX + transaction_uid
        return await self._state.claim(key, row_id, expires_in=lifetime)
