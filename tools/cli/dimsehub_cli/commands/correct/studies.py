"""These commands move studies, series and instances, and correct their attributes."""

from typing import Annotated

from typer import Argument, Option

from dimsehub_cli.commands.correct.options import DryRun, NewValues, Resend, TargetIssuer
from dimsehub_cli.commands.correct.submission import (
    parse_values,
    submit,
)
from dimsehub_cli.options import AuditReason, Data, Json, OwnerId, StudyUid


def move_study(
    study: StudyUid,
    values: Annotated[
        list[str] | None,
        Argument(metavar="[KEY=VALUE]...", help="The attributes of a new patient."),
    ] = None,
    to_patient: Annotated[
        str | None, Option(metavar="ID", help="The ID of a target patient whom the hub knows.")
    ] = None,
    to_issuer: TargetIssuer = None,
    to_order: Annotated[
        str | None, Option(metavar="NUMBER", help="The accession number of the target order.")
    ] = None,
    patient_id: OwnerId = None,
    reason: AuditReason = "",
    resend: Resend = False,
    dry_run: DryRun = False,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Move a study to another patient, a new patient or an order.

    Examples:
        dimsehub correct study 1.2.3 --to-patient 4711
        dimsehub correct study 1.2.3 PatientID=4712 PatientName=Roe^Ann
        dimsehub correct study 1.2.3 --to-order A2026-17
    """
    from dimsehub.contracts.calls.corrections import MOVE_STUDY

    submit(
        MOVE_STUDY,
        data,
        as_json,
        study=study,
        values=parse_values(values) if values else None,
        to_patient=to_patient,
        to_issuer=to_issuer,
        to_order=to_order,
        patient_id=patient_id,
        reason=reason,
        resend=resend,
        dry_run=dry_run,
    )


def move_series(
    series: Annotated[str, Argument(metavar="SERIES-UID", help="The Series Instance UID.")],
    to_study: Annotated[
        str | None, Option(metavar="UID", help="The target study. The default is a new study.")
    ] = None,
    patient_id: OwnerId = None,
    reason: AuditReason = "",
    resend: Resend = False,
    dry_run: DryRun = False,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Move a series to another study.

    Examples:
        dimsehub correct series 1.2.3.4 --to-study 1.2.5
    """
    from dimsehub.contracts.calls.corrections import MOVE_SERIES

    submit(
        MOVE_SERIES,
        data,
        as_json,
        series=series,
        to_study=to_study,
        patient_id=patient_id,
        reason=reason,
        resend=resend,
        dry_run=dry_run,
    )


def split_series(
    instances: Annotated[
        list[str], Argument(metavar="INSTANCE-UID...", help="The SOP Instance UIDs to move.")
    ],
    to_study: Annotated[
        str | None,
        Option(metavar="UID", help="The study of the new series. The default is the same study."),
    ] = None,
    patient_id: OwnerId = None,
    reason: AuditReason = "",
    resend: Resend = False,
    dry_run: DryRun = False,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Move some instances into a new series.

    Examples:
        dimsehub correct split 1.2.3.4.7 1.2.3.4.8 --to-study 1.2.5
    """
    from dimsehub.contracts.calls.corrections import SPLIT_SERIES

    submit(
        SPLIT_SERIES,
        data,
        as_json,
        instances=instances,
        to_study=to_study,
        patient_id=patient_id,
        reason=reason,
        resend=resend,
        dry_run=dry_run,
    )


def correct_attributes(
    values: NewValues = None,
    study: Annotated[
        str | None, Option(metavar="UID", help="Change this study, with all its series.")
    ] = None,
    series: Annotated[str | None, Option(metavar="UID", help="Change this series.")] = None,
    patient_id: OwnerId = None,
    reason: AuditReason = "",
    resend: Resend = False,
    dry_run: DryRun = False,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Change attributes of a study or a series.

    This command can also give a Patient ID to a study that has none.

    Examples:
        dimsehub correct attributes AccessionNumber=A17 --study 1.2.3
    """
    from dimsehub.contracts.calls.corrections import CORRECT_ATTRIBUTES

    submit(
        CORRECT_ATTRIBUTES,
        data,
        as_json,
        values=parse_values(values),
        study=study,
        series=series,
        patient_id=patient_id,
        reason=reason,
        resend=resend,
        dry_run=dry_run,
    )
