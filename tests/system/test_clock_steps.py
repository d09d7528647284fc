"""A hub whose wall clock is wrong, or is stepped while it runs."""

from datetime import UTC, datetime

from tests.support.clocks import HOUR


def hours_fast(hub, name):
    (token,) = hub.console.call("console/add-token", {"name": name, "role": "read"})
    ahead = datetime.fromisoformat(token["created"]) - datetime.now(UTC)
    return round(ahead.total_seconds() / HOUR)


def test_a_test_can_set_and_step_the_clock_of_a_hub(start_hub, mode):
    hub = start_hub({}, mode, ["console"], clock=HOUR)
    assert hours_fast(hub, "first") == 1

    hub.clock.step(-2 * HOUR)
    assert hours_fast(hub, "second") == -1

    with hub.console.down():
        hub.clock.set(0)
    assert hours_fast(hub, "third") == 0
