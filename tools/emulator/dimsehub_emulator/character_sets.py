"""A device's character sets: how it writes text, and whether it can read a peer's."""

from collections.abc import Iterator
from contextlib import suppress

from pydicom.valuerep import CUSTOMIZABLE_CHARSET_VR

from dimsehub.dicom.attributes import CHARACTER_SET, Attributes, declared_in, text, vr_of_keyword
from dimsehub.dicom.charsets import character_set
from dimsehub.dicom.elements import Elements
from dimsehub.dicom.net.messages import Response
from dimsehub_emulator.profiles.schema import Profile
from dimsehub_emulator.step_runner import StepRunner

_ASCII = {"", "ISO_IR 6", "ISO 2022 IR 6"}
_GARBLED = "It shows the text garbled, and copies it so into its images."


def can_read(profile: Profile, declared: str) -> bool:
    known = {term for each in profile.character_sets for term in each.split("\\")}
    return {*declared.split("\\")} <= known | _ASCII


def encode_for_device(profile: Profile, attributes: Attributes) -> Elements:
    """In the set that they came in, or else the device's first that holds them."""
    came_in = text(attributes, CHARACTER_SET)
    for declared in [came_in] * (came_in not in _ASCII and can_read(profile, came_in)):
        with suppress(UnicodeEncodeError):
            return declared_in(attributes, declared)
    for declared in profile.character_sets:
        with suppress(UnicodeEncodeError):
            return declared_in(attributes, declared)
    usual = profile.character_sets[0]
    return declared_in(_with_question_marks(attributes, usual), usual)


def read_match(runner: StepRunner, response: Response) -> Attributes:
    """A match as the device reads it. What is wrong with its character set goes in the report."""
    usual = runner.profile.character_sets[0]
    found = response.attributes(usual)
    declared, words = text(found, CHARACTER_SET), "".join(_text_values(found))
    remedy = f"Have the peer answer this AE title in {usual}, and say so in {CHARACTER_SET}."
    if not can_read(runner.profile, declared):
        what = f"An answer is in {declared}, which the device does not have."
        if words.isascii():
            runner.find("warning", "character-set", what, "It garbles any accent.", remedy)
        else:
            runner.find("failed", "character-set", what, _GARBLED, remedy)
    elif "\ufffd" in words or (declared != "ISO_IR 192" and _is_utf8_misread(words)):
        what = f"An answer is not written in {declared or usual}, in which it is read."
        runner.find("failed", "character-set", what, _GARBLED, remedy)
    elif declared in _ASCII and not words.isascii():
        what = "An answer has letters beyond ASCII, but names no character set."
        runner.find("warning", "character-set", what, f"It reads them as {usual}.", remedy)
    return found


def _is_utf8_misread(words: str) -> bool:
    try:
        return words.encode("latin_1").decode() != words
    except UnicodeError:
        return False


def _text_values(attributes: Attributes) -> Iterator[str]:
    for keyword, value in attributes.items():
        if isinstance(value, list):
            yield from (each for item in value for each in _text_values(item))
        elif vr_of_keyword(keyword) in CUSTOMIZABLE_CHARSET_VR:
            yield value + " "


def _with_question_marks(attributes: Attributes, declared: str) -> Attributes:
    def held(character: str) -> str:
        try:
            character_set(declared).encode(character)
        except UnicodeEncodeError:
            return "?"
        return character

    return {
        keyword: "".join(map(held, value))
        if isinstance(value, str)
        else [_with_question_marks(item, declared) for item in value]
        for keyword, value in attributes.items()
    }
