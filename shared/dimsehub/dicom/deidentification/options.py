"""What a caller chooses about de-identification. The hub's settings have this shape."""

from collections.abc import Sequence
from typing import Protocol


class Options(Protocol):
    """A level, and the changes to it."""

    @property
    def level(self) -> str: ...
    @property
    def retain(self) -> Sequence[str]: ...
    @property
    def keep(self) -> Sequence[str]: ...
    @property
    def remove(self) -> Sequence[str]: ...
    @property
    def include_burned_in(self) -> bool: ...
