"""Peers, their header rules, and the routes that lead to them."""

import difflib
import re
from collections.abc import Collection
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator
from pydicom._uid_dict import UID_dictionary
from pydicom.datadict import dictionary_VR, keyword_dict
from pydicom.valuerep import STR_VR, validate_value

from dimsehub.dicom import uids
from dimsehub.dicom.attributes import Attributes
from dimsehub.dicom.charsets import character_set
from dimsehub.dicom.query.matching import BadKey, Matcher
from dimsehub.dicom.query.models import MatchOptions
from dimsehub.settings.deidentification import Deidentify
from dimsehub.settings.tls import Security, Thumbprints, TlsSettings
from dimsehub.settings.types import LIST, AeTitle, File, Host, Networks, Seconds, Section

_UIDS = {entry[4]: value for value, entry in UID_dictionary.items() if entry[4]}
_SYNTAXES = {name: value for name, value in _UIDS.items() if value in uids.TRANSFER_SYNTAXES}
# A rule that touched these would make another instance of it, or spoil its text or its pixels.
_FIXED = {"SOPClassUID", "SOPInstanceUID", "StudyInstanceUID", "SeriesInstanceUID"}
_FIXED |= {"SpecificCharacterSet", "PixelData", "Rows", "Columns", "NumberOfFrames", "HighBit"}
_FIXED |= {"BitsAllocated", "BitsStored", "SamplesPerPixel", "PhotometricInterpretation"}
_FIXED |= {"PixelRepresentation", "PlanarConfiguration"}


def _known(name: str, names: Collection[str], what: str) -> str:
    if not name or name not in names:
        (nearest,) = difflib.get_close_matches(name, names, 1, cutoff=0)
        raise ValueError(f"{name} is no {what}; the nearest is {nearest}")
    return name


def _syntax(name: str) -> str:
    is_uid = name in uids.TRANSFER_SYNTAXES
    return name if is_uid else _SYNTAXES[_known(name, _SYNTAXES, "transfer syntax")]


def _sop_class(name: str) -> str:
    return name if name[:1].isdigit() else _UIDS[_known(name, _UIDS, "SOP class")]


def _key_text(value: object) -> object:
    if isinstance(value, list):
        return "\\".join(map(str, value))
    return str(value) if isinstance(value, int | float) else value


def _matchable(keys: dict[str, str]) -> dict[str, str]:
    if sequences := [keyword for keyword in keys if dictionary_VR(keyword) == "SQ"]:
        raise ValueError(f"{sequences[0]} is a sequence, which cannot be tested here")
    try:
        Matcher({**keys}, MatchOptions(empty_values=True))
    except BadKey as error:
        raise ValueError(str(error)) from None
    return keys


def _character_set(term: str) -> str:
    spelling = r"|GB18030|GBK|ISO_IR \d+|(ISO 2022 IR \d+)?(\\ISO 2022 IR \d+)*"
    needs_escapes = term in ("ISO_IR 58", "ISO_IR 87", "ISO_IR 149", "ISO_IR 159")
    if needs_escapes or not (re.fullmatch(spelling, term) and character_set(term).is_known):
        raise ValueError(
            f"{term!r} is no Specific Character Set, such as 'ISO_IR 100', 'ISO_IR 192', "
            r"'GB18030' or '\ISO 2022 IR 87'"
        )
    return "" if term == "ISO_IR 6" else term  # the default repertoire is not declared


Keyword = Annotated[str, AfterValidator(lambda name: _known(name, keyword_dict, "DICOM keyword"))]
SopClass = Annotated[str, AfterValidator(_sop_class)]
Syntax = Annotated[str, AfterValidator(_syntax)]
Syntaxes = Annotated[list[Syntax], LIST]
Titles = Annotated[list[AeTitle], LIST]
Text = Annotated[str, BeforeValidator(_key_text)]
Keys = Annotated[dict[Keyword, Text], AfterValidator(_matchable)]
CharacterSetTerm = Annotated[str, AfterValidator(_character_set)]
Service = Literal["store", "query", "retrieve", "worklist", "print"]


class Rule(Section):
    set: Keyword | None = None
    fill: Keyword | None = None
    to: Text | None = None
    map: Keyword | None = None
    values: dict[str, Text] = {}
    remove: Keyword | None = None
    remove_private: bool = False

    @model_validator(mode="after")
    def _one_action(self) -> Self:
        keywords = [each for each in (self.set, self.fill, self.map, self.remove) if each]
        if len(keywords) + self.remove_private != 1:
            raise ValueError("a rule has one of set, fill, map, remove and remove_private")
        if (self.to is not None) != bool(self.set or self.fill) or bool(self.values) != bool(
            self.map
        ):
            raise ValueError("`set` and `fill` go with `to`, and `map` goes with `values`")
        if keywords and (keywords[0] in _FIXED or keyword_dict[keywords[0]] < 0x00080000):
            raise ValueError(f"no rule may change {keywords[0]}")
        for value in [*self.values.values(), *([] if self.to is None else [self.to])]:
            check_value(keywords[0], value)
        return self


