"""Read a deflated data set."""

import zlib
from typing import IO

from dimsehub.dicom.elements import MalformedDataSet
from dimsehub.dicom.limits import Limits

_READ_SIZE = 16 * 1024


class Inflater:
    """Inflates a deflated data set (PS3.5 A.5) piece by piece, up to `limits.inflated_size`."""

    def __init__(self, file: IO[bytes], limits: Limits) -> None:
        self._max_size = limits.inflated_size
        self._file = file
        self._zlib = zlib.decompressobj(-zlib.MAX_WBITS)
        self._position = 0

    def read_at(self, offset: int, size: int) -> bytes:
        """Skip forward to an offset in the inflated bytes, and read from there."""
        self._check_size(offset)  # fail at once, without inflating up to that offset
        while self._position < offset and self.read(min(offset - self._position, 1 << 20)):
            pass
        return self.read(size)

    def read(self, size: int) -> bytes:
        inflated = b""
        while len(inflated) < size and not self._zlib.eof:
            deflated = self._zlib.unconsumed_tail or self._file.read(_READ_SIZE)
            try:
                piece = self._zlib.decompress(deflated, size - len(inflated))
            except zlib.error:
                raise MalformedDataSet("The deflated data set is corrupt") from None
            if not (piece or deflated or self._zlib.eof):
                raise MalformedDataSet("The deflated data set is truncated")
            inflated += piece
        self._position += len(inflated)
        self._check_size(self._position)
        return inflated

    def _check_size(self, size: int) -> None:
        if size > self._max_size:
            raise MalformedDataSet("The data set inflates to more than `limits.inflated_size`")
