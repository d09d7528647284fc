"""What can be set, with its default and its range."""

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
from dimsehub.settings.dose import DoseSettings
from dimsehub.settings.limits import LimitSettings
from dimsehub.settings.media import Burner, MediaSettings, Size
from dimsehub.settings.peers import Peer, Route
from dimsehub.settings.printing import Printer, PrintSettings
from dimsehub.settings.tls import TlsSettings
from dimsehub.settings.types import (
    LIST,
    AeTitle,
    File,
    Host,
    ListeningPort,
    Seconds,
    Section,
    is_loopback,
)
from dimsehub.settings.webhooks import Webhook
from dimsehub.settings.worklist import Hl7Settings, MppsSettings, WorklistSettings

TLS_PORT = 2762  # PS3.8 9.1.1


def _check_token(token: SecretStr) -> SecretStr:
    if not re.fullmatch(r"[!-~]{16,}", token.get_secret_value()):
        raise ValueError("a token has at least 16 ASCII characters and no spaces")
    return token


class Timeouts(Section):
    connect: Seconds = 15
    negotiation: Seconds = 30
    network: Seconds = 60
    response: Seconds = 600
    idle: Seconds = 900
    store: Seconds = 20
    pending: Seconds = 5


class DicomSettings(Section):
    ae_title: AeTitle = "DIMSEHUB"
    other_ae_titles: Annotated[list[AeTitle], LIST] = []
    host: Host = "127.0.0.1"
    port: ListeningPort = 11112
    tls_port: ListeningPort | None = None
    tls_only: bool = False
    allow_unknown_callers: bool | None = None
    max_associations: int = Field(default=256, ge=1)
    max_pdu: int = Field(default=256 * 1024, ge=0, le=0xFFFFFFFF)
    window: int = Field(default=16, ge=1, le=1024)
    timeouts: Timeouts = Timeouts()

    @property
    def ports(self) -> dict[str, int]:
        """Those to listen on, by their keys."""
        if self.tls_only:
            return {"tls_port": TLS_PORT if self.tls_port is None else self.tls_port}
        return {"port": self.port} | ({} if self.tls_port is None else {"tls_port": self.tls_port})

    @property
    def takes_unknown_callers(self) -> bool:
        if self.allow_unknown_callers is not None:
            return self.allow_unknown_callers
        return is_loopback(self.host)


class HttpSettings(Section):
    host: Host = "127.0.0.1"
    port: ListeningPort = 8080
    tls: bool = False
    token: Annotated[SecretStr, AfterValidator(_check_token)] | None = None


class JobSettings(Section):
    longest_pause: Seconds = 60
    lease: Seconds = 15


class CommitmentSettings(Section):
    expiry: Seconds = 3 * 86400
    archive_wait: Seconds = 3000


class RetentionSettings(Section):
    days: Annotated[float, Field(ge=0, allow_inf_nan=False)] | None = None
    disk_high: Annotated[float, Field(gt=0, le=100)] | None = None
    disk_low: Annotated[float, Field(ge=0, le=100)] | None = None
    interval: Seconds = 600

    @model_validator(mode="after")
    def _low_under_high(self) -> Self:
        if self.disk_low is not None and self.disk_low >= (self.disk_high or 0):
            raise ValueError("`disk_low` needs a `disk_high` above it")
        return self


class StorageSettings(Section):
    first_copy_wins: bool = False
    match_unknown: bool = True
    match_unknown_numbers: bool = False
    index_wait: Seconds = 15
    sweep_interval: Seconds = 3600
    reserve: Size | None = None


class S3Settings(Section):
    bucket: str
    endpoint: str | None = None
    region: str = "us-east-1"
    access_key_id: str
    secret_access_key: SecretStr
    trust: File | None = None


class BlobSettings(Section):
    folder: Path | None = None
    s3: S3Settings | None = None
    allow_missing: int = Field(default=0, ge=0)

    @model_validator(mode="after")
    def _one_store(self) -> Self:
        if self.folder and self.s3:
            raise ValueError("blobs go to a folder or to S3, so set only one of the two")
        return self


class KafkaSettings(Section):
    servers: Annotated[list[str], LIST] = []
    prefix: str = Field(default="dimsehub", pattern=r"^[A-Za-z0-9._\-]{1,100}$")
    partitions: int = Field(default=6, ge=1)
    replicas: int | None = Field(default=None, ge=1)
    tls: bool = False
    username: str | None = None
    password: SecretStr | None = None
    mechanism: Literal["SCRAM-SHA-512", "SCRAM-SHA-256", "PLAIN"] = "SCRAM-SHA-512"

    @model_validator(mode="after")
    def _whole_credentials(self) -> Self:
        if bool(self.username) != bool(self.password):
            raise ValueError("`username` and `password` go together")
        return self


class ServerSettings(Section):
    url: SecretStr | None = None


