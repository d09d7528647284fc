"""Render prints in threads, few at a time, so that memory is bounded and the hub stays prompt."""

import asyncio
import os
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import IO, TypeVar

from dimsehub.dicom.limits import Limits
from dimsehub.dicom.printing.film import Film, PrintJob
from dimsehub.platform.ports.blobs import BlobStore, disk_errors
from dimsehub.util.text_images import Lettering
from dimsehub_print.rendering.marks import OpenSpool, Page, page_of
from dimsehub_print.rendering.pdf import write_pdf
from dimsehub_print.rendering.tones import medium_of

T = TypeVar("T")


def _give_way() -> None:
    """A device that waits for an answer comes before a film. On Linux a thread has its own nice."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.nice(10)


class Darkroom:
    def __init__(self, blobs: BlobStore, lettering: Lettering, limits: Limits) -> None:
        self.limits = limits
        self.blobs, self.lettering = blobs, lettering
        self._threads = ThreadPoolExecutor(2, "darkroom", _give_way)

    async def run(self, work: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._threads, work)

    def spool_of(self, job: PrintJob) -> OpenSpool:
        return partial(self.blobs.open, job.spool)

    def page(self, job: PrintJob, film: Film, *, usual_medium: bool = True) -> Page:
        return page_of(
            film, self.spool_of(job), self.lettering, medium_of(film, usual=usual_medium)
        )

    def write_pdf(self, job: PrintJob, write: Callable[[bytes], object]) -> None:
        write_pdf((self.page(job, film) for film in job.films), write)

    def pdf_file(self, job: PrintJob) -> IO[bytes]:
        """A temporary file, at its start."""
        with disk_errors():
            file = tempfile.TemporaryFile()  # noqa: SIM115
            self.write_pdf(job, file.write)
            file.seek(0)
        return file

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
