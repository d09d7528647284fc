"""Hold an association's images in a scratch file, and copy them to a blob when they are printed.

The file has no name, so the system removes it even after an abort or a crash.
"""

import asyncio
import io
import tempfile
from collections.abc import Sequence
from contextlib import closing, suppress
from typing import IO

from dimsehub.dicom.elements import Elements
from dimsehub.dicom.net.association import DimseRequest
from dimsehub.dicom.printing.classes import NO_MEMORY
from dimsehub.dicom.printing.film import SPOOL_FOLDER, Film
from dimsehub.dicom.reader import read_data_set
from dimsehub.dicom.status import DimseFailure
from dimsehub.dicom.writer import read_value, swap_bytes
from dimsehub.errors import describe
from dimsehub.platform.ports.blobs import BlobStore, disk_errors, new_blob_key
from dimsehub_gateway.printing.session import FilmBox

_MAX_SCRATCH_SIZE = 4 << 30


class ScratchFile:
    """The temporary file for one association's pixels, created when the first image arrives."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None

    async def receive(self, request: DimseRequest) -> Elements:
        """Append the request's data set to the file and parse it. Long values stay in the file."""
        try:
            file = self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
            start = file.seek(0, io.SEEK_END)
            async for piece, _ in request.data.pieces():
                if file.tell() + len(piece) > _MAX_SCRATCH_SIZE:
                    raise DimseFailure(
                        NO_MEMORY, "The film session has too many pixels; print and delete films"
                    )
                await asyncio.to_thread(file.write, piece)
            file.seek(start)
            return read_data_set(
                file, request.context.transfer_syntax, limits=request.association.limits
            )
        except OSError as error:
            raise DimseFailure(
                NO_MEMORY, f"The temporary folder failed: {describe(error)}"
            ) from error

    def spool(self, blobs: BlobStore, boxes: Sequence[FilmBox]) -> tuple[str, list[Film]]:
        """Write the pixels to a new blob, and return its key and the films. Does blocking I/O.

        Each image in the returned films has its offset in the blob.
        """
        films = [box.film.model_copy(deep=True) for box in boxes]
        offset = 0
        with disk_errors(), closing(blobs.draft()) as draft:
            for box, film in zip(boxes, films, strict=True):
                for position, image in film.boxes.items():
                    image.picture.offset = offset
                    value, swapped_as = box.pixels[position]
                    for piece in read_value(value, self._file):
                        draft.write(swap_bytes(piece, swapped_as))
                        offset += len(piece)
            key = new_blob_key(SPOOL_FOLDER)
            draft.keep(key)
        return key, films

    def clear(self) -> None:
        """Discard all pixels."""
        file, self._file = self._file, None
        if file:
            with suppress(OSError):  # data that could not be flushed is being discarded anyway
                file.close()
