"""What a caller chooses about de-identification. The hub's settings have this shape."""

from collections.abc import Sequence
from typing import Protocol

from pydantic import SecretStr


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


Rectangle = tuple[int, int, int, int]  # left, top, width and height, from 0


class BlankingRule(Protocol):
    """Where one model of device writes text into pictures of one size. Names may have wildcards."""

    @property
    def manufacturer(self) -> str: ...
    @property
    def model(self) -> str: ...
    @property
    def software(self) -> str: ...
    @property
    def columns(self) -> int: ...
    @property
    def rows(self) -> int: ...
    @property
    def rectangles(self) -> Sequence[Rectangle]: ...


class Site(Protocol):
    """What all de-identification at one site has in common."""

    @property
    def secret(self) -> SecretStr | None: ...
    @property
    def blank(self) -> Sequence[BlankingRule]: ...
