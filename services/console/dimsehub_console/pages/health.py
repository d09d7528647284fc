"""List the failing checks of /readyz, and a disk that is nearly full, under Needs attention."""

from collections.abc import Iterator

from dimsehub.contracts.calls.overview import Attention, Disk, Health

_NEARLY_FULL = 90


def failing_checks(health: list[Health], disk: Disk | None) -> Iterator[Attention]:
    degraded = {each.checks[check] for each in health for check in each.degraded}
    for each in health:
        for check in each.degraded:
            yield Attention(
                kind="disk",
                what=f'The check "{check}" of the {each.service} service fails',
                cause=f"{each.checks[check].rstrip('.')}.",
            )
        failed = [result for result in each.checks.values() if result not in ("ok", *degraded)]
        if reasons := ". ".join(dict.fromkeys(result.rstrip(".") for result in failed)):
            cause = f"{reasons}. What it would tell is missing here."
            yield Attention(kind="service", what=f"{each.service} does not work", cause=cause)
    if disk and disk.percent_full >= _NEARLY_FULL:
        yield Attention(
            kind="disk",
            what=f"The disk is {disk.percent_full:.0f}% full",
            cause="When it is full, devices are told to send later. Make room, or set [retention].",
        )
