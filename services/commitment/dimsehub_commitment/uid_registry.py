"""Transaction UIDs in the shared state, each until it expires. The tables can put them all back."""

import sqlalchemy as sa

from dimsehub.platform.jobs import JobStore
from dimsehub.platform.ports.state import SharedState
from dimsehub_commitment.tables import transactions

_PREFIX = "transaction:"
_BEGUN = "transactions-begun"
_COMPLETE = "transactions-complete"  # it goes missing whenever the others do


class UidsInUse:
    def __init__(self, state: SharedState, jobs: JobStore) -> None:
        self._state, self._tables, self._clock = state, jobs.tables, jobs.clock

    async def claim(self, transaction_uid: str, transaction_id: str, expires_at: float) -> str:
        """The ID of the transaction that has this UID: the given one, unless another came first."""
        await self.restore()
        return await self._claim(transaction_uid, transaction_id, expires_at)

    async def restore(self) -> None:
        while not await self._state.get(_COMPLETE):
            await self._state.put(_BEGUN, "yes", expires_in=3600)
            await self._put_back()
            await self._state.put(_COMPLETE, "yes", expires_in=365 * 86400)
            if not await self._state.get(_BEGUN):  # it was emptied again meanwhile
                await self._state.delete(_COMPLETE)

    async def _put_back(self) -> None:
        live = sa.select(*transactions.c["transaction_uid", "id", "expires_at"])
        live = live.where(transactions.c.expires_at > self._clock.now()).order_by(
            transactions.c.created_at
        )
        for row in await self._tables.read(lambda db: db.execute(live).all()):
            await self._claim(*row)

    async def _claim(self, transaction_uid: str, transaction_id: str, expires_at: float) -> str:
        lifetime = max(expires_at - self._clock.now(), 1)
        return await self._state.claim(
            _PREFIX + transaction_uid, transaction_id, expires_in=lifetime
        )
