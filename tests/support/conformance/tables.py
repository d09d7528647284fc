"""The rows of the conformance statement's tables, except the status tables.

Where possible, a row comes from negotiating with the gateway's code as a peer would.
"""

from typing import get_args

from OpenSSL import SSL
from pydicom._uid_dict import UID_dictionary
from pydicom.tag import Tag

from dimsehub.dicom import charsets, uids
from dimsehub.dicom.codecs import lossy, streams, transcode
from dimsehub.dicom.commitment import COMMITMENT_PUSH_MODEL
from dimsehub.dicom.deidentification import deidentifier
from dimsehub.dicom.media_profiles import MEDIA_PROFILES
from dimsehub.dicom.net import associate_pdus, negotiation
from dimsehub.dicom.net.negotiation import AssociateRequest, ProposedContext
from dimsehub.dicom.printing import values
from dimsehub.dicom.printing.classes import COLOUR_BOX, FILM_BOX, FILM_SESSION, GREY_BOX, PRINTER
from dimsehub.dicom.query.models import LEVEL, STUDY_ROOT, Level
from dimsehub.dicom.worklist import STEP_KEYWORDS, WORKLIST_FIND, all_return_keys
from dimsehub.platform.tls.session import openssl_context
from dimsehub.settings import DicomSettings, Peer, Printer
from dimsehub.settings.audit import Syslog
from dimsehub.settings.tls import TlsSettings, Version
from dimsehub_cli.dimse.identifiers import model_for
from dimsehub_console.audit.codes import EVENT_CODES
from dimsehub_gateway import admission, worklist_charset
from dimsehub_gateway.printing.session import FilmSession
from dimsehub_print.outputs import dicom_printer
from dimsehub_storage.index import query_keys as keys
from dimsehub_worklist.mpps import forward_job

TABLES = {}
_USER_IDENTITY = 0x58  # PS3.7 D.3.3.7
_MEMBERS = (FILM_SESSION, FILM_BOX, GREY_BOX, COLOUR_BOX, PRINTER)  # PS3.4 H.3.2.2


def table(rows):
    """Register a function as the source of the table that has its name."""
    TABLES[rows.__name__.replace("_", " ")] = rows
    return rows


def _by_number(found):
    return sorted(found, key=lambda uid: [*map(int, uid.split("."))])


def _name(uid):
    is_retired = UID_dictionary.get(uid, [""] * 4)[3]
    return uids.uid_name(uid).removesuffix(" SOP Class") + (" (retired)" if is_retired else "")


def _yes(condition):
    return "Yes" if condition else "No"


def _negotiate(sop_class, extended=b""):
    context = ProposedContext(sop_class, uids.UNCOMPRESSED)
    proposal = AssociateRequest("DEVICE", "HUB", {1: context}, 0, extended={sop_class: extended})
    return admission.decide_context(proposal, Peer(), set(), context)


def _accepted_classes(*, storage):
    return _by_number(
        uid
        for uid, (name, kind, *_) in UID_dictionary.items()
        if name and kind.endswith("SOP Class")
        if _negotiate(uid) and uids.is_storage_class(uid) == storage
    )


@table
def services():
    models = [model_for({LEVEL: level}) for level in Level]
    used = {uids.VERIFICATION, COMMITMENT_PUSH_MODEL, WORKLIST_FIND}
    used |= {uid for model in models for uid in (model.find, model.move, model.get)}
    used |= {
        context.abstract_syntax
        for context in (*dicom_printer.PROPOSED_CONTEXTS, *forward_job._OFFERS)
    }
    served = _accepted_classes(storage=False)
    for uid in _by_number({*served, *used}):
        as_scu = "Within a meta SOP class" if uid in _MEMBERS else _yes(uid in used)
        yield [_name(uid), uid, as_scu, _yes(uid in served)]


@table
def storage_classes():
    for uid in _accepted_classes(storage=True):
        yield [_name(uid) + (" †" if uid in uids.NON_PATIENT_CLASSES else ""), uid]


def _converted():
    return {*transcode.WRITABLE_SYNTAXES, *streams.CODEC_OF, *lossy.LOSSY_JPEG_SYNTAXES}


@table
def converted_syntaxes():
    written = {uid: str(rank) for rank, uid in enumerate(transcode.WRITABLE_SYNTAXES, 1)}
    written |= dict.fromkeys(lossy.LOSSY_JPEG_SYNTAXES, "Only if configured")
    for uid in _by_number(_converted() & uids.TRANSFER_SYNTAXES):
        yield [_name(uid), uid, written.get(uid, "No")]


@table
def other_syntaxes():
    return [[_name(uid), uid] for uid in _by_number(uids.TRANSFER_SYNTAXES - _converted())]


@table
def media_profiles():
    for name, profile in MEDIA_PROFILES.items():
        if not profile.has_private_classes:
            capacity = f"{profile.capacity // 10**6:,} MB" if profile.capacity else "No limit"
            compressed = ", ".join(UID_dictionary[uid][4] for uid in profile.compressed_syntaxes)
            yield [name, compressed, capacity]


