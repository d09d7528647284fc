"""The limit on the number of connections that one address may have to a port."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from dimsehub.settings import Settings


class ConnectionLimit:
    """Counts the open connections of each address, for one listening port."""

    def __init__(self, settings: Settings) -> None:
        # The default is high, because behind a load balancer all devices may share one address.
        default = max(512, 2 * settings.dicom.max_associations)
        self.limit = settings.limits.connections_per_address or default
        self._open: Counter[str] = Counter()

    @contextmanager
    def counting(self, host: str) -> Iterator[int]:
        """Count one connection of this address while the block runs.

        Yields the number of connections by which the address is now over its limit.
        """
        self._open[host] += 1
        try:
            yield max(self._open[host] - self.limit, 0)
        finally:
            self._open[host] -= 1
            if not self._open[host]:
                del self._open[host]
