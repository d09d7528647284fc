"""Send instances to one peer over several associations at once."""

import asyncio
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing

from dimsehub.dicom.net.errors import AssociationError
from dimsehub.platform.peers.outgoing import OutgoingInstance
from dimsehub.platform.peers.sender import Associate, InstanceSender, StoreOutcome


async def send_in_parallel(
    sender: InstanceSender, associates: Sequence[Associate], instances: Sequence[OutgoingInstance]
) -> AsyncGenerator[StoreOutcome]:
    """Divide the instances among the associations, and yield the outcome of each.

    The instances arrive in no particular order. If the peer accepts only some of the associations,
    one of those sends the rest. Raises `AssociationError` if it accepts none.
    """
    associates = associates[: len(instances)]
    unsent = dict.fromkeys(instances)
    results: asyncio.Queue[StoreOutcome | Exception | None] = asyncio.Queue()
    working: list[Associate] = []

    async def send_share(number: int, associate: Associate) -> None:
        share = instances[number :: len(associates)]
        try:
            async with aclosing(sender.send_to(associate, share)) as outcomes:
                async for outcome in outcomes:
                    results.put_nowait(outcome)
        except Exception as error:
            results.put_nowait(error)
        else:
            working.append(associate)
            results.put_nowait(None)

    tasks = [asyncio.create_task(send_share(*each)) for each in enumerate(associates)]
    refusal = None
    try:
        for _ in tasks:
            while isinstance(result := await results.get(), StoreOutcome):
                del unsent[result.instance]
                yield result
            if isinstance(result, AssociationError):
                refusal = result
            elif result:
                raise result
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    if refusal:
        if not working:
            raise refusal
        async with aclosing(sender.send_to(working[-1], unsent)) as outcomes:
            async for outcome in outcomes:
                yield outcome
