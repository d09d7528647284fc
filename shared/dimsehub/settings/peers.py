"""Peers, their header rules, and the routes that lead to them."""

import re
from collections.abc import Collection
from functools import cache
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator
from pydicom.datadict import dictionary_VR, keyword_dict
from pydicom.uid import UID_dictionary  # type: ignore[attr-defined]
from pydicom.valuerep import STR_VR, validate_value

from dimsehub.dicom import uids
from dimsehub.dicom.attributes import Attributes
from dimsehub.dicom.charsets import character_set
from dimsehub.dicom.query.matching import BadKey, Matcher
from dimsehub.dicom.query.models import MatchOptions
from dimsehub.settings.deidentification import Deidentify
from dimsehub.settings.tls import Security, Thumbprints, TlsSettings
from dimsehub.settings.types import LIST, AeTitle, File, Host, Networks, Seconds, Section
from dimsehub.util.suggestions import did_you_mean

_UIDS = {entry[4]: value for value, entry in UID_dictionary.items() if entry[4]}
_SYNTAXES = {name: value for name, value in _UIDS.items() if value in uids.TRANSFER_SYNTAXES}
# A rule that touched these would make another instance of it, or spoil its text or its pixels.
_FIXED = {"SOPClassUID", "SOPInstanceUID", "StudyInstanceUID", "SeriesInstanceUID"}
_FIXED |= {"SpecificCharacterSet", "PixelData", "Rows", "Columns", "NumberOfFrames", "HighBit"}
_FIXED |= {"BitsAllocated", "BitsStored", "SamplesPerPixel", "PhotometricInterpretation"}
_FIXED |= {"PixelRepresentation", "PlanarConfiguration"}


def _known(name: str, names: Collection[str], what: str) -> str:
    if not name or name not in names:
        hint = did_you_mean(name, names, otherwise="Use its keyword from DICOM PS3.6.")
        raise ValueError(f"{name} is not a {what}. {hint}")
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


def _of_text(keys: dict[str, str]) -> dict[str, str]:
    if others := [keyword for keyword in keys if dictionary_VR(keyword) not in STR_VR]:
        raise ValueError(f"{others[0]} is not text, so a rule cannot test it")
    return keys


@cache
def tag_pattern(name: str) -> str:
    """Eight hexadecimal digits, with a dot for any digit: a regular expression."""
    if parts := re.fullmatch(r"\(([0-9A-F*]{4}),([0-9A-F*]{4})\)", name.upper()):
        pattern = "".join(parts.groups()).replace("*", ".")
    elif name.isalnum() and name[0].isalpha():
        pattern = f"{keyword_dict[_known(name, keyword_dict, 'DICOM keyword')]:08X}"
    else:
        raise ValueError(f"write {name} as a keyword or as a tag, such as (60**,3000)")
    if fixed := [each for each in _FIXED if re.match(pattern, f"{keyword_dict[each]:08X}")]:
        raise ValueError(f"no rule may change {min(fixed)}")
    return pattern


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
TextKeys = Annotated[Keys, AfterValidator(_of_text)]
TagPattern = Annotated[str, AfterValidator(lambda name: tag_pattern(name) and name)]
CharacterSetTerm = Annotated[str, AfterValidator(_character_set)]
Service = Literal["store", "query", "retrieve", "worklist", "print"]


