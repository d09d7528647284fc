"""Verification and query/retrieve as SCU."""

from collections.abc import AsyncGenerator

from dimsehub.dicom import status, uids
from dimsehub.dicom.attributes import Attributes, encode_attributes
from dimsehub.dicom.net.association import Association
from dimsehub.dicom.net.commands import Command, Operation
from dimsehub.dicom.net.messages import Response
from dimsehub.dicom.net.negotiation import Context, Offer
from dimsehub.errors import DimsehubError


def offer(sop_class: str) -> Offer:
    return Offer(sop_class, (uids.EXPLICIT, uids.IMPLICIT))


async def echo(association: Association) -> None:
    command = Command(Operation.C_ECHO, sop_class_uid=uids.VERIFICATION)
    exchange = await association.ask(context_of(association, uids.VERIFICATION), command)
    _expect_success(await exchange.response())


async def find(
    association: Association,
    sop_class: str,
    identifier: Attributes,
    limit: int | None = None,
    assumed_set: str = "",
) -> AsyncGenerator[Attributes]:
    """The matches, read in `assumed_set` if they declare none. `limit` cancels the rest."""
    context = context_of(association, sop_class)
    command = Command(Operation.C_FIND, sop_class_uid=sop_class, priority=0)
    data = _recorded(association, context, identifier)
    exchange, count = await association.ask(context, command, data), 0
    while status.is_pending((response := await exchange.response()).status):
        if count != limit:
            yield response.attributes(assumed_set)
            if (count := count + 1) == limit:
                await exchange.cancel()
    if count != limit:
        _expect_success(response)


async def retrieve(
    association: Association, sop_class: str, identifier: Attributes, destination: str | None = None
) -> AsyncGenerator[Response]:
    """Every response to a C-MOVE or, with no destination, a C-GET. The last is the final one."""
    context = context_of(association, sop_class)
    operation = Operation.C_MOVE if destination else Operation.C_GET
    command = Command(operation, sop_class_uid=sop_class, priority=0, move_destination=destination)
    data = _recorded(association, context, identifier)
    exchange = await association.ask(context, command, data)
    while status.is_pending((response := await exchange.response()).status):
        yield response
    yield response


def context_of(association: Association, sop_class: str) -> Context:
    context = association.context_for(sop_class)
    if context is None:
        peer = association.agreement.called_ae
        raise DimsehubError(f"{peer} does not offer {uids.name_of(sop_class)}.")
    return context


def _recorded(association: Association, context: Context, identifier: Attributes) -> bytes:
    """The identifier as it is sent."""
    data = encode_attributes(identifier, context.transfer_syntax)
    association.observer.identifier_sent(
        association.agreement.called_ae, association.host, context, data
    )
    return data


def _expect_success(response: Response) -> None:
    if response.status != status.SUCCESS:
        answer = status.explain_status(response.status, response.command.error_comment)
        raise DimsehubError(f"The {response.command.operation.label} ended with {answer}.")
