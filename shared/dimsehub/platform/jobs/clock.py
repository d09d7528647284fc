"""The clock that orders and schedules jobs. Setting the system's wall clock does not affect it."""

import threading
import time
from datetime import UTC, datetime


class JobClock:
    """A clock that starts at the wall clock's time, and then runs with the monotonic clock.

    Every change to a queue stores this clock's time, and a process that reads a later time catches
    up with it. So the time never goes back across a restart, and replicas agree on it even if their
    wall clocks differ.
    """

    def __init__(self) -> None:
        self._base = time.time() - time.monotonic()
        self._lock = threading.Lock()

    def now(self) -> float:
        return self._base + time.monotonic()

    def catch_up(self, stored: float) -> float:
        """Advance the clock to `stored` if it is behind, and return the current time."""
        with self._lock:
            self._base = max(self._base, stored - time.monotonic())
        return self.now()

    @property
    def lead(self) -> float:
        """The number of seconds by which this clock is ahead of the wall clock."""
        return self.now() - time.time()

    def to_wall_clock(self, job_time: float) -> datetime:
        """Convert a time of this clock to the wall clock, to show it to people."""
        return datetime.fromtimestamp(job_time - round(self.lead), UTC)

    def from_wall_clock(self, wall_time: datetime) -> float:
        """Convert a time of the wall clock to this clock."""
        return wall_time.timestamp() + round(self.lead)
