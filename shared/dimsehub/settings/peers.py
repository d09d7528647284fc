"""The [peers] section."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from dimsehub.settings.delivery import DeliverySettings
from dimsehub.settings.dicom_values import (
    SYNTAXES_BY_KEYWORD,
    CharacterSetTerm,
    Keys,
    SopClass,
    Syntaxes,
    Titles,
)
from dimsehub.settings.header_rules import Rule
from dimsehub.settings.round_trips import check_round_trip
from dimsehub.settings.tls import PeerTls, Thumbprints, TlsSettings
from dimsehub.settings.types import LIST, AeTitle, File, Host, KeepDays, Networks, Seconds, Section

Service = Literal["store", "query", "retrieve", "worklist", "print"]


class ClassSyntaxes(Section):
    """A peer's transfer syntax settings that apply only to some SOP classes."""

    sop_classes: Annotated[list[SopClass], LIST, Field(min_length=1)]
    transfer_syntaxes: Syntaxes | None = None
    excluded_syntaxes: Syntaxes = []
    refused_syntaxes: Syntaxes = []


class Peer(DeliverySettings):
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
            SYNTAXES_BY_KEYWORD["JPEGBaseline8Bit"],
            SYNTAXES_BY_KEYWORD["JPEGExtended12Bit"],
        }
        preferred = set(self.transfer_syntaxes)
        for entry in self.by_class:
            preferred.update(entry.transfer_syntaxes or ())
        if self.lossy_psnr and SYNTAXES_BY_KEYWORD["JPEG2000"] not in preferred:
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
