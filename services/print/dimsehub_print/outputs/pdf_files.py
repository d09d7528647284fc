"""A print as a PDF in the films' folder, with a preview of each film."""

from collections.abc import Callable
from contextlib import closing
from datetime import datetime
from functools import partial

from dimsehub.platform.jobs import Job
from dimsehub.platform.ports.blobs import BlobStore, keep_blob
from dimsehub_print.outputs.base import Output
from dimsehub_print.rendering.pool import RenderPool
from dimsehub_print.rendering.raster import preview
from dimsehub_print.spooler import Print, Progress, Spooler


class PdfFileOutput(Output):
    def __init__(
        self, spooler: Spooler, render_pool: RenderPool, store: Callable[[], BlobStore], prefix: str
    ) -> None:
        super().__init__(spooler, render_pool)
        self._store, self._prefix = store, prefix

    async def run(self, job: Job) -> None:
        found = await self.spooler.print_of(job)
        # No label or name goes into it: those are the patient's.
        stem = f"{datetime.fromtimestamp(found.created_at).astimezone():%Y%m%d-%H%M%S}-{found.id}"
        await self.render_pool.run(partial(self._write, found, self._prefix + stem))
        await self.spooler.note(job, Progress(0, "", [f"Its file is {stem}.pdf."]))

    def _write(self, found: Print, stem: str) -> None:
        store, content = self._store(), found.content
        with closing(store.draft()) as draft:
            self.render_pool.write_pdf(content, draft.write)
            draft.keep(f"{stem}.pdf")
        for number, film in enumerate(content.films, 1):
            keep_blob(store, f"{stem}-{number}.png", preview(self.render_pool.page(content, film)))
