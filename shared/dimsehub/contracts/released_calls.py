"""The public calls of the first release, which report an unknown thing with the status 400.

Their clients rely on that status. Every other call responds with 404, so these lists never grow.
"""

from typing import Any

from dimsehub.contracts.call import Call

_OF_EVERY_SERVICE = "cancel-job explain-job jobs pause-queue queues retry-job"
_BY_SERVICE = {
    "commitment": ("cancel explain retry transactions"),
    "console": (
        "add-token audit dismiss echo exams explain-association overview "
        "past-associations peers remote-find remove-peer revoke-token save-peer session "
        "sign-in-link timeline tokens"
    ),
    "events": ("dead-letters follow replay"),
    "gateway": ("associations peers"),
    "media": ("cancel discard download explain export import list retry watch"),
    "print": ("assign cancel explain films pdf preview print reprint save upload"),
    "storage": (
        "correct-patient corrections delete-study deletions describe document dose-csv "
        "dose-summary doses explain-correction find merge-patients move-series move-study "
        "picture reindex reject retrieve send split-series study undo-correction verify"
    ),
    "worklist": ("add cancel edit explain-step import orders steps upstream"),
}


def not_found_status(call: Call[Any, Any]) -> int:
    """Return the HTTP status with which this call reports `NotFound`."""
    names = f"{_OF_EVERY_SERVICE} {_BY_SERVICE.get(call.service, '')}".split()
    return 400 if call.name in names else 404
