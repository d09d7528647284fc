"""The render pool renders few prints at a time, which bounds memory and keeps the hub fast."""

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
from dimsehub_print.rendering.page import OpenSpool, Page, build_page
from dimsehub_print.rendering.pdf import write_pdf
from dimsehub_print.rendering.tones import page_conditions

T = TypeVar("T")

_THREADS = 2


def _lower_thread_priority() -> None:
    """Let responses to devices go before rendering. Only Linux has a nice value for each thread."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.nice(10)


class RenderPool:
    """This class owns the rendering threads. Call `write_pdf` and `pdf_file` through `run`."""

    def __init__(self, blobs: BlobStore, text_renderer: Lettering, limits: Limits) -> None:
        self.blobs = blobs
        self.text_renderer = text_renderer
        self.limits = limits
        self._threads = ThreadPoolExecutor(_THREADS, "render", _lower_thread_priority)

    async def run(self, function: Callable[[], T]) -> T:
        """Call a blocking function in one of the rendering threads."""
        return await asyncio.get_running_loop().run_in_executor(self._threads, function)

    def spool_opener(self, content: PrintJob) -> OpenSpool:
        return partial(self.blobs.open, content.spool)

    def page(self, content: PrintJob, film: Film, *, use_printer_defaults: bool = True) -> Page:
        """Return the page for a film. `page_conditions` explains `use_printer_defaults`."""
        conditions = page_conditions(film, use_printer_defaults=use_printer_defaults)
        return build_page(film, self.spool_opener(content), self.text_renderer, conditions)

    def write_pdf(self, content: PrintJob, write: Callable[[bytes], object]) -> None:
        write_pdf((self.page(content, film) for film in content.films), write)

    def pdf_file(self, content: PrintJob) -> IO[bytes]:
        """Return the PDF as a temporary file, positioned at its start. The caller closes it."""
        with disk_errors():
            file = tempfile.TemporaryFile()  # noqa: SIM115
            self.write_pdf(content, file.write)
            file.seek(0)
        return file

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
