"""Normalize person names for case-insensitive and fuzzy matching (PS3.4 C.2.2.2.1)."""

import re
import unicodedata

import jellyfish

_UNACCENTED = str.maketrans({"ø": "o", "ł": "l", "đ": "d", "æ": "ae", "œ": "oe", "ı": "i"})


def name_groups(name: str) -> list[str]:
    """Return the alphabetic, ideographic and phonetic groups, in lower case.

    Trailing carets are removed.
    """
    # Lower each character alone, because str.lower chooses a sigma by its position in the word.
    folded = "".join(map(str.lower, unicodedata.normalize("NFC", name))).replace("ς", "σ")
    groups = ("^".join(part.strip() for part in group.split("^")) for group in folded.split("="))
    return [group.rstrip("^") for group in groups][:3]


def name_words(name: str) -> list[str]:
    """Return a name's words, ignoring case, accents and character width. Wildcards are kept."""
    decomposed = unicodedata.normalize("NFKD", name.casefold()).translate(_UNACCENTED)
    bare = "".join(character for character in decomposed if not unicodedata.combining(character))
    return re.findall(r"(?:[^\W_]|[*?])+", bare.casefold().replace("'", ""))


def sound_of(word: str) -> str:
    """Return a word's Metaphone code in capitals. It is empty for a short or non-Latin word."""
    word = word.rstrip("*")
    return jellyfish.metaphone(word) if word.isascii() and word.isalpha() and len(word) > 2 else ""
