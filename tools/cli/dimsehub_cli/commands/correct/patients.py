"""These commands correct the data of a patient, and merge two patients."""

from typing import Annotated

from typer import Argument, Option

from dimsehub_cli.commands.correct.options import DryRun, NewValues, Resend, TargetIssuer
from dimsehub_cli.commands.correct.submission import (
    parse_values,
    submit,
)
from dimsehub_cli.options import AuditReason, Data, Json

PatientId = Annotated[str, Argument(metavar="PATIENT-ID", help="The current Patient ID.")]
Issuer = Annotated[str | None, Option(metavar="NAME", help="The issuer of the current Patient ID.")]
Named = Annotated[
    str | None,
    Option(metavar="NAME", help="The patient's current name, if several patients have the ID."),
]
Everyone = Annotated[bool, Option("--everyone", help="Change all patients who have the ID.")]


def correct_patient(
    patient_id: PatientId,
    values: NewValues = None,
    issuer: Issuer = None,
    named: Named = None,
    everyone: Everyone = False,
    reason: AuditReason = "",
    resend: Resend = False,
    dry_run: DryRun = False,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Change a patient's name, ID or other data in all studies.

    Examples:
        dimsehub correct patient 4711 PatientName=Doe^Jane --dry-run
        dimsehub correct patient 4711 PatientBirthDate=19700131 --resend
    """
    from dimsehub.contracts.calls.corrections import CORRECT_PATIENT

    submit(
        CORRECT_PATIENT,
        data,
        as_json,
        patient_id=patient_id,
        values=parse_values(values),
        issuer=issuer,
        named=named,
        everyone=everyone,
        reason=reason,
        resend=resend,
        dry_run=dry_run,
    )


def merge_patients(
    patient_id: PatientId,
    into: Annotated[str, Option(metavar="ID", help="The ID of the target patient, who remains.")],
    issuer: Issuer = None,
    into_issuer: TargetIssuer = None,
    named: Named = None,
    everyone: Everyone = False,
    reason: AuditReason = "",
    resend: Resend = False,
    dry_run: DryRun = False,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Move all studies of one patient to another patient.

    Examples:
        dimsehub correct merge TRAUMA7 --into 4711 --resend
    """
    from dimsehub.contracts.calls.corrections import MERGE_PATIENTS

    submit(
        MERGE_PATIENTS,
        data,
        as_json,
        patient_id=patient_id,
        into=into,
        issuer=issuer,
        into_issuer=into_issuer,
        named=named,
        everyone=everyone,
        reason=reason,
        resend=resend,
        dry_run=dry_run,
    )
