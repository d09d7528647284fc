"""What each cause of a hold means, and which actions can resolve it. No text names a patient."""

from typing import NamedTuple

from dimsehub.contracts.calls.holds import HoldAction, HoldCause
from dimsehub_storage.index.notes import Hold


class _Cause(NamedTuple):
    headline: str
    advice: str
    actions: tuple[HoldAction, ...]


_FOR_RESULTS: tuple[HoldAction, ...] = ("retry", "assign", "release", "discard")
_CAUSES: dict[HoldCause, _Cause] = {
    "no match": _Cause(
        "The result matches no study that was sent to its sender",
        "Find out which study it belongs to and assign it, or discard it.",
        _FOR_RESULTS,
    ),
    "other sender": _Cause(
        "The result belongs to a study that was sent to another peer",
        "If the sender is that peer, add it to the peer's `calls_as` or `http_callers` and retry.",
        _FOR_RESULTS,
    ),
    "several patients": _Cause(
        "The result does not point to exactly one patient and study",
        "Ask its sender which study it belongs to, and then assign or discard it.",
        _FOR_RESULTS,
    ),
    "source changed": _Cause(
        "The images that the result was made from have changed since they were sent",
        "Look at the exam's timeline, and then assign or discard the result.",
        _FOR_RESULTS,
    ),
    "returned image": _Cause(
        "The sender has returned a de-identified image that it was given",
        "Discard it, because the hub never lets it replace the original.",
        ("retry", "discard"),
    ),
    "hook held": _Cause(
        "The hook {hook} asked for a review",
        "Read its reason, and then release or discard the instances.",
        ("retry", "release", "discard"),
    ),
    "hook failed": _Cause(
        "The hook {hook} failed",
        "Repair the hook and retry, or release the instances without it.",
        ("retry", "release", "discard"),
    ),
    "hook changed patient": _Cause(
        "The hook {hook} wants to change the patient or the study",
        "Compare the values, and then accept the change, or release the instances without it.",
        ("retry", "accept", "release", "discard"),
    ),
    "unreadable": _Cause(
        "The file cannot be read or rewritten",
        "Restore it and retry, or have it sent again and discard this copy.",
        ("retry", "discard"),
    ),
    "cancelled": _Cause(
        "The job that prepares the instances was cancelled",
        "Retry to prepare them.",
        ("retry", "discard"),
    ),
}


def headline(hold: Hold) -> str:
    return _CAUSES[hold.cause].headline.format(hook=hold.hook)


def explanation(hold: Hold) -> str:
    return f"{headline(hold)}. {_CAUSES[hold.cause].advice}"


def possible_actions(hold: Hold) -> list[HoldAction]:
    return list(_CAUSES[hold.cause].actions)