class ServiceUrls(Section):
    storage: str | None = Field(default=None, pattern=r"^https?://")
    commitment: str | None = Field(default=None, pattern=r"^https?://")
    worklist: str | None = Field(default=None, pattern=r"^https?://")
    print: str | None = Field(default=None, pattern=r"^https?://")
    media: str | None = Field(default=None, pattern=r"^https?://")
    console: str | None = Field(default=None, pattern=r"^https?://")
    gateway: str | None = Field(default=None, pattern=r"^https?://")


class LogSettings(Section):
    level: Literal["debug", "info", "warning", "error"] = "info"
    format: Literal["auto", "json", "text"] = "auto"


class ShutdownSettings(Section):
    drain: Seconds = 20
    idle: Seconds = 1


class Settings(Section):
    dicom: DicomSettings = DicomSettings()
    http: HttpSettings = HttpSettings()
    tls: TlsSettings = TlsSettings()
    peers: dict[AeTitle, Peer] = {}
    routes: list[Route] = []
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
    redis: ServerSettings = ServerSettings()
    postgres: ServerSettings = ServerSettings()
    services: ServiceUrls = ServiceUrls()
    log: LogSettings = LogSettings()
    shutdown: ShutdownSettings = ShutdownSettings()

    @model_validator(mode="after")
    def _titles_are_peers(self) -> Self:
        if title := min(self.burners.keys() & {*self.peers, self.dicom.ae_title}, default=""):
            raise ValueError(f"`burners.{title}` needs a title that neither the hub nor a peer has")
        called = {
            f"routes.{n}.to": [title for title in route.to if title not in self.burners]
            for n, route in enumerate(self.routes)
        }
        called["mpps.forward_to"] = self.mpps.forward_to
        called["worklist.upstream.peer"] = [each.peer for each in self.worklist.upstream]
        called |= {f"printers.{t}.dicom": [p.dicom] for t, p in self.printers.items() if p.dicom}
        for title, peer in self.peers.items():
            if peer.commitment_node:
                called[f"peers.{title}.commitment_node"] = [peer.commitment_node]
            if peer.commit_after and not self.peers.get(peer.commit_after, Peer()).commitment:
                raise ValueError(
                    f"`peers.{title}.commit_after` names {peer.commit_after}, "
                    "which must be a peer with `commitment = true`"
                )
            if peer.commit_after and self.peers[peer.commit_after].deidentify:
                raise ValueError(
                    f"`peers.{title}.commit_after` names {peer.commit_after}, "
                    "which is no archive, since it gets de-identified copies"
                )
        for key, titles in called.items():
            if title := next((t for t in titles if not self.peers.get(t, Peer()).port), ""):
                raise ValueError(f"`{key}` names {title}. Set host and port under [peers.{title}]")
        if self.retention.disk_high and self.blobs.s3:
            raise ValueError("`retention.disk_high` needs a folder; an S3 bucket has no size")
        return self

    @model_validator(mode="after")
    def _tls_has_its_files(self) -> Self:
        serves = {"dicom.tls_port": "tls_port" in self.dicom.ports, "http.tls": self.http.tls}
        serves["hl7.tls"] = self.hl7.tls
        if (key := next(filter(serves.get, serves), "")) and not self.tls.certificate:
            raise ValueError(f"`{key}` needs `tls.certificate`. `dimsehub certs` makes one to try")
        for title, peer in self.peers.items():
            if peer.secure and not (peer.thumbprints or peer.trust or self.tls.trust):
                raise ValueError(
                    f"`peers.{title}` is secure, so it needs `thumbprints`, `trust` or `tls.trust`"
                )
        return self

    def title_of(self, calling_ae: str) -> str:
        """The peer that calls under this title, or the title itself."""
        others = (title for title, peer in self.peers.items() if calling_ae in peer.calls_as)
        return calling_ae if calling_ae in self.peers else next(others, calling_ae)

    def caller(self, calling_ae: str) -> Peer:
        return self.peers.get(self.title_of(calling_ae), _STRANGER)

    def check_may_get_identified_data(self, ae_title: str, what: str) -> None:
        """Guard what cannot be de-identified, such as an MPPS message or a film."""
        if self.caller(ae_title).deidentify:
            raise DimsehubError(
                f"{what} names the patient, but `peers.{ae_title}.deidentify` is set. Cancel "
                "this job, or give this service a peer of its own without `deidentify`."
            )

    def printer_title(self, called_ae: str) -> str:
        """The virtual printer that answers to this title: its own, or else the hub's."""
        return called_ae if called_ae in self.printers else self.dicom.ae_title

    def printer(self, called_ae: str) -> Printer:
        return self.printers.get(self.printer_title(called_ae), _PLAIN_PRINTER)


_STRANGER, _PLAIN_PRINTER = Peer(), Printer()
