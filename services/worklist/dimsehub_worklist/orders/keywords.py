"""DICOM keywords as people write them in a header or as a key."""

import difflib
import re
from functools import cache, lru_cache

from pydicom._dicom_dict import DicomDictionary
from pydicom.datadict import dictionary_VM

from dimsehub.dicom.attributes import Attributes, Value, items, keyword_of, vr_of_keyword
from dimsehub.dicom.worklist import PROCEDURE_CODES, STEPS

KeyPath = tuple[str, ...]

_CODE_PARTS = ("CodeValue", "CodingSchemeDesignator", "CodingSchemeVersion", "CodeMeaning")
_TAG = re.compile(r"\(?([0-9a-f]{4}),? ?([0-9a-f]{4})\)?", re.I)


@cache
def is_multi_valued(keyword: str) -> bool:
    return dictionary_VM(keyword) != "1"


def parse_key_path(name: str) -> KeyPath | None:
    """Of a keyword, a tag or the standard's name, in any case. Dots lead into a sequence."""
    keywords = [parse_keyword(part) for part in name.split(".")]
    if not all(keywords) or any(vr_of_keyword(each) != "SQ" for each in keywords[:-1]):
        keywords = [parse_keyword(name)]
    if keywords[0] == STEPS and len(keywords) > 1:
        del keywords[0]
    if keywords[0] in _CODE_PARTS:  # on their own, they are the requested procedure's
        keywords.insert(0, PROCEDURE_CODES)
    return tuple(keywords) if all(keywords) else None


def nearest_keyword(name: str, cutoff: float = 0) -> str | None:
    found = difflib.get_close_matches(_bare(name), _by_spelling(), 1, cutoff)
    return _by_spelling()[found[0]] if found else None


def set_at_path(attributes: Attributes, path: KeyPath, value: Value) -> None:
    for sequence in path[:-1]:
        attributes[sequence] = items(attributes, sequence) or [{}]
        attributes = items(attributes, sequence)[0]
    attributes[path[-1]] = value


@lru_cache(maxsize=1024)
def parse_keyword(name: str) -> str:
    """Empty if there is none."""
    if tag := _TAG.fullmatch(name.strip()):
        return keyword_of(int(tag[1] + tag[2], 16))
    return _by_spelling().get(_bare(name), "")


def _bare(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


@cache
def _by_spelling() -> dict[str, str]:
    entries = [
        entry for tag, entry in DicomDictionary.items() if tag >= 0x00080000 and keyword_of(tag)
    ]
    names = {_bare(name): keyword for _, _, name, _, keyword in entries}
    return names | {_bare(entry[4]): entry[4] for entry in entries}
