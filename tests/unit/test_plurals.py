"""This test covers the plural forms in messages."""

import pytest

from dimsehub.util.wording import count


@pytest.mark.parametrize(
    ("number", "noun", "expected"),
    [
        (1, "study", "1 study"),
        (0, "study", "0 studies"),
        (2, "decoy", "2 decoys"),
        (2, "day", "2 days"),
        (2, "series", "2 series"),
        (1200, "instance", "1,200 instances"),
    ],
)
def test_a_count_has_the_right_plural(number, noun, expected):
    assert count(number, noun) == expected
