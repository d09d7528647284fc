"""Suggestions for a misspelt name, such as a setting, a DICOM keyword or an AE title."""

import difflib
import re
from collections.abc import Iterable

# Two swapped letters in a name of four, as in "prot" for "port", give exactly this similarity.
MIN_SIMILARITY = 0.75


def similar_name(
    name: str, known: Iterable[str], min_similarity: float = MIN_SIMILARITY
) -> str | None:
    """Return the known name that `name` is probably a misspelling of, or None if none is near.

    Letter case, spaces and punctuation are ignored. The similarity ranges from 0 to 1.
    """
    by_spelling = {_letters_and_digits(each): each for each in known}
    matches = difflib.get_close_matches(_letters_and_digits(name), by_spelling, 1, min_similarity)
    return by_spelling[matches[0]] if matches else None


def did_you_mean(name: str, known: Iterable[str], otherwise: str) -> str:
    """Return the sentence "Did you mean X?" if a known name is near, and `otherwise` if not."""
    suggestion = similar_name(name, known)
    return f"Did you mean {suggestion}?" if suggestion else otherwise


def _letters_and_digits(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()
