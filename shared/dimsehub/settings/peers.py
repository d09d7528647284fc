"""The [peers] and [[routes]] sections, with the header rules of a peer."""

import re
from collections.abc import Collection
from functools import cache
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator
from pydicom.config import RAISE
from pydicom.datadict import dictionary_VR, keyword_dict
from pydicom.uid import UID_dictionary  # type: ignore[attr-defined]
from pydicom.valuerep import STR_VR, validate_value

from dimsehub.dicom import uids
from dimsehub.dicom.attributes import Attributes
from dimsehub.dicom.charsets import character_set
from dimsehub.dicom.query.matching import InvalidKey, Matcher
from dimsehub.dicom.query.models import MatchOptions
from dimsehub.settings.deidentification import Deidentify
from dimsehub.settings.round_trips import check_round_trip
from dimsehub.settings.tls import PeerTls, Thumbprints, TlsSettings
from dimsehub.settings.types import LIST, AeTitle, File, Host, KeepDays, Networks, Seconds, Section
from dimsehub.settings.web_peers import WebPeerSettings
from dimsehub.util.suggestions import did_you_mean

_UIDS_BY_KEYWORD = {entry[4]: value for value, entry in UID_dictionary.items() if entry[4]}
_SYNTAXES_BY_KEYWORD = {
    name: value for name, value in _UIDS_BY_KEYWORD.items() if value in uids.TRANSFER_SYNTAXES
}
# Changing one of these would create a different instance, or corrupt its text or its pixels.
_PROTECTED = frozenset({
    "SOPClassUID", "SOPInstanceUID", "StudyInstanceUID", "SeriesInstanceUID",
    "SpecificCharacterSet", "PixelData", "Rows", "Columns", "NumberOfFrames", "HighBit",
    "BitsAllocated", "BitsStored", "SamplesPerPixel", "PhotometricInterpretation",
    "PixelRepresentation", "PlanarConfiguration",
})  # fmt: skip
_FIRST_DATA_SET_TAG = 0x00080000  # lower groups hold commands, file meta information and DICOMDIR


def _check_known(name: str, names: Collection[str], kind: str) -> str:
    """Return `name` if it is one of `names`. Otherwise raise, with a suggestion if one is near."""
    if not name or name not in names:
        hint = did_you_mean(name, names, otherwise="Use its keyword from DICOM PS3.6.")
        raise ValueError(f"{name} is not a {kind}. {hint}")
    return name


def _check_keyword(name: str) -> str:
    return _check_known(name, keyword_dict, "DICOM keyword")


def _transfer_syntax_uid(name: str) -> str:
    is_uid = name in uids.TRANSFER_SYNTAXES
    return (
        name
        if is_uid
        else _SYNTAXES_BY_KEYWORD[_check_known(name, _SYNTAXES_BY_KEYWORD, "transfer syntax")]
    )


def _sop_class_uid(name: str) -> str:
    return (
        name
        if name[:1].isdigit()
        else _UIDS_BY_KEYWORD[_check_known(name, _UIDS_BY_KEYWORD, "SOP class")]
    )


def _as_dicom_text(value: object) -> object:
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


def _check_text_keys(keys: dict[str, str]) -> dict[str, str]:
    if others := [keyword for keyword in keys if dictionary_VR(keyword) not in STR_VR]:
        raise ValueError(f"{others[0]} is not text, so a rule cannot test it")
    return keys


@cache
def tag_pattern(name: str) -> str:
    """Turn a keyword, or a tag such as (60**,3000), into a regular expression.

    The expression has eight hexadecimal digits, with a dot in place of each asterisk.
    """
    if parts := re.fullmatch(r"\(([0-9A-F*]{4}),([0-9A-F*]{4})\)", name.upper()):
        pattern = "".join(parts.groups()).replace("*", ".")
    elif name.isalnum() and name[0].isalpha():
        pattern = f"{keyword_dict[_check_keyword(name)]:08X}"
    else:
        raise ValueError(f"write {name} as a keyword or as a tag, such as (60**,3000)")
    if protected := [each for each in _PROTECTED if re.match(pattern, f"{keyword_dict[each]:08X}")]:
        raise ValueError(f"no rule may change {min(protected)}")
    return pattern


