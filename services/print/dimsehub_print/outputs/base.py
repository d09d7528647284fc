"""What the outputs share."""

import sqlalchemy as sa

from dimsehub.errors import Unavailable
from dimsehub.platform.jobs import Job, Kind
from dimsehub_print.rendering.pool import RenderPool
from dimsehub_print.spooler import Spooler, progress_of


class Held(Unavailable):
    """The printer cannot go on until somebody sees to it. `info` is a term of PS3.3 C.13.9.1."""

    def __init__(self, reason: str, info: str) -> None:
        super().__init__(reason)
        self.info = info


class Output(Kind):
    def __init__(self, spooler: Spooler, render_pool: RenderPool) -> None:
        self.spooler, self.render_pool = spooler, render_pool

    def explain(self, db: sa.Connection, job: Job) -> list[str]:
        return [
            *progress_of(db, job.id).notes,
            f"`dimsehub films explain {job.subject}` shows its film.",
        ]
