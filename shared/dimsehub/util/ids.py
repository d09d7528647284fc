"""Fast unique IDs for things that happen thousands of times a second. Never use one as a secret."""

import os
import random
from uuid import UUID

_random = random.Random()  # seeded by the system, and not affected by `random.seed`
os.register_at_fork(after_in_child=_random.seed)


def new_id() -> UUID:
    """Return a random UUID. Unlike `uuid4`, it makes no system call that would release the GIL."""
    return UUID(int=_random.getrandbits(128), version=4)
