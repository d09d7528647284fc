"""The [[hl7.senders]] entries: how one application's HL7 messages are read and acknowledged."""

import re
from typing import Annotated, Literal, NamedTuple, Self
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, Field, model_validator
from pydicom.datadict import dictionary_VR
from pydicom.valuerep import STR_VR

from dimsehub.settings.dicom_values import Keyword, Text, check_value
from dimsehub.settings.types import LIST, Section
from dimsehub.util.text_files import hl7_codec

_POSITION = re.compile(r"([A-Z][A-Z0-9]{2})[-.]([1-9]\d*)(?:[-.]([1-9]\d*))?(?:[-.]([1-9]\d*))?")


class FieldPosition(NamedTuple):
    """A position in a message, such as OBR-4.2. A component of 0 means that none is named."""

    segment: str
    field: int
    component: int = 0
    subcomponent: int = 0

    @classmethod
    def parse(cls, name: str) -> Self:
        if not (match := _POSITION.fullmatch(name.strip().upper())):
            raise ValueError(
                f"{name!r} is not an HL7 field. Use a form such as OBR-2, OBR-4.2 or PID-3.4.1"
            )
        return cls(match[1], *(int(number or 0) for number in match.groups()[1:]))

    def __str__(self) -> str:
        return f"{self.segment}-" + ".".join(str(number) for number in self[1:] if number)


def _check_character_set(name: str) -> str:
    if not hl7_codec(name):
        raise ValueError(
            f"{name!r} is not a known character set. Use a name such as 8859/2 or windows-1251"
        )
    return name


def _check_time_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(
            f"{name!r} is not a known time zone. Use a name such as Europe/Berlin or UTC"
        ) from None
    return name


def _normalise_message_type(name: str) -> str:
    name = name.strip().upper()
    if not re.fullmatch(r"(\w{3}|\*)(\^(\w{3}|\*))?", name):
        raise ValueError(f"{name!r} is not a message type. Use a form such as SIU or ADT^A05")
    return name.removesuffix("^*")


Hl7CharacterSet = Annotated[str, AfterValidator(_check_character_set)]
Issuers = Annotated[list[Text], LIST]
ProcessingIds = Annotated[list[Literal["P", "T", "D"]], LIST, Field(min_length=1)]
_Position = Annotated[str, AfterValidator(lambda name: str(FieldPosition.parse(name)))]


class Hl7Sender(Section):
    """The settings for messages whose MSH-3 is `application` and whose MSH-4 is `facility`.

    An empty `application` or `facility` matches every message.
    """

    application: Text = ""
    facility: Text = ""

    fields: dict[Keyword, Annotated[list[_Position], LIST]] = {}
    values: dict[Keyword, dict[str, Text]] = {}
    issuer: Text = ""
    issuers: Issuers = []
    time_zone: Annotated[str, AfterValidator(_check_time_zone)] | None = None
    character_set: Hl7CharacterSet | None = None
    ignore: Annotated[list[Annotated[str, AfterValidator(_normalise_message_type)]], LIST] = []
    processing_ids: ProcessingIds = ["P"]
    original_acknowledgements: bool = False

    @model_validator(mode="after")
    def _check_values(self) -> Self:
        check_value("IssuerOfPatientID", self.issuer)
        for keyword in self.fields:
            if dictionary_VR(keyword) not in STR_VR and not keyword.endswith("CodeSequence"):
                raise ValueError(
                    f"{keyword} is neither text nor a code, so an HL7 field cannot fill it"
                )
        for keyword, replacements in self.values.items():
            if dictionary_VR(keyword) not in STR_VR:
                raise ValueError(f"{keyword} is not text, so its values cannot be mapped")
            for value in replacements.values():
                check_value(keyword, value)
        return self

    def matches(self, application: str, facility: str) -> bool:
        pairs = (self.application, application), (self.facility, facility)
        return all(expected.casefold() in ("", actual.casefold()) for expected, actual in pairs)

    def ignores(self, message_type: str, event: str) -> bool:
        names = {"*", message_type, f"{message_type}^{event}", f"*^{event}"}
        return not names.isdisjoint(self.ignore)

    def positions(self, keyword: str) -> list[FieldPosition]:
        """Return the HL7 fields that are configured as the source of this DICOM attribute."""
        return [FieldPosition.parse(name) for name in self.fields.get(keyword, ())]
