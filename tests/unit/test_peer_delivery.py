"""The bandwidth limit, and the settings for delivery to a peer."""

import asyncio

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from dimsehub.platform.peers.bandwidth import BandwidthLimit
from dimsehub.settings import Settings
from dimsehub.settings.delivery import bytes_per_second
from dimsehub_storage.custody.peer_monitor import echo_intervals

ADDRESS = {"host": "localhost", "port": 1}


@given(
    transfers=st.lists(st.lists(st.binary(max_size=300), min_size=1, max_size=3), max_size=4),
    rate=st.integers(1000, 5000),
)
def test_transfers_that_share_a_limit_are_never_ahead_of_it(transfers, rate):
    now, sent = 0.0, 0

    async def sleep(seconds):
        nonlocal now
        end = now + seconds
        await asyncio.sleep(0)
        now = max(now, end)

    limit = BandwidthLimit(rate, lambda: now, sleep)

    async def transfer(pieces):
        nonlocal sent

        async def source():
            for number, piece in enumerate(pieces, 1):
                yield piece, number == len(pieces)

        slices = []
        async for piece, is_last in limit.pace(source()):
            sent += len(piece)
            assert sent <= rate * now + 1e-6
            slices.append((piece, is_last))
        assert b"".join(piece for piece, _ in slices) == b"".join(pieces)
        assert [is_last for _, is_last in slices] == [False] * (len(slices) - 1) + [True]

    async def run():
        await asyncio.gather(*map(transfer, transfers))

    asyncio.run(run())
    assert now == pytest.approx(sent / rate)


@pytest.mark.parametrize("text", ["20 Mbit/s", "20Mbps", "2,5 MB/s", "2500 kB/s", "0.02 Gb/s"])
def test_bits_and_bytes_are_told_apart(text):
    assert bytes_per_second(text) == 2_500_000


@pytest.mark.parametrize(
    ("peer", "message"),
    [
        ({"bandwidth": 20}, "with its unit"),
        ({"bandwidth": "0 MB/s"}, "pause the queue"),
        ({"urgent_priority": 1}, "needs `hours`"),
        ({"fallback": {"to": "A"}}, "names the peer itself"),
        ({"fallback": {"to": "C"}}, "`peers.A.fallback.to` names C. Set host and port"),
        ({"fallback": {"to": "B"}, "deidentify": "basic"}, "only one of the two"),
    ],
)
def test_delivery_settings_that_cannot_work_are_refused(peer, message):
    with pytest.raises(ValidationError, match=message):
        Settings(peers={"A": ADDRESS | peer, "B": ADDRESS})


def test_destinations_are_echoed_by_default_and_modalities_are_not():
    peers = {
        "PACS": ADDRESS | {"fallback": {"to": "WEB"}},
        "WEB": {"url": "http://localhost/web"},
        "QUIET": ADDRESS | {"echo_interval": 0},
        "CT": ADDRESS,
        "MR": ADDRESS | {"echo_interval": 5},
    }
    settings = Settings(peers=peers, routes=[{"to": ["PACS", "QUIET"]}])
    assert echo_intervals(settings) == {"PACS": 60, "WEB": 60, "MR": 5}
