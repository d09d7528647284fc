"""This module encodes text in a device's character sets, and checks the text that peers return."""

from collections.abc import Iterator
from contextlib import suppress

from pydicom.valuerep import CUSTOMIZABLE_CHARSET_VR

from dimsehub.dicom.attributes import (
    CHARACTER_SET,
    Attributes,
    text,
    to_elements_in_charset,
    vr_of_keyword,
)
from dimsehub.dicom.charsets import character_set
from dimsehub.dicom.elements import Elements
from dimsehub.dicom.net.messages import DimseResponse
from dimsehub_emulator.profiles.schema import Profile
from dimsehub_emulator.step_runner import StepRunner

_ASCII = {"", "ISO_IR 6", "ISO 2022 IR 6"}
_GARBLED = "The device shows garbled text, and copies it into its images."


def can_read(profile: Profile, declared: str) -> bool:
    """Return whether the device supports every term of a Specific Character Set."""
    known = {term for each in profile.character_sets for term in each.split("\\")}
    return {*declared.split("\\")} <= known | _ASCII


def encode_for_device(profile: Profile, attributes: Attributes) -> Elements:
    """Encode attributes in their original character set, if the device supports it.

    Otherwise use the device's first character set that can represent them. If none can, replace the
    unsupported characters with question marks.
    """
    original = text(attributes, CHARACTER_SET)
    candidates = list(profile.character_sets)
    if original not in _ASCII and can_read(profile, original):
        candidates.insert(0, original)
    for declared in candidates:
        with suppress(UnicodeEncodeError):
            return to_elements_in_charset(attributes, declared)
    default = profile.character_sets[0]
    return to_elements_in_charset(_with_question_marks(attributes, default), default)


def read_match(runner: StepRunner, response: DimseResponse) -> Attributes:
    """Decode a C-FIND match as the device would, and report character set problems."""
    default = runner.profile.character_sets[0]
    match = response.attributes(default)
    declared = text(match, CHARACTER_SET)
    all_text = "".join(_text_values(match))
    remedy = (
        f"Configure the peer to respond to this AE title in {default}, and to declare that in "
        f"{CHARACTER_SET}."
    )
    if not can_read(runner.profile, declared):
        what = f"A response is in {declared}, which the device does not support."
        if all_text.isascii():
            device_reaction = "The device would garble any accented letter."
            runner.add_finding(
                "warning", "character-set", what, device=device_reaction, remedy=remedy
            )
        else:
            runner.add_finding("failed", "character-set", what, device=_GARBLED, remedy=remedy)
    elif "\ufffd" in all_text or (declared != "ISO_IR 192" and _is_utf8_misread(all_text)):
        what = f"A response is read as {declared or default}, but it uses another encoding."
        runner.add_finding("failed", "character-set", what, device=_GARBLED, remedy=remedy)
    elif declared in _ASCII and not all_text.isascii():
        what = "A response has non-ASCII characters, but declares no character set."
        device_reaction = f"The device reads them as {default}."
        runner.add_finding("warning", "character-set", what, device=device_reaction, remedy=remedy)
    return match


def _is_utf8_misread(all_text: str) -> bool:
    """Return whether the text looks like UTF-8 that was decoded as Latin-1."""
    try:
        return all_text.encode("latin_1").decode() != all_text
    except UnicodeError:
        return False


def _text_values(attributes: Attributes) -> Iterator[str]:
    for keyword, value in attributes.items():
        if isinstance(value, list):
            yield from (each for item in value for each in _text_values(item))
        elif vr_of_keyword(keyword) in CUSTOMIZABLE_CHARSET_VR:
            yield value + " "


def _with_question_marks(attributes: Attributes, declared: str) -> Attributes:
    def encodable(character: str) -> str:
        try:
            character_set(declared).encode(character)
        except UnicodeEncodeError:
            return "?"
        return character

    return {
        keyword: "".join(map(encodable, value))
        if isinstance(value, str)
        else [_with_question_marks(item, declared) for item in value]
        for keyword, value in attributes.items()
    }
