"""Read a deflated data set."""

import zlib
from typing import IO

from dimsehub.dicom.elements import MalformedDataSet
from dimsehub.dicom.limits import Limits

_WINDOW = 16 * 1024


class Inflater:
    """The inflated bytes of a deflated data set (PS3.5 A.5), a bounded piece at a time."""

    def __init__(self, file: IO[bytes], limits: Limits) -> None:
        self._max_size = limits.inflated_size
        self._file = file
        self._zlib = zlib.decompressobj(-zlib.MAX_WBITS)
        self._position = 0

    def read_at(self, offset: int, size: int) -> bytes:
        self._check(offset)  # before the time that it takes to get there
        while self._position < offset and self.read(min(offset - self._position, 1 << 20)):
            pass
        return self.read(size)

    def read(self, size: int) -> bytes:
        inflated = b""
        while len(inflated) < size and not self._zlib.eof:
            deflated = self._zlib.unconsumed_tail or self._file.read(_WINDOW)
            try:
                piece = self._zlib.decompress(deflated, size - len(inflated))
            except zlib.error:
                raise MalformedDataSet("Data set is not validly deflated") from None
            if not (piece or deflated or self._zlib.eof):
                raise MalformedDataSet("Deflated data set is cut off")
            inflated += piece
        self._position += len(inflated)
        self._check(self._position)
        return inflated

    def _check(self, size: int) -> None:
        if size > self._max_size:
            raise MalformedDataSet("It inflates to more than `limits.inflated_size`")
