"""Short-lived state that replicas share. Losing all of it must lose no work."""

from typing import Protocol


class SharedState(Protocol):
    """Methods raise `Unavailable` in an outage."""

    async def put(self, key: str, value: str, *, expires_in: float) -> None: ...

    async def claim(self, key: str, value: str, *, expires_in: float) -> str:
        """Put the value unless the key has one, and return the one that it then has."""

    async def get(self, key: str) -> str | None: ...

    async def delete(self, key: str) -> None: ...

    async def scan(self, prefix: str) -> dict[str, str]:
        """Every live key that starts with `prefix`, with its value."""
