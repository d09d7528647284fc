"""Keep the frame indexes of recently used files, so that a header is read once for all frames."""

import threading
from typing import IO

from dimsehub.dicom.codecs.frame_index import FrameIndex
from dimsehub.dicom.limits import Limits
from dimsehub.util.caches import SizedCache

_MAX_MEMORY = 32 << 20
_LOCKS = 64


class FrameIndexCache:
    """The frame indexes by blob key. A blob never changes, so an entry is never outdated."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._indexes: SizedCache[FrameIndex] = SizedCache(_MAX_MEMORY)
        self._locks = [threading.Lock() for _ in range(_LOCKS)]

    def get(self, blob_key: str, file: IO[bytes], syntax: str) -> FrameIndex:
        """Return the index of the inflated data set at the file's position. This blocks."""
        if index := self._indexes.get(blob_key):
            return index
        # A viewer asks for several frames at once, and only one request should read the header.
        with self._locks[hash(blob_key) % _LOCKS]:
            if not (index := self._indexes.get(blob_key)):
                index = FrameIndex(file, syntax, self._limits)
                self._indexes.put(blob_key, index, index.memory)
            return index

    def forget(self, blob_key: str) -> None:
        """Drop an index that may have been read from a damaged file."""
        self._indexes.forget(blob_key)
