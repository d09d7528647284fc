"""The root of the settings, and the sections that are too small for a module of their own."""

import re
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    SecretStr,
    model_validator,
)

from dimsehub.errors import DimsehubError
from dimsehub.settings.audit import AuditSettings
from dimsehub.settings.deidentification import DeidentificationSettings
from dimsehub.settings.delivery import check_fallbacks
from dimsehub.settings.dicom_section import DicomSettings
from dimsehub.settings.dicomweb import DicomWebSettings
from dimsehub.settings.dose import DoseSettings
from dimsehub.settings.hooks import Hook, HookKind, HookName
from dimsehub.settings.limits import LimitSettings
from dimsehub.settings.media import Burner, MediaSettings, Size
from dimsehub.settings.oidc import OidcSettings
from dimsehub.settings.peers import Peer
from dimsehub.settings.printers import Printer, PrintSettings
from dimsehub.settings.priors import PriorRule
from dimsehub.settings.routes import Route, check_called_ae_titles
from dimsehub.settings.servers import KafkaSettings, PostgresSettings, RedisSettings, S3Settings
from dimsehub.settings.tls import TlsSettings
from dimsehub.settings.types import (
    AeTitle,
    File,
    Host,
    ListeningPort,
    Networks,
    Seconds,
    Section,
)
from dimsehub.settings.webhooks import Webhook
from dimsehub.settings.worklist import Hl7Settings, MppsSettings, WorklistSettings


def _check_token(token: SecretStr) -> SecretStr:
    if not re.fullmatch(r"[!-~]{16,}", token.get_secret_value()):
        raise ValueError("a token must have at least 16 ASCII characters and no spaces")
    return token


class HttpSettings(Section):
    """The [http] section: the port of the API, the console and the metrics."""

    host: Host = "127.0.0.1"
    port: ListeningPort = 8080
    tls: bool = False
    token: Annotated[SecretStr, AfterValidator(_check_token)] | None = None
    trusted_proxies: Networks = []
    silence_timeout: Annotated[float, Field(ge=2, allow_inf_nan=False)] = 6  # two heartbeats


class OhifSettings(Section):
    """The [ohif] section: where the OHIF viewer is installed."""

    folder: File | None = None


class JobSettings(Section):
    """The [jobs] section: the longest pause between retries, and the length of a lease."""

    longest_pause: Seconds = 60
    lease: Seconds = 15


class CommitmentSettings(Section):
    """The [commitment] section, for the storage commitment requests that devices send."""

    expiry: Seconds = 3 * 86400
    archive_wait: Seconds = 3000


class RetentionSettings(Section):
    """The [retention] section: when studies that an archive has committed are deleted."""

    days: Annotated[float, Field(ge=0, allow_inf_nan=False)] | None = None
    disk_high: Annotated[float, Field(gt=0, le=100)] | None = None
    disk_low: Annotated[float, Field(ge=0, le=100)] | None = None
    interval: Seconds = 600

    @model_validator(mode="after")
    def _check_disk_levels(self) -> Self:
        if self.disk_low is not None and self.disk_low >= (self.disk_high or 0):
            raise ValueError("`disk_low` needs a `disk_high` that is greater")
        return self


class StorageSettings(Section):
    """The [storage] section: duplicates, query matching and the disk reserve."""

    first_copy_wins: bool = False
    match_unknown: bool = True
    match_unknown_numbers: bool = False
    index_wait: Seconds = 15
    sweep_interval: Seconds = 3600
    reserve: Size | None = None


class BlobSettings(Section):
    """The [blobs] section: where the received files are stored."""

    folder: Path | None = None
    s3: S3Settings | None = None
    allow_missing: int = Field(default=0, ge=0)

    @model_validator(mode="after")
    def _check_one_store(self) -> Self:
        if self.folder and self.s3:
            raise ValueError("set either `folder` or `s3`, but not both")
        return self


class ServiceUrls(Section):
    """The [services] section: where the services of a cluster reach each other."""

    storage: str | None = Field(default=None, pattern=r"^https?://")
    commitment: str | None = Field(default=None, pattern=r"^https?://")
    worklist: str | None = Field(default=None, pattern=r"^https?://")
    print: str | None = Field(default=None, pattern=r"^https?://")
    media: str | None = Field(default=None, pattern=r"^https?://")
    console: str | None = Field(default=None, pattern=r"^https?://")
    gateway: str | None = Field(default=None, pattern=r"^https?://")
    dicomweb: str | None = Field(default=None, pattern=r"^https?://")