def _check_tag_pattern(name: str) -> str:
    tag_pattern(name)
    return name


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


Keyword = Annotated[str, AfterValidator(_check_keyword)]
SopClass = Annotated[str, AfterValidator(_sop_class_uid)]
Syntax = Annotated[str, AfterValidator(_transfer_syntax_uid)]
Syntaxes = Annotated[list[Syntax], LIST]
Titles = Annotated[list[AeTitle], LIST]
Text = Annotated[str, BeforeValidator(_as_dicom_text)]
Keys = Annotated[dict[Keyword, Text], AfterValidator(_check_matching_keys)]
TextKeys = Annotated[Keys, AfterValidator(_check_text_keys)]
TagPattern = Annotated[str, AfterValidator(_check_tag_pattern)]
CharacterSetTerm = Annotated[str, AfterValidator(_check_character_set)]
Service = Literal["store", "query", "retrieve", "worklist", "print"]


class Rule(Section):
    """One change to the header of an instance, and the conditions under which it is made."""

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
        """The attribute that the rule changes. It is empty for a rule that removes several."""
        return next(filter(None, self._keywords()), "")

    def _keywords(self) -> list[str | None]:
        written = self.set, self.fill, self.replace, self.map, self.repair
        return [*written, self.add_item, self.remove]

    @model_validator(mode="after")
    def _check_action(self) -> Self:
        if sum(map(bool, [*self._keywords(), self.remove_tags, self.remove_private])) != 1:
            raise ValueError(
                "a rule needs exactly one of set, fill, replace, map, repair, add_item, remove, "
                "remove_tags and remove_private"
            )
        new_values = [self.to is not None, self.to_now].count(True)
        if new_values != (1 if self.set or self.fill or self.replace else 0):
            raise ValueError(
                "`set`, `fill` and `replace` need either `to` or `to_now`, "
                "and the other rules accept neither"
            )
        if bool(self.values) != bool(self.map or self.add_item):
            raise ValueError(
                "`map` and `add_item` need `values`, and the other rules do not accept it"
            )
        keyword = self.keyword
        if keyword and (keyword in _PROTECTED or keyword_dict[keyword] < _FIRST_DATA_SET_TAG):
            raise ValueError(f"no rule may change {keyword}")
        return self

    @model_validator(mode="after")
    def _check_against_vr(self) -> Self:
        keyword = self.keyword
        vr = dictionary_VR(keyword) if keyword else ""
        if self.to_now and vr not in ("DA", "TM", "DT"):
            raise ValueError(f"`to_now` is for dates and times, and {keyword} is neither")
        if self.if_between and (vr not in ("DS", "IS") or self.if_between[0] > self.if_between[1]):
            raise ValueError(
                "`if_between` must be [lowest, highest], for an attribute of VR DS or IS"
            )
        if self.add_item and (vr != "SQ" or self.in_sequences):
            raise ValueError("`add_item` works only on a sequence at the top level of the data set")
        for key, value in self.values.items():
            # For `add_item` the keys are keywords. For `map` they are the values to replace.
            target = _check_keyword(key) if self.add_item else keyword
            check_value(target, value)
        if self.to is not None:
            check_value(keyword, self.to)
        return self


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


class ClassSyntaxes(Section):
    """A peer's transfer syntax settings that apply only to some SOP classes."""

    sop_classes: Annotated[list[SopClass], LIST, Field(min_length=1)]
    transfer_syntaxes: Syntaxes | None = None
    excluded_syntaxes: Syntaxes = []
    refused_syntaxes: Syntaxes = []


