"""This test checks that instances are prepared ahead of sending, in order and without leaks."""

import asyncio
import io
from collections import deque

import pytest

from dimsehub.platform.peers.outgoing import PreparedInstance
from dimsehub.platform.peers.read_ahead import ReadAhead

COUNT, UNREADABLE = 50, 7


@pytest.mark.parametrize("wanted", [1, 20, COUNT])
def test_instances_come_in_order_and_an_early_stop_leaves_the_rest_queued_and_no_file_open(wanted):
    files, taken, waiting = [], [], deque(range(COUNT))

    def prepare(number):
        if number == UNREADABLE:
            raise OSError(number)
        files.append(file := io.BytesIO(b"data"))
        return PreparedInstance(file, 0, ("class", number), "syntax")

    async def send():
        with ReadAhead(waiting, prepare) as ahead:
            for _ in range(wanted):
                number, result = await ahead.take()
                taken.append(number)
                if number == UNREADABLE:
                    assert result.args == (number,)
                    continue
                with result:
                    assert result.sent_as[1] == number
                    ahead.prefetch()
        await asyncio.gather(*asyncio.all_tasks() - {asyncio.current_task()})

    asyncio.run(send())

    assert (taken, [*waiting]) == ([*range(wanted)], [*range(wanted, COUNT)])
    assert all(each.closed for each in files)
    assert len(files) > wanted or wanted == COUNT
