"""The time by which jobs wait and are ordered, which a step of the wall clock does not move."""

import threading
import time
from datetime import UTC, datetime


class JobClock:
    """Starts at the wall clock's time, and then runs with the monotonic clock.

    Every change to a queue stores this time, and a process that reads a later one catches up with
    it. So the time does not go back across a restart, and replicas agree on it even if their wall
    clocks do not.
    """

    def __init__(self) -> None:
        self._base, self._lock = time.time() - time.monotonic(), threading.Lock()

    def now(self) -> float:
        return self._base + time.monotonic()

    def catch_up(self, stored: float) -> float:
        """Return the time, which is now no earlier than `stored`."""
        with self._lock:
            self._base = max(self._base, stored - time.monotonic())
        return self.now()

    @property
    def lead(self) -> float:
        """The seconds by which it is ahead of the wall clock."""
        return self.now() - time.time()

    def shown(self, moment: float) -> datetime:
        """One of its times, as the wall clock has it now."""
        return datetime.fromtimestamp(moment - round(self.lead), UTC)

    def moment_of(self, shown: datetime) -> float:
        """The reverse of `shown`."""
        return shown.timestamp() + round(self.lead)
