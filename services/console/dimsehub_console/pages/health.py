"""The items of Needs attention for failing readiness checks and for a nearly full disk."""

from collections.abc import Iterator

from dimsehub.contracts.calls.overview import Attention, Disk, Health

_NEARLY_FULL_PERCENT = 90


def health_items(services: list[Health], disk: Disk | None) -> Iterator[Attention]:
    # A full disk or a damaged database has its own item, and does not count as a failed service.
    degraded_results = {health.checks[check] for health in services for check in health.degraded}
    for health in services:
        for check in health.degraded:
            yield Attention(
                kind="disk",
                what=f'The check "{check}" of the {health.service} service fails',
                cause=_as_sentence(health.checks[check]),
            )
        failures = [
            _as_sentence(result)
            for result in health.checks.values()
            if result and result != "ok" and result not in degraded_results
        ]
        if failures:
            reasons = " ".join(dict.fromkeys(failures))
            yield Attention(
                kind="service",
                what=f"The {health.service} service is not working",
                cause=f"{reasons} This list may lack the problems that the service would report.",
            )
    if disk and disk.percent_full >= _NEARLY_FULL_PERCENT:
        yield Attention(
            kind="disk",
            what=f"The disk is {disk.percent_full:.0f}% full",
            cause="When the disk is full, the hub refuses new instances, and devices must send "
            "them again later. Free some space, or configure [retention].",
        )


def _as_sentence(message: str) -> str:
    return f"{message.rstrip('.')}."
