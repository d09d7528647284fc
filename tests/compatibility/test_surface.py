"""These tests check that the public surface stays as docs/reference/compatibility.md promises."""

import pytest

from dimsehub.settings import Settings
from tests.support import surface


@pytest.mark.parametrize("part", surface.PARTS)
def test_nothing_public_is_removed_or_changed(part):
    pinned = surface.pinned(part)

    lost = pinned - set(surface.PARTS[part]())

    assert pinned and sorted(lost) == [], "see docs/design/maintenance.md"


def test_a_new_setting_is_compatible_unless_it_is_required():
    class Optional(Settings):
        further: int = 1

    class Required(Settings):
        further: int

    before = set(surface.settings())

    assert before < set(surface.facts_read(Optional, "settings"))
    assert before - set(surface.facts_read(Required, "settings")) == {"settings needs nothing"}