def check_value(keyword: str, value: str) -> None:
    vr = dictionary_VR(keyword)
    if vr not in STR_VR:
        raise ValueError(f"{keyword} is not text, so a rule can only remove it")
    try:
        for part in value.split("\\"):
            validate_value(vr, part, 2)  # pydicom's RAISE
    except ValueError:
        raise ValueError(f"{value!r} is no valid {keyword}, whose VR is {vr}") from None


class Peer(Section):
    host: Host | None = None
    port: Annotated[int, Field(ge=1, le=65535)] | None = None
    calls_as: Titles = []
    get_without_role: bool = False

    secure: bool = False
    trust: File | None = None
    thumbprints: Thumbprints = ()
    certificate_name: str | None = None
    addresses: Networks = []
    services: Annotated[list[Service], LIST] | None = None

    transfer_syntaxes: Syntaxes = []
    excluded_syntaxes: Syntaxes = []
    lossy_quality: Annotated[int, Field(ge=1, le=100)] | None = None
    wrap_refused: bool = False
    deidentify: Deidentify | None = None
    rules_out: list[Rule] = []
    rules_in: list[Rule] = []

    commitment: bool = False
    commitment_node: AeTitle | None = None
    commitment_delay: float = Field(default=0, ge=0, allow_inf_nan=False)
    commitment_for: Literal["job", "instance"] = "job"
    commitment_expiry: Seconds = 3600
    commitment_resends: int = Field(default=1, ge=0)

    commit_after: AeTitle | None = None
    report_on_new_association: bool = False

    worklist_character_sets: Annotated[list[CharacterSetTerm], LIST] = []
    worklist_filter: Keys = {}
    worklist_limit: Annotated[int, Field(ge=1)] | None = None
    mpps_after_completion: bool = False

    print_optional_attributes: bool = True
    print_warnings: bool = True
    print_events: bool = True
    print_in_tenths: bool = False

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.port and not self.host:
            raise ValueError("a peer with a port needs a host too")
        if (self.trust or self.thumbprints or self.certificate_name) and not self.secure:
            raise ValueError("its certificate is checked only with `secure = true`")
        if self.thumbprints and (self.trust or self.certificate_name):
            raise ValueError("with `thumbprints`, leave out `trust` and `certificate_name`")
        if self.commitment_node and not self.commitment:
            raise ValueError("`commitment_node` needs `commitment = true`")
        lossy = {_SYNTAXES["JPEGBaseline8Bit"], _SYNTAXES["JPEGExtended12Bit"]}
        if self.lossy_quality and not lossy & {*self.transfer_syntaxes}:
            raise ValueError(
                "`lossy_quality` needs JPEGBaseline8Bit or JPEGExtended12Bit in `transfer_syntaxes`"
            )
        return self

    def security(self, tls: TlsSettings) -> Security:
        return Security(tls, self.trust or tls.trust, self.thumbprints, self.certificate_name)

    def may(self, service: Service) -> bool:
        return self.services is None or service in self.services

    def for_retrieves(self) -> "Peer":
        """Who asks for an instance by its UID must get that instance."""
        return self.model_copy(update={"lossy_quality": None, "wrap_refused": False})


class Route(Section):
    to: Annotated[Titles, Field(min_length=1)]
    calling: Titles = []
    called: Titles = []
    sop_classes: Annotated[list[SopClass], LIST] = []
    when: Keys = {}
    wait_for: Literal["series", "study"] | None = None
    quiet: Seconds = 60
    priority: int = Field(default=0, ge=-1000, le=1000)

    @model_validator(mode="after")
    def _quiet_needs_a_wait(self) -> Self:
        if "quiet" in self.model_fields_set and not self.wait_for:
            raise ValueError('`quiet` needs `wait_for = "series"` or `wait_for = "study"`')
        return self

    def takes(self, callers: Collection[str], called_ae: str, sop_class: str) -> bool:
        """But for `when`, which `matcher` tests."""
        tests = (self.calling, callers), (self.called, [called_ae]), (self.sop_classes, [sop_class])
        return all(not allowed or {*actual} & {*allowed} for allowed, actual in tests)

    def matcher(self) -> Matcher:
        keys: Attributes = {**self.when}
        return Matcher(keys, MatchOptions(empty_values=True))
