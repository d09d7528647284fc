"""The requests of the calls that return a list, which a caller can read a page at a time."""

from collections.abc import Iterable
from itertools import islice
from typing import Annotated, TypeVar

from pydantic import Field

from dimsehub.contracts.call import Request

_ItemT = TypeVar("_ItemT")

Offset = Annotated[int, Field(ge=0, le=10**9)]


class ListRequest(Request):
    """Selects a page of a list. Without a limit and an offset, it selects the whole list."""

    limit: int | None = Field(default=None, ge=1)
    """The maximum number of results. Null means no limit."""
    offset: Offset = 0
    """The number of results to skip."""

    def page_of(self, items: Iterable[_ItemT]) -> list[_ItemT]:
        """Return the requested part of a whole list, which must be in a stable order."""
        return list(islice(items, self.offset, None))[: self.limit]
