"""Parse DICOM keywords as people write them in a CSV header or a JSON key."""

import re
from functools import cache, lru_cache

from pydicom.datadict import dictionary_description, dictionary_VM, keyword_dict

from dimsehub.dicom.attributes import Attributes, Value, items, keyword_of, vr_of_keyword
from dimsehub.dicom.worklist import PROCEDURE_CODES, SCHEDULED_STEP_SEQUENCE
from dimsehub.util.suggestions import MIN_SIMILARITY, similar_name

KeyPath = tuple[str, ...]  # the keywords of the enclosing sequences, then the attribute's own

_CODE_PARTS = ("CodeValue", "CodingSchemeDesignator", "CodingSchemeVersion", "CodeMeaning")
_TAG = re.compile(r"\(?([0-9a-f]{4}),? ?([0-9a-f]{4})\)?", re.I)


@cache
def is_multi_valued(keyword: str) -> bool:
    return dictionary_VM(keyword) != "1"


def parse_key_path(name: str) -> KeyPath | None:
    """Return the path that a name refers to, or None if it is unknown.

    The name may be a keyword, a tag or the attribute's name in the standard, in any letter case. A
    dot leads into a sequence.
    """
    keywords = [parse_keyword(part) for part in name.split(".")]
    if not all(keywords) or any(vr_of_keyword(each) != "SQ" for each in keywords[:-1]):
        keywords = [parse_keyword(name)]
    if keywords[0] == SCHEDULED_STEP_SEQUENCE and len(keywords) > 1:
        del keywords[0]
    if keywords[0] in _CODE_PARTS:  # alone, these mean the requested procedure's code
        keywords.insert(0, PROCEDURE_CODES)
    return tuple(keywords) if all(keywords) else None


def nearest_keyword(name: str, min_similarity: float = MIN_SIMILARITY) -> str | None:
    """Return the keyword that the name is probably a misspelling of, or None if none is near."""
    spelling = similar_name(name, _keywords_by_spelling(), min_similarity)
    return _keywords_by_spelling()[spelling] if spelling else None


def set_at_path(attributes: Attributes, path: KeyPath, value: Value) -> None:
    """Set a value, inside the first item of each sequence on its path."""
    for sequence in path[:-1]:
        attributes[sequence] = items(attributes, sequence) or [{}]
        attributes = items(attributes, sequence)[0]
    attributes[path[-1]] = value


@lru_cache(maxsize=1024)
def parse_keyword(name: str) -> str:
    """Return the keyword for a keyword, tag or attribute name, or "" if it is unknown."""
    if tag := _TAG.fullmatch(name.strip()):
        return keyword_of(int(tag[1] + tag[2], 16))
    return _keywords_by_spelling().get(_letters_and_digits(name), "")


def _letters_and_digits(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


@cache
def _keywords_by_spelling() -> dict[str, str]:
    """Return the keyword for each simplified attribute name and each simplified keyword."""
    by_name = {}
    by_keyword = {}
    for keyword, tag in keyword_dict.items():
        if tag >= 0x00080000 and keyword_of(tag):
            by_name[_letters_and_digits(dictionary_description(tag))] = keyword
            by_keyword[_letters_and_digits(keyword)] = keyword
    return by_name | by_keyword
