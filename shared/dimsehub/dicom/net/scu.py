"""C-ECHO, C-FIND, C-MOVE and C-GET as SCU, on an established association."""

from collections.abc import AsyncGenerator

from dimsehub.dicom import status, uids
from dimsehub.dicom.attributes import Attributes, encode_attributes
from dimsehub.dicom.net.association import Association
from dimsehub.dicom.net.commands import Command, Operation
from dimsehub.dicom.net.messages import DimseResponse
from dimsehub.dicom.net.negotiation import AcceptedContext, ProposedContext
from dimsehub.errors import DimsehubError


def uncompressed_context(sop_class: str) -> ProposedContext:
    """Propose a SOP class with Explicit and Implicit VR Little Endian."""
    return ProposedContext(sop_class, (uids.EXPLICIT, uids.IMPLICIT))


async def echo(association: Association) -> None:
    """Send a C-ECHO, and raise `DimsehubError` unless it succeeds."""
    command = Command(Operation.C_ECHO, sop_class_uid=uids.VERIFICATION)
    outstanding = await association.request(
        require_context(association, uids.VERIFICATION), command
    )
    _expect_success(await outstanding.response())


async def find(
    association: Association,
    sop_class: str,
    identifier: Attributes,
    limit: int | None = None,
    assumed_charset: str = "",
) -> AsyncGenerator[Attributes]:
    """Send a C-FIND and yield its matches. After `limit` matches, the query is cancelled.

    A match that declares no character set is decoded in `assumed_charset`.
    """
    context = require_context(association, sop_class)
    command = Command(Operation.C_FIND, sop_class_uid=sop_class, priority=0)
    data = _encode_identifier(association, context, identifier)
    outstanding = await association.request(context, command, data)
    count = 0
    while status.is_pending((response := await outstanding.response()).status):
        if count != limit:
            yield response.attributes(assumed_charset)
            count += 1
            if count == limit:
                await outstanding.cancel()
    if count != limit:
        _expect_success(response)


async def retrieve(
    association: Association, sop_class: str, identifier: Attributes, destination: str | None = None
) -> AsyncGenerator[DimseResponse]:
    """Send a C-MOVE, or a C-GET if there is no `destination`, and yield every response.

    The last one is the final response.
    """
    context = require_context(association, sop_class)
    operation = Operation.C_MOVE if destination else Operation.C_GET
    command = Command(operation, sop_class_uid=sop_class, priority=0, move_destination=destination)
    data = _encode_identifier(association, context, identifier)
    outstanding = await association.request(context, command, data)
    while status.is_pending((response := await outstanding.response()).status):
        yield response
    yield response


def require_context(association: Association, sop_class: str) -> AcceptedContext:
    """Return the accepted presentation context for a SOP class, or raise `DimsehubError`."""
    context = association.context_for(sop_class)
    if context is None:
        peer = association.negotiated.called_ae
        raise DimsehubError(f"{peer} does not support {uids.uid_name(sop_class)}.")
    return context


def _encode_identifier(
    association: Association, context: AcceptedContext, identifier: Attributes
) -> bytes:
    """Encode the identifier, and show it to the association's observer."""
    data = encode_attributes(identifier, context.transfer_syntax)
    association.observer.identifier_sent(
        association.negotiated.called_ae, association.host, context, data
    )
    return data


def _expect_success(response: DimseResponse) -> None:
    if response.status != status.SUCCESS:
        explanation = status.explain_status(response.status, response.command.error_comment)
        raise DimsehubError(f"The {response.command.operation.label} ended with {explanation}.")
