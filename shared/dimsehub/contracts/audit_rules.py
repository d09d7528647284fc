"""How a call states what the audit trail records of it: the `audit` argument of each `Call`.

A request or response names its patients by fields called `study`, `patient_id` and `patient_name`,
or else by a method `audit_subjects`.
"""

from dataclasses import dataclass
from typing import Literal

from pydantic import BaseModel

from dimsehub.contracts.audit_entries import Kind, Subject


@dataclass(frozen=True)
class AuditRule:
    """The kind of record that a call leaves, and what names its patients."""

    kind: Kind | None
    source: Literal["response", "request", "handler"] | None


NO_PATIENT = AuditRule(None, None)  # UIDs, counts and states alone are no patient's data
LISTED = AuditRule("listed", "response")  # the matches of a search
VIEWED = AuditRule("viewed", "response")  # something that was asked for by its ID


def of_response(kind: Kind) -> AuditRule:
    return AuditRule(kind, "response")


def of_request(kind: Kind) -> AuditRule:
    """For a call whose responses do not say whose they are. A refused request is not recorded."""
    return AuditRule(kind, "request")


def by_handler(kind: Kind) -> AuditRule:
    """For a file, which cannot name its patients, and a change that is recorded as it commits."""
    return AuditRule(kind, "handler")


def can_name_patients(model: type[BaseModel]) -> bool:
    has_fields = bool({"study", "patient_id"} & model.model_fields.keys())
    return has_fields or hasattr(model, "audit_subjects")


def subjects_of(message: BaseModel) -> list[Subject]:
    if method := getattr(message, "audit_subjects", None):
        return list(method())
    subject = Subject(
        study=getattr(message, "study", None) or "",
        patient_id=getattr(message, "patient_id", None),
        patient_name=getattr(message, "patient_name", ""),
    )
    return [subject]
