"""A lost connection, as the clients of Kafka and Redis should report it."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def lost_connections() -> Iterator[None]:
    """uvloop raises RuntimeError for a write to a closed socket, which neither client expects."""
    try:
        yield
    except RuntimeError as error:
        if "the handler is closed" in str(error):
            raise ConnectionResetError("the connection was lost") from error
        raise
