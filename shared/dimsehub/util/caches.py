"""A cache that is limited by the memory of its values."""

import threading
from collections import OrderedDict
from typing import Generic, TypeVar

T = TypeVar("T")


class SizedCache(Generic[T]):
    """Keeps the most recently used values, up to `max_size` bytes. It is thread-safe."""

    def __init__(self, max_size: int) -> None:
        self._max_size = max_size
        self._size = 0
        self._entries: OrderedDict[str, tuple[T, int]] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: str) -> T | None:
        with self._lock:
            if key not in self._entries:
                return None
            self._entries.move_to_end(key)
            return self._entries[key][0]

    def put(self, key: str, value: T, size: int) -> None:
        """Add a value of `size` bytes, unless it is larger than the whole cache."""
        if size > self._max_size:
            return
        with self._lock:
            self._remove(key)
            self._entries[key] = value, size
            self._size += size
            while self._size > self._max_size:
                self._remove(next(iter(self._entries)))

    def forget(self, key: str) -> None:
        with self._lock:
            self._remove(key)

    def _remove(self, key: str) -> None:
        if entry := self._entries.pop(key, None):
            self._size -= entry[1]
