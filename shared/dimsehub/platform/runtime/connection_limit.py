"""How many connections each address has to one port."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from dimsehub.settings import Settings


class Crowd:
    def __init__(self, settings: Settings) -> None:
        # All devices may seem to come from one address, that of a load balancer.
        usual = max(512, 2 * settings.dicom.max_associations)
        self.most = settings.limits.connections_per_address or usual
        self._open: Counter[str] = Counter()

    @contextmanager
    def joined(self, host: str) -> Iterator[int]:
        """Gives by how many the address is now over its limit."""
        self._open[host] += 1
        try:
            yield max(self._open[host] - self.most, 0)
        finally:
            self._open[host] -= 1
            if not self._open[host]:
                del self._open[host]
