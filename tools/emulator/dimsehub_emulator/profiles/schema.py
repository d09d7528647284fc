"""This module defines the format of a device profile.

docs/reference/device-profiles.md describes each key.
"""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from dimsehub.dicom import status, uids
from dimsehub.dicom.attributes import Attributes
from dimsehub.dicom.printing.formats import normalize_display_format
from dimsehub.dicom.wrapped_instances import CARRIERS
from dimsehub.errors import UsageError
from dimsehub.settings.dicom_values import CharacterSetTerm, Keys, Keyword, SopClass, Syntax, Text
from dimsehub.settings.media import ProfileName
from dimsehub.settings.tls import Version
from dimsehub.settings.types import AeTitle, Seconds, Section
from dimsehub_emulator.profiles.attribute_lists import parse_attribute_list
from dimsehub_emulator.profiles.objects import (
    SPLIT_WORDS,
    Document,
    DoseReport,
    ExamObjects,
    Geometry,
    Module,
    Names,
    Series,
    Side,
    Values,
)
from dimsehub_emulator.profiles.sr_templates import parse_template

# The services for which the device calls a peer.
NETWORK_SERVICES = (
    "echo",
    "worklist",
    "mpps",
    "storage",
    "commitment",
    "query",
    "retrieve",
    "print",
)
SERVICES = (*NETWORK_SERVICES, "media")

Action = Literal[
    "echo", "worklist", "acquire", "acquire-one", "dose", "mpps-start", "mpps-update", "mpps-end",
    "mpps", "storage", "commitment", "query", "retrieve", "print", "media", "review",
]  # fmt: skip
PrintRequest = Literal[
    "N-GET Printer", "N-CREATE FilmSession", "N-CREATE PresentationLUT", "N-CREATE FilmBox",
    "N-SET ImageBox", "N-ACTION FilmBox", "N-ACTION FilmSession", "N-DELETE FilmBox",
    "N-DELETE PresentationLUT", "N-DELETE FilmSession",
]  # fmt: skip


def service_of(action: str) -> str:
    """Return the service of a workflow action, such as "mpps" for "mpps-start"."""
    return action.partition("-")[0]


def _check_wrapper_class(sop_class: str) -> str:
    if sop_class not in CARRIERS:
        raise ValueError(f"the SOP class must be one of {', '.join(map(uids.uid_name, CARRIERS))}")
    return sop_class


def _check_template(source: str) -> str:
    parse_template(source)
    return source


def _parse_attribute_list(value: object) -> Attributes:
    if not isinstance(value, str):
        raise ValueError("write the keywords as one string, with spaces between them")
    return parse_attribute_list(value)


Syntaxes = Annotated[tuple[Syntax, ...], SPLIT_WORDS, Field(min_length=1)]
Keywords = Annotated[list[Keyword], SPLIT_WORDS]
AttributeList = Annotated[Attributes, BeforeValidator(_parse_attribute_list)]
Wait = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Count = Annotated[int, Field(ge=1, le=10)]
Status = Annotated[int, Field(ge=0, le=0xFFFF)]
_STATUS = r"([CN]-[A-Z]+ )?([0-9A-F][0-9A-Fx]{3}|warning|failure)"
StatusKey = Annotated[str, Field(pattern=rf"^({_STATUS}|lost|not-offered|printer)$")]
AllowedValues = dict[Keyword, Annotated[list[Text], Field(min_length=1)]]
LevelName = Literal["PATIENT", "STUDY", "SERIES", "IMAGE"]


class ContextGroup(Section):
    """A ContextGroup stands for one presentation context for each of its SOP classes."""

    classes: Annotated[list[SopClass], SPLIT_WORDS]
    syntaxes: Syntaxes = (uids.IMPLICIT,)


class Reaction(Section):
    """A Reaction says what the device does after a status or a failure."""

    then: Literal["ignore", "go on", "release", "abort"] = "release"
    device: str = "It gives the job up, and tells its user."  # shown in the report


class Behaviour(Section):
    """A Behaviour holds the keys that all services of the device as SCU have in common."""

    ae_title: AeTitle | None = None
    proposes: list[ContextGroup] = Field(min_length=1)
    response: Seconds | None = None
    on: dict[StatusKey, Reaction] = {}
    restart: Literal["job", "rest"] | None = None  # what the operator can resend after a failure

    def reaction(self, code: int, operation: str = "") -> Reaction:
        """Return the reaction to a status. The most specific entry decides: A701 before A7xx."""
        digits = f"{code:04X}"
        is_warning = status.category(code) == "warning"
        names = [digits[:n].ljust(4, "x") for n in (4, 3, 2, 1)]
        names.append("warning" if is_warning else "failure")
        names = [each for name in names for each in (f"{operation} {name}", name)]
        default = (
            Reaction(then="ignore", device="The device continues.") if is_warning else Reaction()
        )
        return next((self.on[name] for name in names if name in self.on), default)

    @property
    def when_lost(self) -> str:
        """Return the sentence that says what the device does when an association fails."""
        return (self.on.get("lost") or self.on.get("failure") or Reaction()).device


