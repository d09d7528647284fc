"""The HL7 log, which keeps each message as it arrived, with its acknowledgements and effect."""

import re
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, NamedTuple

import sqlalchemy as sa

from dimsehub.contracts.calls.hl7 import Hl7Filter, Hl7MessageView, Hl7Outcome, Hl7Refusals
from dimsehub.contracts.patient_identity import PatientIdentifier
from dimsehub.errors import NotFound
from dimsehub.platform.audit.pruning import pruning_entries
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.settings import Hl7Sender
from dimsehub.util.ids import new_id
from dimsehub_worklist.hl7v2.adt import prior_identifiers
from dimsehub_worklist.hl7v2.datatypes import person_name
from dimsehub_worklist.hl7v2.hl7_hooks import RefusedByHook
from dimsehub_worklist.hl7v2.lines import split_segments
from dimsehub_worklist.hl7v2.messages import Message, all_segments
from dimsehub_worklist.hl7v2.patients import patient_identifiers
from dimsehub_worklist.hl7v2.senders import DEFAULT_SENDER, application_and_facility
from dimsehub_worklist.orders.drafts import ErrorCode, InvalidOrder
from dimsehub_worklist.tables import hl7_log, hl7_log_patients

_SEARCHED_BYTES = 16384
_MAX_NAME_LENGTH = 200
_MAX_PATIENT_IDS = 200
_CAUSES = {
    ErrorCode.STRUCTURE: "The message is malformed or too large",
    ErrorCode.MISSING: "A required value is missing",
    ErrorCode.VALUE: "A value is invalid",
    ErrorCode.UNKNOWN_CODE: "A code is unknown",
    ErrorCode.MESSAGE_TYPE: "The message type is not supported",
    ErrorCode.EVENT: "The trigger event is not supported",
    ErrorCode.PROCESSING_ID: "The message is not marked for production",
    ErrorCode.UNKNOWN_ORDER: "No order or study has the number",
    ErrorCode.DUPLICATE_KEY: "The number does not match the patient or the study",
    ErrorCode.INTERNAL: "The hub had an internal error",
}
_SUMMARY_COLUMNS = [each for each in hl7_log.c if each.name not in ("content", "folded_text")]


class LoggedMessage(NamedTuple):
    """The columns of `hl7_log` that are needed to replay a message."""

    id: str
    host: str
    digest: str
    outcome: Hl7Outcome
    is_whole: bool
    content: bytes


@dataclass
class LogEntry:
    """One arrival or replay of a message. It is filled in while the message is processed."""

    content: bytes
    host: str
    is_whole: bool = True  # false if the message was too long, and `content` is only its start
    replay_of: str = ""  # the ID of the entry that this one replays
    id: str = field(init=False, default_factory=lambda: new_id().hex[-12:])
    received_at: float = field(default_factory=time.time)
    message: Message | None = None  # only its header, if the rest cannot be read
    sender: Hl7Sender = DEFAULT_SENDER
    digest: str = ""
    patient_ids: list[str] = field(default_factory=list)
    patient_name: str = ""
    study: str = ""
    outcome: Hl7Outcome = "applied"
    effect: str = ""
    problem: InvalidOrder | None = None
    acknowledgements: list[bytes] = field(default_factory=list)
    is_logged: bool = True

    def set_message(self, message: Message) -> None:
        """Set the decoded message and its patient, so that even a refused one can be found."""
        self.message = message
        self.digest = message.digest
        identifiers = patient_identifiers(message.segments, self.sender)
        for mrg in all_segments(message.segments, "MRG"):
            identifiers += prior_identifiers(mrg, self.sender)
        self.add_patient_ids(identifiers)
        self.patient_name = person_name(message.first("PID"), 5)

    def add_patient_ids(self, identifiers: list[PatientIdentifier]) -> None:
        ids = [*self.patient_ids, *(_truncated(each.id) for each in identifiers)]
        self.patient_ids = list(dict.fromkeys(ids))[:_MAX_PATIENT_IDS]


def add(entry: LogEntry, db: sa.Connection) -> None:
    """Insert an entry. If it was accepted, earlier refusals of its message count as resolved."""
    message = entry.message
    problem = entry.problem
    codec = message.codec if message else "latin_1"
    application, facility = application_and_facility(message) if message else ("", "")
    short_texts = {
        "application": application,
        "facility": facility,
        "message_type": "^".join(message.type_and_event).rstrip("^") if message else "",
        "control_id": message.header.text(10) if message else "",
        "patient_id": next(iter(entry.patient_ids), ""),
        "patient_name": entry.patient_name,
        "cause": _cause(problem) if problem else "",
    }
    copied = ("id", "received_at", "host", "digest", "study", "outcome", "replay_of", "is_whole")
    row = {name: _truncated(value) for name, value in short_texts.items()}
    searched = entry.content[:_SEARCHED_BYTES].decode(codec, "replace")
    db.execute(
        hl7_log.insert(),
        {
            **row,
            **{name: getattr(entry, name) for name in copied},
            "effect": _storable(entry.effect)[:4000],
            "acknowledgements": [_as_text(each, codec) for each in entry.acknowledgements],
            "is_resolved": False,
            "codec": codec,
            "content": entry.content,
            "folded_text": _storable(searched).casefold(),
        },
    )
    if patients := [{"message": entry.id, "patient_id": each} for each in entry.patient_ids]:
        db.execute(hl7_log_patients.insert(), patients)
    if not problem:
        _resolve_refusals(db, entry)


