"""The [worklist], [mpps] and [hl7] sections."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from dimsehub.settings.dicom_values import CharacterSetTerm, Keys, Text, Titles, check_value
from dimsehub.settings.hl7_senders import Hl7CharacterSet, Hl7Sender, Issuers, ProcessingIds
from dimsehub.settings.types import (
    LIST,
    AeTitle,
    Host,
    KeepDays,
    ListeningPort,
    Networks,
    Seconds,
    Section,
    is_in_networks,
    is_loopback,
)

Patterns = Annotated[list[Text], LIST]
Days = Annotated[int, Field(ge=0, le=36500)]


class StationRule(Section):
    """A rule that assigns the matching scheduled steps to a station."""

    modality: Patterns = []
    procedure_code: Patterns = []
    location: Patterns = []

    ae_title: Annotated[Titles, Field(min_length=1)]
    name: str = ""
    set_modality: str = ""

    @model_validator(mode="after")
    def _check_values(self) -> Self:
        check_value("ScheduledStationName", self.name)
        check_value("Modality", self.set_modality)
        return self


class Upstream(Section):
    """Another worklist SCP that the hub polls for orders."""

    peer: AeTitle
    interval: Seconds = 60
    days_back: Days | None = None
    days_ahead: Days | None = None
    keys: Keys = {}
    character_set: CharacterSetTerm = ""


class WorklistSettings(Section):
    """The [worklist] section."""

    stations: list[StationRule] = []
    upstream: list[Upstream] = []
    keep_days: KeepDays | None = None


class MppsSettings(Section):
    """The [mpps] section: the peers to which MPPS messages are forwarded."""

    forward_to: Titles = []


class Hl7Receiver(Section):
    """The system, usually the RIS, to which the hub sends order status messages."""

    host: Host
    port: Annotated[int, Field(ge=1, le=65535)]
    application: str = ""
    facility: str = ""
    tls: bool = False


class Hl7Settings(Section):
    """The [hl7] section: the MLLP listener, and the defaults for all senders."""

    host: Host = "127.0.0.1"
    port: ListeningPort | None = None
    allow_from: Networks = []
    trusted_proxies: Networks = []
    tls: bool = False
    character_set: Hl7CharacterSet | None = None
    status_to: Hl7Receiver | None = None
    correct_images: bool = True
    resend_corrected: bool = False
    issuers: Issuers = []
    processing_ids: ProcessingIds = ["P"]
    senders: list[Hl7Sender] = []
    log_keep_days: KeepDays = 30

    @model_validator(mode="after")
    def _check_allow_from(self) -> Self:
        is_local = is_loopback(self.host) and not self.trusted_proxies
        if self.port is not None and not (is_local or self.allow_from):
            raise ValueError(
                "a listener that other machines can reach needs the addresses of its senders, "
                'such as allow_from = ["192.0.2.9"]'
            )
        return self

    def allows(self, host: str) -> bool:
        return is_in_networks(host, self.allow_from)

    def sender(self, application: str, facility: str) -> Hl7Sender:
        """Return the first matching sender, with the defaults of [hl7] for what it does not set."""
        matching = (each for each in self.senders if each.matches(application, facility))
        sender = next(matching, Hl7Sender())
        inherited = {"character_set", "issuers", "processing_ids"} - sender.model_fields_set
        return sender.model_copy(update={name: getattr(self, name) for name in inherited})
