"""The DICOM values that the settings contain: keywords, UIDs, matching keys and character sets."""

import re
from collections.abc import Collection
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator
from pydicom.config import RAISE
from pydicom.datadict import dictionary_VR, keyword_dict
from pydicom.uid import UID_dictionary  # type: ignore[attr-defined]
from pydicom.valuerep import STR_VR, validate_value

from dimsehub.dicom import uids
from dimsehub.dicom.charsets import character_set
from dimsehub.dicom.query.matching import InvalidKey, Matcher
from dimsehub.dicom.query.models import MatchOptions
from dimsehub.settings.types import LIST, AeTitle
from dimsehub.util.suggestions import did_you_mean

_UIDS_BY_KEYWORD = {entry[4]: value for value, entry in UID_dictionary.items() if entry[4]}
SYNTAXES_BY_KEYWORD = {
    name: value for name, value in _UIDS_BY_KEYWORD.items() if value in uids.TRANSFER_SYNTAXES
}
FIRST_DATA_SET_TAG = 0x00080000  # lower groups hold commands, file meta information and DICOMDIR


def _check_known(name: str, names: Collection[str], kind: str) -> str:
    """Return `name` if it is one of `names`. Otherwise raise, with a suggestion if one is near."""
    if not name or name not in names:
        hint = did_you_mean(name, names, otherwise="Use its keyword from DICOM PS3.6.")
        raise ValueError(f"{name} is not a {kind}. {hint}")
    return name


def check_keyword(name: str) -> str:
    return _check_known(name, keyword_dict, "DICOM keyword")


def _transfer_syntax_uid(name: str) -> str:
    is_uid = name in uids.TRANSFER_SYNTAXES
    return (
        name
        if is_uid
        else SYNTAXES_BY_KEYWORD[_check_known(name, SYNTAXES_BY_KEYWORD, "transfer syntax")]
    )


def _sop_class_uid(name: str) -> str:
    return (
        name
        if name[:1].isdigit()
        else _UIDS_BY_KEYWORD[_check_known(name, _UIDS_BY_KEYWORD, "SOP class")]
    )


def as_dicom_text(value: object) -> object:
    """Turn a TOML number or list into the text of a DICOM value."""
    if isinstance(value, list):
        return "\\".join(map(str, value))
    return str(value) if isinstance(value, int | float) else value


def _check_matching_keys(keys: dict[str, str]) -> dict[str, str]:
    if sequences := [keyword for keyword in keys if dictionary_VR(keyword) == "SQ"]:
        raise ValueError(f"{sequences[0]} is a sequence, which cannot be tested here")
    try:
        Matcher({**keys}, MatchOptions(empty_values=True))
    except InvalidKey as error:
        raise ValueError(str(error)) from None
    return keys


def _check_character_set(term: str) -> str:
    syntax_of_terms = r"|GB18030|GBK|ISO_IR \d+|(ISO 2022 IR \d+)?(\\ISO 2022 IR \d+)*"
    needs_escapes = term in ("ISO_IR 58", "ISO_IR 87", "ISO_IR 149", "ISO_IR 159")
    if needs_escapes or not (re.fullmatch(syntax_of_terms, term) and character_set(term).is_known):
        raise ValueError(
            f"{term!r} is not a valid Specific Character Set. "
            "Use a term such as 'ISO_IR 100', 'ISO_IR 192', "
            r"'GB18030' or '\ISO 2022 IR 87'"
        )
    return "" if term == "ISO_IR 6" else term  # the default repertoire is not declared


Keyword = Annotated[str, AfterValidator(check_keyword)]
SopClass = Annotated[str, AfterValidator(_sop_class_uid)]
Syntax = Annotated[str, AfterValidator(_transfer_syntax_uid)]
Syntaxes = Annotated[list[Syntax], LIST]
Titles = Annotated[list[AeTitle], LIST]
Text = Annotated[str, BeforeValidator(as_dicom_text)]
Keys = Annotated[dict[Keyword, Text], AfterValidator(_check_matching_keys)]
CharacterSetTerm = Annotated[str, AfterValidator(_check_character_set)]


def check_value(keyword: str, value: str) -> None:
    """Raise `ValueError` unless `value` is valid for the attribute's VR."""
    vr = dictionary_VR(keyword)
    if vr not in STR_VR:
        raise ValueError(f"{keyword} is not text, so a rule can only remove it")
    try:
        for part in value.split("\\"):
            validate_value(vr, part, RAISE)
    except ValueError:
        raise ValueError(f"{value!r} is not a valid {keyword}, whose VR is {vr}") from None
