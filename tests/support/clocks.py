"""This module gives a hub's processes a wall clock that the test can set and move.

    hub = start_hub(settings, mode, clock=HOUR)  # an hour fast; 0 is the right time
    hub.clock.step(-HOUR)                        # at once, in every running service
    with hub.storage.down():
        hub.clock.set(0)                         # the offset lasts across restarts

It moves `time.time`, `datetime.now` and their like. It leaves the monotonic clock, the times of
files, `hub.cli`, the servers and the test itself alone. libfaketime cannot do this: when it spares
the monotonic clock, Debian 12's makes Python's `time.sleep` fail.
"""

import mmap
from pathlib import Path

HOUR = 3600
VARIABLE = "PYTEST_HUB_CLOCK"


def _shared_offset(path):
    """Map the file that holds the offset in nanoseconds. All processes see a change at once."""
    with Path(path).open("r+b") as file:
        return memoryview(mmap.mmap(file.fileno(), 8)).cast("q")


class Clock:
    """This clock applies to each process that is started with its environment `variables`."""

    def __init__(self, path, offset=0):
        path.write_bytes(bytes(8))
        self.variables, self._offset = {VARIABLE: str(path)}, _shared_offset(path)
        self.set(offset)

    @property
    def offset(self):
        """The number of seconds by which the clock is fast."""
        return self._offset[0] / 1e9

    def set(self, offset):
        self._offset[0] = round(offset * 1e9)

    def step(self, seconds):
        self.set(self.offset + seconds)


def follow(path):
    """Give this process the `Clock` that is kept at `path`, until the process ends."""
    import time_machine

    offset, traveller = _shared_offset(path), time_machine.travel(0).start()
    traveller.time_ns = lambda: time_machine.escape_hatch.time.time_ns() + offset[0]
