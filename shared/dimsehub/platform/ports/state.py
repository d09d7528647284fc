"""Short-lived state that replicas share. No work may depend on it, because it can be lost."""

from typing import Protocol


class SharedState(Protocol):
    """A key-value store whose entries expire. Methods raise `Unavailable` during an outage."""

    async def put(self, key: str, value: str, *, expires_in: float) -> None: ...

    async def claim(self, key: str, value: str, *, expires_in: float) -> str:
        """Set the value unless the key has one already, and return the value that it then has."""

    async def get(self, key: str) -> str | None: ...

    async def delete(self, key: str) -> None: ...

    async def scan(self, prefix: str) -> dict[str, str]:
        """Return every unexpired key that starts with `prefix`, with its value."""
