"""This test gives the overview states that would need a long time or a full disk to reach."""

from datetime import UTC, datetime, timedelta
from functools import partial
from types import SimpleNamespace

import pytest

from dimsehub.contracts.call import Empty
from dimsehub.contracts.calls import worklist
from dimsehub.contracts.calls.overview import OVERVIEW
from dimsehub.platform.adapters.sql_tables import SqliteTables
from dimsehub.settings import SettingsSource
from dimsehub_console.fan_out import FanOut
from dimsehub_console.pages.overview import OverviewApi
from dimsehub_console.service import MIGRATIONS


def step_in_progress(hours):
    time = datetime.now(UTC) - timedelta(hours=hours)
    return worklist.MppsView.model_construct(
        uid="1.2", peer="CT1", changed=time, studies=[], findings=["in progress"]
    )


@pytest.mark.parametrize(
    ("percent_full", "hours", "expected"),
    [
        (89, 11, []),
        (93, 13, ["The disk is 93% full", "An exam from CT1 was never ended"]),
        (0, 8 * 24, []),  # too old to matter
    ],
)
async def test_a_full_disk_and_an_unfinished_mpps_need_attention(
    tmp_path, percent_full, hours, expected
):
    async def request(call, _):
        if call is worklist.STEPS:
            yield step_in_progress(hours)

    new_fan_out = partial(FanOut, SimpleNamespace(request=request), ["worklist"])
    await (tables := SqliteTables(tmp_path / "console.db")).migrate("console", MIGRATIONS)
    disk = SimpleNamespace(free_bytes=lambda: 1, percent_full=lambda: percent_full)
    handlers = OverviewApi(SettingsSource(None, environ={}), tables, disk, new_fan_out).handlers()

    (overview,) = [each async for each in handlers[OVERVIEW](Empty())]

    await tables.close()
    assert [each.what for each in overview.attention] == expected