class Peer(WebPeerSettings):
    """Another DICOM application: its address, what it may do, and how the hub adapts to it."""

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
    reidentify: bool = False
    reidentify_days: KeepDays = 30
    result_within: float = Field(default=3600, ge=0, allow_inf_nan=False)  # 0 means no limit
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
    may_reject: bool | None = None  # None means the same as `rejection_notes`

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
    def _check_consistency(self) -> Self:
        if self.port and not self.host:
            raise ValueError("a peer with a port needs a host too")
        uses_tls = self.secure or self.uses_https
        if (self.trust or self.thumbprints or self.certificate_name) and not uses_tls:
            remedy = "an https:// URL" if self.url else "`secure = true`"
            raise ValueError(f"`trust`, `thumbprints` and `certificate_name` need {remedy}")
        if self.thumbprints and (self.trust or self.certificate_name):
            raise ValueError("with `thumbprints`, leave out `trust` and `certificate_name`")
        if self.rejection_notes and self.deidentify:
            raise ValueError(
                "a rejection note names the patient, so `rejection_notes` "
                "cannot be combined with `deidentify`"
            )
        check_round_trip(self)
        if self.commitment_node and not self.commitment:
            raise ValueError("`commitment_node` needs `commitment = true`")
        lossy = {
            _SYNTAXES_BY_KEYWORD["JPEGBaseline8Bit"],
            _SYNTAXES_BY_KEYWORD["JPEGExtended12Bit"],
        }
        preferred = set(self.transfer_syntaxes)
        for entry in self.by_class:
            preferred.update(entry.transfer_syntaxes or ())
        if self.lossy_psnr and _SYNTAXES_BY_KEYWORD["JPEG2000"] not in preferred:
            raise ValueError("`lossy_psnr` needs JPEG2000 in `transfer_syntaxes`")
        if self.lossy_quality and not lossy & preferred:
            raise ValueError(
                "`lossy_quality` needs JPEGBaseline8Bit or JPEGExtended12Bit in `transfer_syntaxes`"
            )
        return self

    @property
    def has_address(self) -> bool:
        """Whether the hub can call the peer, with DIMSE or with DICOMweb."""
        return bool(self.port or self.url)

    def security(self, tls: TlsSettings) -> PeerTls:
        """Return the TLS settings for connections with this peer."""
        return PeerTls(tls, self.trust or tls.trust, self.thumbprints, self.certificate_name)

    def may_use(self, service: Service) -> bool:
        """Return whether the peer is allowed to use this service of the hub."""
        return self.services is None or service in self.services

    def for_class(self, sop_class: str) -> "Peer":
        """Return the peer with the `by_class` settings for this SOP class applied.

        The preferred transfer syntaxes of the SOP class replace the general ones. Its excluded and
        refused transfer syntaxes are added to the general ones.
        """
        entries = [each for each in self.by_class if sop_class in each.sop_classes]
        if not entries:
            return self
        preferred = (
            each.transfer_syntaxes for each in entries if each.transfer_syntaxes is not None
        )
        excluded = [syntax for each in entries for syntax in each.excluded_syntaxes]
        refused = [syntax for each in entries for syntax in each.refused_syntaxes]
        changes = {
            "transfer_syntaxes": next(preferred, self.transfer_syntaxes),
            "excluded_syntaxes": self.excluded_syntaxes + excluded,
            "refused_syntaxes": self.refused_syntaxes + refused,
        }
        return self.model_copy(update=changes)

    def for_retrieves(self) -> "Peer":
        """Return the peer without the conversions that create a new instance.

        A C-MOVE or C-GET asks for an instance by its UID, so it must get exactly that instance.
        """
        return self.model_copy(
            update={"lossy_quality": None, "lossy_psnr": None, "wrap_refused": False}
        )


class Route(Section):
    """A rule that forwards the matching instances to peers or burners."""

    to: Annotated[Titles, Field(min_length=1)]
    calling: Titles = []
    called: Titles = []
    sop_classes: Annotated[list[SopClass], LIST] = []
    when: Keys = {}
    wait_for: Literal["series", "study"] | None = None
    quiet: Seconds = 60  # with `wait_for`, the hub sends after this long without a new instance
    priority: int = Field(default=0, ge=-1000, le=1000)

    @model_validator(mode="after")
    def _check_quiet(self) -> Self:
        if "quiet" in self.model_fields_set and not self.wait_for:
            raise ValueError('`quiet` needs `wait_for = "series"` or `wait_for = "study"`')
        return self

    def applies_to(self, callers: Collection[str], called_ae: str, sop_class: str) -> bool:
        """Return whether the AE titles and the SOP class match. Use `matcher` to test `when`."""
        return (
            (not self.calling or any(caller in self.calling for caller in callers))
            and (not self.called or called_ae in self.called)
            and (not self.sop_classes or sop_class in self.sop_classes)
        )

    def matcher(self) -> Matcher:
        keys: Attributes = {**self.when}
        return Matcher(keys, MatchOptions(empty_values=True))