class Echo(Behaviour):
    """Echo is the [echo] section, for Verification."""

    each_peer: bool = False


class FindBehaviour(Behaviour):
    """A FindBehaviour holds the keys that worklist and study queries have in common."""

    extended: list[Annotated[int, Field(ge=0, le=255)]] = []
    limit: Annotated[int, Field(ge=1)] | None = None
    at_limit: Literal["cancel", "release"] = "cancel"


class Worklist(FindBehaviour):
    """Worklist is the [worklist] section: the device's queries, and what an item must have."""

    keys: AttributeList
    queries: list[Keys] = Field(default=[{}], min_length=1)
    days: tuple[int, int] = (0, 0)
    performs: Annotated[list[str], SPLIT_WORDS]
    needs: Keywords = []
    needs_one_of: Keywords = []


class Mpps(Behaviour):
    """Mpps is the [mpps] section: the attributes of the device's N-CREATE and N-SET."""

    create: AttributeList
    set: AttributeList
    copies: dict[Keyword, Keyword] = {}
    values: Values = {}
    create_values: Values = {}
    series_values: Values = {}
    reasons: Annotated[list[str], SPLIT_WORDS] | None = None
    short_times: bool = False
    when_unscheduled: bool = True
    makes_up: Keywords = []
    discontinued_after: int = Field(default=1, ge=0)


class Storage(Behaviour):
    """Storage is the [storage] section: how the device uses associations and compression."""

    association_for_each: Literal["job", "series", "instance"] = "job"
    context_for_each_syntax: bool = False
    window: tuple[Status, Status] | None = None
    outstanding: int = Field(default=1, ge=1)
    multi_frame_response: Seconds | None = None
    keeps_originals: bool = False
    wraps_in: Annotated[SopClass, AfterValidator(_check_wrapper_class)] | None = None
    compresses_only: dict[Syntax, AllowedValues] = {}


class Commitment(Behaviour):
    """Commitment is the [commitment] section: how the device requests and awaits a report."""

    accepts: Syntaxes = uids.UNCOMPRESSED
    delay: Wait = 0
    hold: Wait = 0
    expiry: Seconds = 3600
    resends: int = Field(default=0, ge=0)
    repeats: int = Field(default=0, ge=0)
    aborts: bool = False
    for_each: Literal["job", "instance"] = "job"
    names_step: bool = False
    needs_role_selection: bool = True
    uncommitted: str = "It keeps the images, and shows them as not archived."


class Query(FindBehaviour):
    """Query is the [query] section: the keys that the device requests at each query level."""

    levels: dict[LevelName, AttributeList] = Field(min_length=1)
    appends_star: bool = False
    one_association: bool = False


class Retrieve(Behaviour):
    """Retrieve is the [retrieve] section, for C-MOVE."""

    cancels: bool = False


class Print(Behaviour):
    """Print is the [print] section: the device's sequence of requests, and their attributes."""

    requests: list[PrintRequest]
    printer_keys: Keywords = ["PrinterStatus", "PrinterStatusInfo"]
    session: Values = {}
    film: Values = {}
    with_lut: Values = {}
    box: Values = {}
    rows: Side
    columns: Side
    bits: Literal[8, 12] = 8
    heeds_events: bool = True
    sheet: tuple[Count, Count] | None = None  # the grid of images that the device puts in one box

    @model_validator(mode="after")
    def _check_display_format(self) -> Self:
        if not normalize_display_format(self.film.get("ImageDisplayFormat", "")):
            raise ValueError(r"`film` needs an ImageDisplayFormat, such as 'STANDARD\1,1'")
        return self


class Media(Section):
    """Media is the [media] section: how the device writes a file-set."""

    profile: ProfileName | None = None
    icons: bool = True
    previews: bool = False
    form: Literal["folder", "iso"] = "folder"


class Mapping(Section):
    """Mapping is the [mapping] section: which worklist values the device copies into instances."""

    copied: Keywords = []
    copies: dict[Keyword, Keyword] = {}
    request: AttributeList = {}
    refers_to_step: bool = True


class Listening(Section):
    """Listening is the [listening] section: what the device accepts as an SCP."""

    accepts: list[ContextGroup]
    most_associations: int = Field(default=12, ge=1)
    window: int = Field(default=1, ge=1, le=1024)
    needs: Keywords = []
    images_need: Keywords = []
    only: AllowedValues = {}
    square_pixels: bool = False
    private_creators: list[str] | None = None  # if set, all other private data is removed
    known_callers_only: bool = False
    only_while_retrieving: bool = False
    query_levels: Annotated[list[LevelName], SPLIT_WORDS] | None = None
    query_keys: Keywords = []
    # The status that the device returns in each situation.
    unfit: Status = status.DOES_NOT_MATCH_SOP_CLASS
    unreadable: Status = status.CANNOT_UNDERSTAND
    full: Status = status.OUT_OF_RESOURCES
    duplicate: Status = status.SUCCESS
    aborts: bool = False
    nothing_to_move: Status = status.SUCCESS
    move_failed: Status = status.CANNOT_PERFORM_SUB_OPERATIONS