class LogSettings(Section):
    """The [log] section."""

    level: Literal["debug", "info", "warning", "error"] = "info"
    format: Literal["auto", "json", "text"] = "auto"


class ShutdownSettings(Section):
    """The [shutdown] section: how long a stopping hub waits for open associations."""

    drain: Seconds = 20
    idle: Seconds = 1


class Settings(Section):
    """All settings of the hub, with the checks that involve more than one section."""

    dicom: DicomSettings = DicomSettings()
    http: HttpSettings = HttpSettings()
    oidc: OidcSettings = OidcSettings()
    ohif: OhifSettings = OhifSettings()
    tls: TlsSettings = TlsSettings()
    dicomweb: DicomWebSettings = DicomWebSettings()
    peers: dict[AeTitle, Peer] = {}
    routes: list[Route] = []
    priors: list[PriorRule] = []
    hooks: dict[HookName, Hook] = {}
    worklist: WorklistSettings = WorklistSettings()
    mpps: MppsSettings = MppsSettings()
    hl7: Hl7Settings = Hl7Settings()
    print: PrintSettings = PrintSettings()
    printers: dict[AeTitle, Printer] = {}
    media: MediaSettings = MediaSettings()
    burners: dict[AeTitle, Burner] = {}
    deidentification: DeidentificationSettings = DeidentificationSettings()
    dose: DoseSettings = DoseSettings()
    webhooks: dict[AeTitle, Webhook] = {}
    audit: AuditSettings = AuditSettings()
    limits: LimitSettings = LimitSettings()
    jobs: JobSettings = JobSettings()
    commitment: CommitmentSettings = CommitmentSettings()
    retention: RetentionSettings = RetentionSettings()
    storage: StorageSettings = StorageSettings()
    blobs: BlobSettings = BlobSettings()
    kafka: KafkaSettings = KafkaSettings()
    redis: RedisSettings = RedisSettings()
    postgres: PostgresSettings = PostgresSettings()
    services: ServiceUrls = ServiceUrls()
    log: LogSettings = LogSettings()
    shutdown: ShutdownSettings = ShutdownSettings()

    @model_validator(mode="after")
    def _check_burner_titles(self) -> Self:
        if clashes := self.burners.keys() & {*self.peers, self.dicom.ae_title}:
            raise ValueError(
                f"`burners.{min(clashes)}` needs an AE title that neither the hub nor a peer has"
            )
        return self

    @model_validator(mode="after")
    def _check_archives(self) -> Self:
        for ae_title, peer in self.peers.items():
            if peer.commit_after and not self.peers.get(peer.commit_after, Peer()).commitment:
                raise ValueError(
                    f"`peers.{ae_title}.commit_after` names {peer.commit_after}, "
                    "which must be a peer with `commitment = true`"
                )
            if peer.commit_after and self.peers[peer.commit_after].deidentify:
                raise ValueError(
                    f"`peers.{ae_title}.commit_after` names {peer.commit_after}, "
                    "which cannot be an archive because it receives de-identified copies"
                )
        return self

    @model_validator(mode="after")
    def _check_destinations(self) -> Self:
        for key, ae_titles in self.destinations().items():
            for ae_title in ae_titles:
                peer = self.peers.get(ae_title, _DEFAULT_PEER)
                if peer.url and not key.endswith((".to", ".source")):  # these work with DICOMweb
                    raise ValueError(
                        f"`{key}` needs DIMSE, but {ae_title} is a DICOMweb peer. "
                        "Name a peer that has a host and a port"
                    )
                if not peer.has_address:
                    raise ValueError(
                        f"`{key}` names {ae_title}. Set host and port under [peers.{ae_title}]"
                    )
        return self

    @model_validator(mode="after")
    def _check_priors(self) -> Self:
        for number, rule in enumerate(self.priors):
            rule.check_source(f"priors.{number}", self.caller(rule.source))
        return self

    def destinations(self) -> dict[str, list[str]]:
        """Return the AE titles that the hub must be able to call, by the key that names them."""
        destinations = {
            f"routes.{number}.to": [
                ae_title for ae_title in route.to if ae_title not in self.burners
            ]
            for number, route in enumerate(self.routes)
        }
        for number, rule in enumerate(self.priors):
            destinations |= {
                f"priors.{number}.source": [rule.source],
                f"priors.{number}.to": rule.to,
            }
        destinations["mpps.forward_to"] = self.mpps.forward_to
        destinations["worklist.upstream.peer"] = [each.peer for each in self.worklist.upstream]
        for ae_title, printer in self.printers.items():
            if printer.dicom:
                destinations[f"printers.{ae_title}.dicom"] = [printer.dicom]
        for ae_title, peer in self.peers.items():
            if peer.commitment_node:
                destinations[f"peers.{ae_title}.commitment_node"] = [peer.commitment_node]
            if peer.fallback:
                destinations[f"peers.{ae_title}.fallback.to"] = [peer.fallback.to]
        return destinations

    @model_validator(mode="after")
    def _check_routing(self) -> Self:
        own = {self.dicom.ae_title, *self.dicom.other_ae_titles, *self.printers, *self.burners}
        check_called_ae_titles(self.routes, own)
        check_fallbacks(self.peers)
        return self

    @model_validator(mode="after")
    def _check_http_callers(self) -> Self:
        owners: dict[str, str] = {}
        for ae_title, peer in self.peers.items():
            for name in peer.http_callers:
                if owners.setdefault(name, ae_title) != ae_title:
                    raise ValueError(
                        f"{name} is among the `http_callers` of both {owners[name]} and "
                        f"{ae_title}. Remove it from one of them"
                    )
        return self

    @model_validator(mode="after")
    def _check_retention(self) -> Self:
        if self.retention.disk_high and self.blobs.s3:
            raise ValueError(
                "`retention.disk_high` needs a blob folder, because an S3 bucket has no size"
            )
        return self

    @model_validator(mode="after")
    def _check_tls_files(self) -> Self:
        tls_servers = {
            "dicom.tls_port": "tls_port" in self.dicom.ports,
            "http.tls": self.http.tls,
            "hl7.tls": self.hl7.tls,
        }
        for key, is_enabled in tls_servers.items():
            if is_enabled and not self.tls.certificate:
                raise ValueError(
                    f"`{key}` needs `tls.certificate`. `dimsehub certs` creates one for testing"
                )
        for ae_title, peer in self.peers.items():
            if peer.secure and not (peer.thumbprints or peer.trust or self.tls.trust):
                raise ValueError(
                    f"`peers.{ae_title}` is secure, so it needs "
                    "`thumbprints`, `trust` or `tls.trust`"
                )
        return self

    @property
    def has_round_trips(self) -> bool:
        return any(peer.reidentify for peer in self.peers.values())

    def hooks_for(self, kind: HookKind, calling_ae: str | None = None) -> dict[str, Hook]:
        """Return the hooks of one kind by their names: all, or those that apply to a caller."""
        return {
            name: hook
            for name, hook in self.hooks.items()
            if hook.on == kind
            if calling_ae is None
            or not hook.calling
            or {calling_ae, self.peer_ae_title(calling_ae)}.intersection(hook.calling)
        }

    def peer_ae_title(self, calling_ae: str) -> str:
        """Return the AE title under which this caller is configured, which `calls_as` can change.

        For an unknown caller, that is the calling AE title itself.
        """
        if calling_ae in self.peers:
            return calling_ae
        matches = (ae_title for ae_title, peer in self.peers.items() if calling_ae in peer.calls_as)
        return next(matches, calling_ae)

    def caller(self, calling_ae: str) -> Peer:
        """Return the settings of the peer that calls with this AE title, or the defaults."""
        return self.peers.get(self.peer_ae_title(calling_ae), _DEFAULT_PEER)

    def check_may_get_identified_data(self, ae_title: str, what: str) -> None:
        """Guard what cannot be de-identified, such as an MPPS message or a film."""
        if self.caller(ae_title).deidentify:
            raise DimsehubError(
                f"{what} names the patient, but `peers.{ae_title}.deidentify` is set. Cancel "
                "this job, or give this service a peer of its own without `deidentify`."
            )

    def printer_ae_title(self, called_ae: str) -> str:
        """Return the called AE title if it is a configured printer, and otherwise the hub's."""
        return called_ae if called_ae in self.printers else self.dicom.ae_title

    def printer(self, called_ae: str) -> Printer:
        """Return the settings of the virtual printer with this AE title, or the defaults."""
        return self.printers.get(self.printer_ae_title(called_ae), _DEFAULT_PRINTER)


_DEFAULT_PEER = Peer()
_DEFAULT_PRINTER = Printer()
