"""This module has a minimal event, and runs a consumer or an outbox in the background."""

from contextlib import asynccontextmanager

from dimsehub.events import Event
from dimsehub.util.tasks import BackgroundTasks


class Counted(Event):
    """This event carries only a number."""

    topic = "counted"
    number: int


def event(number):
    return Counted(correlation_id="exam", number=number)


@asynccontextmanager
async def running(work):
    """Run `work` as a background task for the duration of the block."""
    background = BackgroundTasks()
    background.run("work", work)
    try:
        yield
    finally:
        await background.stop()
