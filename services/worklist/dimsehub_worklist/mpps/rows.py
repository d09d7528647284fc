"""The stored state of an MPPS."""

from typing import Any, NamedTuple, Self

import sqlalchemy as sa

from dimsehub.dicom.attributes import Attributes
from dimsehub_worklist.tables import steps


class MppsRow(NamedTuple):
    """A row of `steps`: one MPPS, with all its messages applied."""

    uid: str
    status: str
    calling_ae: str
    created_at: float
    changed_at: float
    was_created: bool  # its N-CREATE has arrived
    was_whole: bool  # it has ended, and all its instances were in storage at some time
    attributes: Attributes

    @classmethod
    def of(cls, row: sa.Row[*tuple[Any, ...]]) -> Self:
        """Convert a row of `SELECT_MPPS`, which may have further columns at its end."""
        return cls(*row[: len(cls._fields)])


SELECT_MPPS = sa.select(*(steps.c[name] for name in MppsRow._fields))


def load_mpps(uid: str, db: sa.Connection) -> MppsRow | None:
    row = db.execute(SELECT_MPPS.where(steps.c.uid == uid)).first()
    return MppsRow.of(row) if row else None