class Rule(Section):
    """One change to a header, and the conditions under which it is made."""

    set: Keyword | None = None
    fill: Keyword | None = None
    replace: Keyword | None = None
    to: Text | None = None
    to_now: bool = False
    map: Keyword | None = None
    add_item: Keyword | None = None
    values: dict[str, Text] = {}
    repair: Literal["PatientAge", "PatientSex"] | None = None
    remove: Keyword | None = None
    remove_tags: list[TagPattern] = []
    remove_private: bool = False

    when: TextKeys = {}
    unless: TextKeys = {}
    if_between: Annotated[list[float], Field(min_length=2, max_length=2)] | None = None
    in_sequences: bool = False

    @property
    def keyword(self) -> str:
        """Empty for a rule that removes several."""
        return next(filter(None, self._keywords()), "")

    def _keywords(self) -> list[str | None]:
        written = self.set, self.fill, self.replace, self.map, self.repair
        return [*written, self.add_item, self.remove]

    @model_validator(mode="after")
    def _one_action(self) -> Self:
        if sum(map(bool, [*self._keywords(), self.remove_tags, self.remove_private])) != 1:
            raise ValueError(
                "a rule has one of set, fill, replace, map, repair, add_item, remove, "
                "remove_tags and remove_private"
            )
        if (self.to is not None) + self.to_now != bool(self.set or self.fill or self.replace):
            raise ValueError("`set`, `fill` and `replace` go with `to` or with `to_now`")
        if bool(self.values) != bool(self.map or self.add_item):
            raise ValueError("`map` and `add_item` go with `values`")
        keyword = self.keyword
        if keyword and (keyword in _FIXED or keyword_dict[keyword] < 0x00080000):
            raise ValueError(f"no rule may change {keyword}")
        return self

    @model_validator(mode="after")
    def _fits_its_attribute(self) -> Self:
        keyword = self.keyword
        vr = dictionary_VR(keyword) if keyword else ""
        if self.to_now and vr not in ("DA", "TM", "DT"):
            raise ValueError(f"`to_now` is for dates and times, and {keyword} is neither")
        if self.if_between and (vr not in ("DS", "IS") or self.if_between[0] > self.if_between[1]):
            raise ValueError("`if_between` is the lowest and highest value of a DS or an IS")
        if self.add_item and (vr != "SQ" or self.in_sequences):
            raise ValueError("`add_item` is for a sequence at the top level")
        for key, value in self.values.items():
            check_value(
                _known(key, keyword_dict, "DICOM keyword") if self.add_item else keyword, value
            )
        if self.to is not None:
            check_value(keyword, self.to)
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


class ClassSyntaxes(Section):
    """A peer's transfer syntaxes for some SOP classes."""

    sop_classes: Annotated[list[SopClass], LIST, Field(min_length=1)]
    transfer_syntaxes: Syntaxes | None = None
    excluded_syntaxes: Syntaxes = []
    refused_syntaxes: Syntaxes = []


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
    refused_syntaxes: Syntaxes = []
    by_class: list[ClassSyntaxes] = []
    lossy_quality: Annotated[int, Field(ge=1, le=100)] | None = None
    lossy_psnr: Annotated[int, Field(ge=30, le=80)] | None = None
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

    issuer: Annotated[str, Field(min_length=1, max_length=64)] | None = None
    rejection_notes: bool = False
    may_reject: bool | None = None  # as `rejection_notes` unless it is set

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
        if self.rejection_notes and self.deidentify:
            raise ValueError(
                "a rejection note names the patient, so it cannot go with `deidentify`"
            )
        if self.commitment_node and not self.commitment:
            raise ValueError("`commitment_node` needs `commitment = true`")
        lossy = {_SYNTAXES["JPEGBaseline8Bit"], _SYNTAXES["JPEGExtended12Bit"]}
        preferred = {*self.transfer_syntaxes}.union(
            *(c.transfer_syntaxes or () for c in self.by_class)
        )
        if self.lossy_psnr and _SYNTAXES["JPEG2000"] not in preferred:
            raise ValueError("`lossy_psnr` needs JPEG2000 in `transfer_syntaxes`")
        if self.lossy_quality and not lossy & preferred:
            raise ValueError(
                "`lossy_quality` needs JPEGBaseline8Bit or JPEGExtended12Bit in `transfer_syntaxes`"
            )
        return self

    def security(self, tls: TlsSettings) -> Security:
        return Security(tls, self.trust or tls.trust, self.thumbprints, self.certificate_name)

    def may(self, service: Service) -> bool:
        return self.services is None or service in self.services

    def for_class(self, sop_class: str) -> "Peer":
        """A class's preferences replace the general ones, and its exclusions add to them."""
        if not (own := [each for each in self.by_class if sop_class in each.sop_classes]):
            return self
        ranked = (each.transfer_syntaxes for each in own if each.transfer_syntaxes is not None)
        changes = {
            "transfer_syntaxes": next(ranked, self.transfer_syntaxes),
            "excluded_syntaxes": self.excluded_syntaxes
            + [s for c in own for s in c.excluded_syntaxes],
            "refused_syntaxes": self.refused_syntaxes
            + [s for c in own for s in c.refused_syntaxes],
        }
        return self.model_copy(update=changes)

    def for_retrieves(self) -> "Peer":
        """Who asks for an instance by its UID must get that instance."""
        return self.model_copy(
            update={"lossy_quality": None, "lossy_psnr": None, "wrap_refused": False}
        )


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
