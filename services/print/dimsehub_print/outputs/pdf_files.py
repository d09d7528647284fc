"""This output writes a print to the film folder, as one PDF and a PNG preview of each film."""

from collections.abc import Callable
from contextlib import closing
from datetime import datetime
from functools import partial

from dimsehub.dicom.printing.film import PrintJob
from dimsehub.platform.jobs import Job
from dimsehub.platform.ports.blobs import BlobStore, keep_blob
from dimsehub_print.outputs.base import OutputHandler
from dimsehub_print.rendering.pool import RenderPool
from dimsehub_print.rendering.raster import preview_png
from dimsehub_print.spooler import JobProgress, Spooler


class PdfFileOutput(OutputHandler):
    """This handler writes the files to the store that `open_store` returns, under `key_prefix`."""

    def __init__(
        self,
        spooler: Spooler,
        render_pool: RenderPool,
        open_store: Callable[[], BlobStore],
        key_prefix: str,
    ) -> None:
        super().__init__(spooler, render_pool)
        self._open_store = open_store
        self._key_prefix = key_prefix

    async def run(self, job: Job) -> None:
        print_ = await self.spooler.load_print(job)
        # The file name has no film label and no patient name, because both are patient data.
        created = datetime.fromtimestamp(print_.created_at).astimezone()
        stem = f"{created:%Y%m%d-%H%M%S}-{print_.id}"
        await self.render_pool.run(partial(self._write, print_.content, self._key_prefix + stem))
        await self.spooler.save_progress(job, JobProgress(notes=[f"The file is {stem}.pdf."]))

    def _write(self, content: PrintJob, stem: str) -> None:
        store = self._open_store()
        with closing(store.draft()) as draft:
            self.render_pool.write_pdf(content, draft.write)
            draft.keep(f"{stem}.pdf")
        for number, film in enumerate(content.films, 1):
            page = self.render_pool.page(content, film)
            keep_blob(store, f"{stem}-{number}.png", preview_png(page))
