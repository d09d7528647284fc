"""`dimsehub correct`."""

from typing import Any

from dimsehub.contracts.calls import corrections as calls
from dimsehub.contracts.calls.corrections import CorrectionView
from dimsehub.errors import DimsehubError, UsageError
from dimsehub_cli import output
from dimsehub_cli.api_client import ask, columns_of, show
from dimsehub_cli.data_directory import DataDirectory
from dimsehub_cli.dimse.identifiers import cell, each_once, keyword_named

_ENDINGS = {
    "preview": "Nothing was changed. Leave out --dry-run to do it.",
    "applied": "It is applied. `dimsehub correct undo {id}` takes it back.",
    "undone": "It is undone.",
}


def list_corrections(place: DataDirectory, as_json: bool, **wanted: object) -> None:
    columns = columns_of(ID="id", Time="time", Kind="kind", State="state", By="by")
    columns["Patient"] = lambda found: ", ".join(
        dict.fromkeys(a.patient_id for a in found.affected)
    )
    columns |= columns_of(Reason="reason")
    show(ask(place, calls.CORRECTIONS, **wanted), "correction", columns, as_json)


def list_rejected(place: DataDirectory, as_json: bool, **wanted: object) -> None:
    columns = columns_of(Rejected="time", Patient="patient_name", ID="patient_id")
    columns |= columns_of(Study_UID="study", Instances="instances", Reason="reason")
    show(ask(place, calls.REJECTED, **wanted), "study", columns, as_json)


def correct(place: DataDirectory, call: str, as_json: bool, given: dict[str, Any]) -> None:
    pairs = [each.partition("=") for each in given.get("values", ())]
    if not all(sign for _, sign, _ in pairs) or (call.startswith("CORRECT_") and not pairs):
        raise UsageError("Give the new values as KEY=VALUE, such as PatientName=Doe^Jane.")
    if pairs:
        given |= {"values": each_once((keyword_named(key), value) for key, _, value in pairs)}
    found: CorrectionView = ask(place, getattr(calls, call), **given)[-1]
    if as_json:
        output.print_json(found.model_dump(mode="json"))
    else:
        _describe(found, backwards=call == "UNDO")
    if found.state == "failed":
        raise DimsehubError(f"Correction {found.id} is not complete. {found.trouble}")


def _describe(found: CorrectionView, *, backwards: bool) -> None:
    for each in found.affected:
        amount = output.count(each.instances, "instance")
        output.say(f"Study {each.study} of {each.patient_name} ({each.patient_id}): {amount}")
        for keyword, before in each.before.items():
            old, new = (
                cell(keyword, before),
                cell(keyword, (found.values | each.after).get(keyword, "")),
            )
            old, new = (new, old) if backwards else (old, new)
            output.say(f"  {keyword}: {old or '(empty)'} -> {new or '(empty)'}")
    if found.peers_with_notes:
        output.say(f"A rejection note tells {', '.join(found.peers_with_notes)}.")
    others = [peer for peer in found.peers if peer not in found.peers_with_notes]
    if others and found.state != "undone":
        more = "It stays there." if found.kind == "reject" else "Only --resend sends it again."
        output.say(f"It had gone to {', '.join(others)}. {more}")
    output.say(_ENDINGS.get(found.state, "It is {state}.").format(id=found.id, state=found.state))