class Network(Section):
    """Network is the [network] section: timeouts, PDU size and implementation identity."""

    max_pdu: int = Field(default=16384, ge=0, le=0xFFFFFFFF)
    connect: Seconds = 15
    negotiation: Seconds = 30
    stall: Seconds = 30
    response: Seconds = 30
    wrong_title_reason: Literal[3, 7] = 7
    class_uid: Annotated[str, Field(pattern=r"^[0-9.]{1,64}$")] | None = None
    version_name: Annotated[str, Field(pattern=r"^[ -\[\]-~]{0,16}$")] = ""


class Tls(Section):
    """Tls is the [tls] section: the device's TLS versions and cipher suites."""

    versions: Annotated[tuple[Version, ...], SPLIT_WORDS, Field(min_length=1)] = ("1.2",)
    ciphers: str = "ECDHE+AESGCM:DHE+AESGCM:ECDHE+AES:RSA+AES"
    # Set if the conformance statement names only a cipher suite that OpenSSL no longer has.
    stated_suite: str = ""
    title_suffix: Annotated[str, Field(pattern=r"^[!-\[\]-~]{0,8}$")] = ""


class Profile(Section):
    """A Profile describes how one model of device behaves on the network, and what it produces."""

    manufacturer: str = Field(max_length=64)
    model: str = Field(max_length=64)
    ae_title: AeTitle
    character_sets: list[CharacterSetTerm] = Field(default=["ISO_IR 100"], min_length=1)
    non_latin_name: str = "Yamada^Tarou=山田^太郎"
    workflow: Annotated[list[Action], SPLIT_WORDS]
    network: Network = Network()
    tls: Tls | None = None
    mapping: Mapping = Mapping()
    series: list[Series] = []
    documents: list[Document] = []
    dose_reports: list[DoseReport] = []
    exams: dict[str, ExamObjects] = {}
    geometry: Geometry = Geometry()
    modules: dict[str, Module] = {}
    modules_of: dict[str, Names] = {}  # the modules for each kind of object
    templates: dict[str, Annotated[str, AfterValidator(_check_template)]] = {}
    echo: Echo | None = None
    worklist: Worklist | None = None
    mpps: Mpps | None = None
    storage: Storage | None = None
    commitment: Commitment | None = None
    query: Query | None = None
    retrieve: Retrieve | None = None
    print: Print | None = None
    media: Media | None = None
    listening: Listening | None = None

    @model_validator(mode="after")
    def _check_sections(self) -> Self:
        sections = {"acquire": "series", "dose": "dose_reports", "review": "listening"}
        for name in map(service_of, self.workflow):
            section = sections.get(name, name)
            if not getattr(self, section):
                raise ValueError(f"the workflow has `{name}`, so there must be a [{section}]")
        if self.retrieve and not (self.listening and self.query):
            raise ValueError("[retrieve] needs [query] and [listening]")
        return self

    @model_validator(mode="after")
    def _check_references(self) -> Self:
        if {"all", "default"} & self.exams.keys():
            raise ValueError("no exam may be called `all` or `default`")
        module_names = [name for names in self.modules_of.values() for name in names]
        default_exam = ExamObjects(
            series=self.series, documents=[*self.documents, *self.dose_reports]
        )
        for exam in (default_exam, *self.exams.values()):
            earlier: list[str] = []
            for definition in (*exam.series, *exam.documents):
                module_names += definition.modules
                is_derived = isinstance(definition, Series) and definition.is_derived
                if (definition.source and definition.source not in earlier) or (
                    is_derived and not earlier
                ):
                    raise ValueError(
                        f"{definition.description!r} has no earlier series as its `source`"
                    )
                if isinstance(definition, Series):
                    earlier.append(definition.description)
            for template in filter(None, (each.template for each in exam.documents)):
                if template not in self.templates:
                    raise ValueError(f"there is no `{template}` under [templates]")
        if missing := [name for name in module_names if name not in self.modules]:
            raise ValueError(f"there is no [modules.{missing[0]}]")
        return self

    def with_exam(self, name: str | None) -> Self:
        """Return a profile with the series and documents of the named exam, or of "all" exams."""
        default_exam = ExamObjects(series=self.series, documents=self.documents)
        exams = {"default": default_exam, **self.exams}
        name = (name or "default").lower()
        if name not in (*exams, "all"):
            known = ", ".join(exams)
            raise UsageError(f"The {self.model} has no exam {name!r}. Name one of {known}, or all.")
        chosen = list(exams.values()) if name == "all" else [exams[name]]
        series = [each for exam in chosen for each in exam.series]
        documents = [each for exam in chosen for each in exam.documents]
        return self.model_copy(update={"series": series, "documents": documents})

    def ae_title_for(self, service: str) -> str:
        """Return the AE title that the device uses for a service."""
        return getattr(getattr(self, service), "ae_title", None) or self.ae_title
