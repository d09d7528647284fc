"""Unique IDs for what happens thousands of times a second. They are no secrets."""

import os
import random
from uuid import UUID

_random = random.Random()  # seeded by the system, and out of reach of `random.seed`
os.register_at_fork(after_in_child=_random.seed)


def new_id() -> UUID:
    """uuid4 makes a system call, and with it hands the GIL to another thread."""
    return UUID(int=_random.getrandbits(128), version=4)
