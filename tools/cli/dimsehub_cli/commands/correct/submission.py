"""This module sends the requests of `dimsehub correct`, and prints their results."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from dimsehub.errors import DimsehubError, UsageError
from dimsehub.util.wording import count
from dimsehub_cli import output
from dimsehub_cli.api_client import HubApi, without_none

if TYPE_CHECKING:
    from dimsehub.contracts.call import Call
    from dimsehub.contracts.calls.corrections import CorrectionView, RejectedStudy


def parse_values(arguments: list[str] | None) -> dict[str, str]:
    """Return KEY=VALUE arguments by their DICOM keywords. There must be at least one."""
    from dimsehub_cli.dimse.identifiers import resolve_keyword, to_unique_dict

    if not arguments or not all("=" in argument for argument in arguments):
        raise UsageError("Give the new values as KEY=VALUE, such as PatientName=Doe^Jane.")
    pairs = (argument.split("=", 1) for argument in arguments)
    return to_unique_dict((resolve_keyword(key), value) for key, value in pairs)


def submit(
    call: "Call[Any, CorrectionView]",
    data: Path | None,
    as_json: bool,
    *,
    is_undo: bool = False,
    **fields: object,
) -> None:
    """Send a request with the fields that are not None, and print the correction's final state."""
    # The hub streams progress updates until the correction has finished.
    correction = HubApi(data).request(call, **without_none(**fields))[-1]
    if as_json:
        output.print_model_json(correction)
    else:
        _print_changes(correction, is_undo)
        _print_peers(correction, is_resent=bool(fields.get("resend")))
        output.info(_describe_state(correction))
    if correction.state == "failed":
        raise DimsehubError(f"Correction {correction.id} is not complete. {correction.trouble}")


def correction_row(correction: "CorrectionView") -> output.Row:
    return {
        "ID": correction.id,
        "Time": correction.time,
        "Kind": correction.kind,
        "State": correction.state,
        "By": correction.by,
        "Patient ID": ", ".join(dict.fromkeys(study.patient_id for study in correction.affected)),
        "Reason": correction.reason,
    }


def rejected_row(study: "RejectedStudy") -> output.Row:
    return {
        "Rejected": study.time,
        "Patient": study.patient_name,
        "Patient ID": study.patient_id,
        "Study UID": study.study,
        "Instances": study.instances,
        "Reason": study.reason,
    }


def _print_changes(correction: "CorrectionView", is_undo: bool) -> None:
    from dimsehub_cli.dimse.identifiers import format_attribute

    for study in correction.affected:
        patient = f"{study.patient_name} ({study.patient_id})"
        output.info(f"Study {study.study} of {patient}: {count(study.instances, 'instance')}")
        new_values = correction.values | study.after
        for keyword, old_value in study.before.items():
            old = format_attribute(keyword, old_value) or "(empty)"
            new = format_attribute(keyword, new_values.get(keyword, "")) or "(empty)"
            if is_undo:
                old, new = new, old
            output.info(f"  {keyword}: {old} -> {new}")


def _print_peers(correction: "CorrectionView", *, is_resent: bool) -> None:
    """Tell the user which peers have received the instances that the correction affects."""
    if correction.peers_with_notes:
        output.info(f"A rejection note informs {', '.join(correction.peers_with_notes)}.")
    other_peers = [peer for peer in correction.peers if peer not in correction.peers_with_notes]
    if other_peers and correction.state != "undone":
        if correction.kind == "reject":
            consequence = "They remain there."
        elif is_resent:
            consequence = "The corrected instances will be sent there too."
        else:
            consequence = "They are sent again only with --resend."
        output.info(f"The instances were already sent to {', '.join(other_peers)}. {consequence}")


def _describe_state(correction: "CorrectionView") -> str:
    match correction.state:
        case "preview":
            return "Nothing was changed. To apply the correction, leave out --dry-run."
        case "applied":
            return f"The correction is applied. `dimsehub correct undo {correction.id}` undoes it."
        case "undone":
            return "The correction is undone."
        case _:
            return f"The state of the correction is {correction.state}."
