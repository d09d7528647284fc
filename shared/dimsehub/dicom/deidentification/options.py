"""The options of de-identification, as protocols. The hub's settings classes implement them."""

from collections.abc import Sequence
from typing import Protocol

from pydantic import SecretStr


class Options(Protocol):
    """A de-identification level, and the profile options and attributes that modify it."""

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
    """The rectangles in which one device model burns text into pictures of one size.

    The manufacturer, model and software may contain wildcards.
    """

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
    """The settings that all de-identification at one site shares."""

    @property
    def secret(self) -> SecretStr | None: ...
    @property
    def blank(self) -> Sequence[BlankingRule]: ...
