"""Orders, the worklist and performed steps."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from dimsehub.settings.hl7_senders import Hl7CharacterSet, Hl7Sender, Issuers, ProcessingIds
from dimsehub.settings.peers import CharacterSetTerm, Keys, Text, Titles, check_value
from dimsehub.settings.types import (
    LIST,
    AeTitle,
    Host,
    KeepDays,
    ListeningPort,
    Networks,
    Seconds,
    Section,
    is_loopback,
    is_within,
)

Patterns = Annotated[list[Text], LIST]
Days = Annotated[int, Field(ge=0, le=36500)]


class StationRule(Section):
    modality: Patterns = []
    procedure_code: Patterns = []
    location: Patterns = []

    ae_title: Annotated[Titles, Field(min_length=1)]
    name: str = ""
    set_modality: str = ""

    @model_validator(mode="after")
    def _values_fit(self) -> Self:
        check_value("ScheduledStationName", self.name)
        check_value("Modality", self.set_modality)
        return self


class Upstream(Section):
    peer: AeTitle
    interval: Seconds = 60
    days_back: Days | None = None
    days_ahead: Days | None = None
    keys: Keys = {}
    character_set: CharacterSetTerm = ""


class WorklistSettings(Section):
    stations: list[StationRule] = []
    upstream: list[Upstream] = []
    keep_days: KeepDays | None = None


class MppsSettings(Section):
    forward_to: Titles = []


class Hl7Receiver(Section):
    host: Host
    port: Annotated[int, Field(ge=1, le=65535)]
    application: str = ""
    facility: str = ""
    tls: bool = False


class Hl7Settings(Section):
    host: Host = "127.0.0.1"
    port: ListeningPort | None = None
    allow_from: Networks = []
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
    def _closed_by_default(self) -> Self:
        if self.port is not None and not (is_loopback(self.host) or self.allow_from):
            raise ValueError(
                'off loopback it needs the senders\' addresses, as in allow_from = ["192.0.2.9"]'
            )
        return self

    def allows(self, host: str) -> bool:
        return is_within(host, self.allow_from)

    def sender(self, application: str, facility: str) -> Hl7Sender:
        """The first entry that matches, with the general settings for what it does not set."""
        found = next((s for s in self.senders if s.matches(application, facility)), Hl7Sender())
        general = {"character_set", "issuers", "processing_ids"} - found.model_fields_set
        return found.model_copy(update={name: getattr(self, name) for name in general})
