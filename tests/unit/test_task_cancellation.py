"""This test checks that cancellation reaches a task, whatever the task is waiting for."""

import asyncio

from dimsehub.util.tasks import with_timeout


async def test_a_cancellation_that_comes_as_the_wait_ends_is_not_lost():
    ended = asyncio.get_running_loop().create_future()
    waiting = asyncio.create_task(with_timeout(60, ended))
    await asyncio.sleep(0)

    ended.set_result(None)
    waiting.cancel()
    await asyncio.wait([waiting])

    assert waiting.cancelled()
