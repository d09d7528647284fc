"""The rules for the `audit` argument of a `Call`, which say what the audit trail records of it.

A request or a response names its patients in the fields `study`, `patient_id` and `patient_name`,
or else through a method `audit_subjects`.
"""

from dataclasses import dataclass
from typing import Literal

from pydantic import BaseModel

from dimsehub.contracts.audit_entries import Kind, Subject


@dataclass(frozen=True)
class AuditRule:
    """The kind of audit entry that a call creates, and where the entry's patients come from."""

    kind: Kind | None
    source: Literal["response", "request", "handler"] | None


NO_PATIENT = AuditRule(None, None)  # for UIDs, counts and states, which are not patient data
LISTED = AuditRule("listed", "response")  # for the matches of a search
VIEWED = AuditRule("viewed", "response")  # for one item that was requested by its ID


def of_response(kind: Kind) -> AuditRule:
    """Return a rule that records the patients whom the responses name."""
    return AuditRule(kind, "response")


def of_request(kind: Kind) -> AuditRule:
    """Return a rule that records the patients whom the request names, unless it is refused.

    Use this for a call whose responses do not name their patients.
    """
    return AuditRule(kind, "request")


def by_handler(kind: Kind) -> AuditRule:
    """Return a rule that leaves the recording to the call's handler.

    Use this for a call that returns a file, since a file cannot name its patients, and for a
    change that is recorded in its own transaction.
    """
    return AuditRule(kind, "handler")


def can_name_patients(model: type[BaseModel]) -> bool:
    has_fields = "study" in model.model_fields or "patient_id" in model.model_fields
    return has_fields or hasattr(model, "audit_subjects")


def subjects_of(message: BaseModel) -> list[Subject]:
    """Return the patients and studies that a request or a response names."""
    if method := getattr(message, "audit_subjects", None):
        return list(method())
    subject = Subject(
        study=getattr(message, "study", None) or "",
        patient_id=getattr(message, "patient_id", None),
        patient_name=getattr(message, "patient_name", ""),
    )
    return [subject]