@table
def confidentiality_options():
    for option, (code, meaning) in deidentifier._METHODS.items():
        chosen = {"basic": "`--deidentify basic`", "pixels": "`[[deidentification.blank]]`"}
        yield [meaning, code, chosen.get(option, f"`--retain {option}`")]


@table
def character_sets():
    for number, graphics in sorted(charsets._BY_REGISTRATION.items(), key=lambda e: int(e[0])):
        yield [f"ISO 2022 IR {number}", f"ISO_IR {number}" if graphics.width == 1 else ""]
    for name in charsets._STAND_ALONE:
        yield [f"ISO_IR {name}" if name.isdecimal() else name, ""]


@table
def response_character_sets():
    ours = ", ".join(each or "ASCII" for each in worklist_charset._BEFORE_UTF8)
    yield ["A worklist item", f"The query's character set, {ours}, {charsets.UTF8}"]
    yield ["A C-FIND match from the archive"]


@table
def worklist_keys():
    keywords = all_return_keys().keys()
    yield ["In the Scheduled Procedure Step Sequence", ", ".join(sorted(keywords & STEP_KEYWORDS))]
    yield ["At the top level", ", ".join(sorted(keywords - STEP_KEYWORDS))]


@table
def query_keys():
    for level in Level:
        marks = dict.fromkeys(keys.COMPUTED_KEYS[level], "*") | dict.fromkeys(
            keys.REQUIRED_KEYS, "**"
        )
        others = sorted(keys.STORED_KEYS[level] - {level.unique_key} | keys.COMPUTED_KEYS[level])
        marked = (marks.get(key, "") + key + marks.get(key, "") for key in others)
        yield [level.title(), level.unique_key, ", ".join(marked)]


@table
def extended_negotiation():
    find_options = (
        "relational queries",
        "combined date and time",
        "fuzzy names",
        "time zone adjustment",
    )
    find_options += ("multi-frame conversion", "empty values", "multiple values")
    for name, uid, options in (
        ("Query", STUDY_ROOT.find, find_options),
        ("Retrieve", STUDY_ROOT.move, ("relational retrieves", find_options[4])),
        ("Worklist", WORKLIST_FIND, ("", "", *find_options[2:4])),
    ):
        agreed = dict(zip(options, _negotiate(uid, b"\1" * len(options)).extended, strict=True))
        yield [name, *(", ".join(k for k in agreed if k and agreed[k] == v) for v in (1, 0))]


@table
def print_attributes():
    boxes = {
        "Film session": values.SESSION_VALUES,
        "Film box (N-CREATE only)": values.LAYOUT_VALUES,
        "Film box": values.FILM_VALUES,
        "Image box": values.IMAGE_VALUES,
    }
    defaults = Printer().values() | FilmSession(Printer(), Peer()).values
    for keyword in values.ALL_VALUES:
        where = ", ".join(name for name, known in boxes.items() if keyword in known)
        yield [keyword, str(Tag(keyword)), where, defaults.get(keyword, "")]


@table
def association_parameters():
    defaults = DicomSettings()
    return [
        ["Application Context Name", associate_pdus._APPLICATION_CONTEXT],
        ["Implementation Class UID", uids.IMPLEMENTATION_CLASS_UID],
        ["Implementation Version Name", uids.IMPLEMENTATION_VERSION_NAME],
        ["Presentation contexts", str(negotiation.MAX_CONTEXTS)],
        ["Maximum PDU length", f"{defaults.max_pdu:,} by default"],
        ["Incoming associations", f"{defaults.max_associations} by default"],
        ["Asynchronous operations", f"{defaults.window} by default"],
    ]


@table
def security_profiles():
    versions = " and ".join(get_args(get_args(Version)[0]))
    transports = get_args(Syslog.model_fields["transport"].annotation)
    yield ["BCP 195 RFC 8996, 9325 TLS Secure Transport Connection (B.12)", f"TLS {versions}"]
    yield ["Audit Trail Message Format (A.5)", _yes(EVENT_CODES)]
    for name, part in (("TLS", "A.6"), ("UDP", "A.7")):
        yield [
            f"Audit Trail Message Transmission, SYSLOG-{name} ({part})",
            _yes(name.lower() in transports),
        ]
    yield [
        "User Identity Association (B.4 to B.7)",
        _yes(_USER_IDENTITY in associate_pdus._UNDERSTOOD_SUB_ITEMS),
    ]


@table
def cipher_suites():
    suites = SSL.Connection(openssl_context(TlsSettings(), is_server=False)()).get_cipher_list()
    for version, is_named_so in (("1.3", True), ("1.2", False)):
        yield [version, ", ".join(s for s in suites if s.startswith("TLS_") == is_named_so)]


@table
def audit_events():
    def as_text(code):
        return f"{code.value} {code.meaning}" if code else ""

    for kind, codes in sorted(EVENT_CODES.items(), key=lambda each: each[1].event_id):
        yield [as_text(codes.event_id), as_text(codes.event_type), codes.action, f"`{kind}`"]