def search(request: Hl7Filter, db: sa.Connection) -> list[Hl7MessageView]:
    """Return the matching entries without their message text, the latest first."""
    query = sa.select(*_SUMMARY_COLUMNS).where(*_conditions(request))
    query = query.order_by(hl7_log.c.received_at.desc(), hl7_log.c.id)
    rows = db.execute(query.limit(request.limit).offset(request.offset))
    return [_summary_view(row) for row in rows]


def load(message_id: str, db: sa.Connection) -> LoggedMessage:
    row = _require_row(message_id, db)
    return LoggedMessage(*(getattr(row, name) for name in LoggedMessage._fields))


def full_view(message_id: str, db: sa.Connection) -> Hl7MessageView:
    """Return an entry with the text of its message and of its acknowledgements."""
    row = _require_row(message_id, db)
    view = _summary_view(row)
    view.message = _as_text(row.content, row.codec)
    view.acknowledgements = row.acknowledgements
    return view


def refusals(db: sa.Connection) -> list[Hl7Refusals]:
    """Count the unresolved refusals for each sending application and cause."""
    column = hl7_log.c
    query = sa.select(
        column.application, column.cause, sa.func.count(), sa.func.max(column.received_at)
    )
    query = query.filter_by(outcome="refused", is_resolved=False, replay_of="")
    query = query.group_by(column.application, column.cause)
    rows = db.execute(query.order_by(sa.func.max(column.received_at).desc()).limit(50))
    return [
        Hl7Refusals(
            application=name, cause=cause, count=count, latest=datetime.fromtimestamp(latest, UTC)
        )
        for name, cause, count, latest in rows
    ]


def prune_log(outbox: Outbox, keep_days: float, db: sa.Connection) -> None:
    is_old = hl7_log.c.received_at < time.time() - keep_days * 86400
    is_of_old_message = hl7_log_patients.c.message.in_(sa.select(hl7_log.c.id).where(is_old))
    db.execute(hl7_log_patients.delete().where(is_of_old_message))
    deleted = db.execute(hl7_log.delete().where(is_old)).rowcount
    outbox.audit(db, pruning_entries("hl7.log_keep_days", {"HL7 message": deleted}))


def _require_row(message_id: str, db: sa.Connection) -> sa.Row[*tuple[Any, ...]]:
    row = db.execute(hl7_log.select().filter_by(id=_truncated(message_id))).first()
    if not row:
        raise NotFound(
            f"The HL7 log has no message {message_id}. `dimsehub hl7` lists the messages, "
            "which are kept for `hl7.log_keep_days` days."
        )
    return row


def _resolve_refusals(db: sa.Connection, entry: LogEntry) -> None:
    column = hl7_log.c
    for key, value in (column.digest, entry.digest), (column.id, entry.replay_of):
        if value:
            # Adding "" stops the database from using the index on `outcome`, which matches far more
            # rows than the key does.
            refused = hl7_log.update().where(key == value, column.outcome + "" == "refused")
            db.execute(refused.values(is_resolved=True))


def _conditions(request: Hl7Filter) -> Iterator[sa.ColumnElement[bool]]:
    column = hl7_log.c
    if search_text := _storable(request.text).strip():
        yield column.folded_text.contains(search_text.casefold(), autoescape=True)
    if patient_id := _storable(request.patient_id).strip():
        yield column.id.in_(sa.select(hl7_log_patients.c.message).filter_by(patient_id=patient_id))
    if message_type := _storable(request.message_type).strip().upper():
        has_event = column.message_type.startswith(f"{message_type}^", autoescape=True)
        yield (column.message_type == message_type) | has_event
    if sender := _storable(request.sender).strip():
        # PostgreSQL's lower() converts letters outside ASCII, and SQLite's does not.
        spellings = {sender.lower(), sender.encode().lower().decode()}
        yield sa.or_(*(sa.func.lower(c).in_(spellings) for c in column["application", "facility"]))
    if request.outcome:
        yield column.outcome == request.outcome
    if request.since:
        yield column.received_at >= request.since.timestamp()
    if request.until:
        yield column.received_at <= request.until.timestamp()


def _summary_view(row: sa.Row[*tuple[Any, ...]]) -> Hl7MessageView:
    copied = (Hl7MessageView.model_fields.keys() & set(row._fields)) - {"acknowledgements"}
    return Hl7MessageView(
        **{name: getattr(row, name) for name in copied},
        received=datetime.fromtimestamp(row.received_at, UTC),
        codes=re.findall(r"^MSA\|(\w\w)", "\n".join(row.acknowledgements), re.MULTILINE),
    )


def _cause(problem: InvalidOrder) -> str:
    if isinstance(problem, RefusedByHook):
        return f"A hook did not pass the message. {problem}"
    return _CAUSES[problem.error_code] + (f" ({problem.field})." if problem.field else ".")


def _as_text(content: bytes, codec: str) -> str:
    return _storable("\n".join(split_segments(content.decode(codec, "replace"))))


def _truncated(value: str) -> str:
    return _storable(value[:_MAX_NAME_LENGTH])


def _storable(value: str) -> str:
    """Replace NUL, which PostgreSQL cannot store, and lone surrogates, which UTF-8 cannot."""
    return re.sub("[\0\ud800-\udfff]", "\ufffd", value)
