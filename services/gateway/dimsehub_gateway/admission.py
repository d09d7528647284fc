"""Decide whether to accept an association, and each of its presentation contexts."""

import asyncio
from contextlib import suppress

from dimsehub.contracts.call import Calls, Empty
from dimsehub.contracts.calls.storage import STORED_SYNTAXES
from dimsehub.dicom import uids
from dimsehub.dicom.commitment import COMMITMENT_PUSH_MODEL
from dimsehub.dicom.mpps import MPPS
from dimsehub.dicom.net.errors import AssociationRejected, RejectReason
from dimsehub.dicom.net.negotiation import (
    AssociateRequest,
    ContextDecision,
    ProposedContext,
    RoleSelection,
)
from dimsehub.dicom.printing.classes import PRINT_CLASSES
from dimsehub.dicom.query.models import MODELS, negotiate_extended_options
from dimsehub.dicom.worklist import WORKLIST_FIND, grant_worklist_options
from dimsehub.errors import DimsehubError
from dimsehub.settings import Peer, Settings
from dimsehub_gateway.permissions import may_propose

# Our response to extended negotiation: storage level 2, no claim on digital signatures, and no
# coercion (PS3.4 Table B.3-2).
_FULL_STORAGE = bytes([2, 0, 0, 0, 0, 0])
_STORAGE_TIMEOUT = 2.0
_NON_STORAGE_CLASSES = frozenset(
    {uids.VERIFICATION, COMMITMENT_PUSH_MODEL, WORKLIST_FIND, MPPS, *MODELS, *PRINT_CLASSES}
)


def check_ae_titles(request: AssociateRequest, settings: Settings) -> None:
    """Raise `AssociationRejected` unless the calling and called AE titles are both acceptable."""
    dicom = settings.dicom
    if (
        settings.peer_ae_title(request.calling_ae) not in settings.peers
        and not dicom.accepts_unknown_callers
    ):
        raise AssociationRejected(
            RejectReason.CALLING_AE,
            f'No peer has this AE title. If it is your device, add [peers."{request.calling_ae}"] '
            "to the settings; no restart is needed.",
        )
    own_ae_titles = {dicom.ae_title, *dicom.other_ae_titles, *settings.printers, *settings.burners}
    if not {request.called_ae, "*"} & own_ae_titles:
        raise AssociationRejected(
            RejectReason.CALLED_AE,
            f"The hub's AE title is {dicom.ae_title}. Set the device to call that AE title, "
            "or add the one it calls to `dicom.other_ae_titles`.",
        )


async def stored_syntaxes(request: AssociateRequest, storage: Calls) -> set[tuple[str, str]]:
    """Return the stored pairs of SOP class and transfer syntax, if the peer prepares a C-GET.

    The result is empty for other peers, and if the storage service is unavailable.
    """
    if any(
        roles.scp and uids.is_storage_class(sop_class) for sop_class, roles in request.roles.items()
    ):
        with suppress(DimsehubError, TimeoutError):
            async with asyncio.timeout(_STORAGE_TIMEOUT):
                stored = storage.request(STORED_SYNTAXES, Empty())
                return {(pair.sop_class_uid, pair.transfer_syntax_uid) async for pair in stored}
    return set()


def _negotiate_extended(sop_class: str, requested: bytes) -> bytes | None:
    """Return our response to extended negotiation for a query or retrieve SOP class."""
    if sop_class == WORKLIST_FIND:
        return grant_worklist_options(requested)
    return negotiate_extended_options(sop_class, requested) if sop_class in MODELS else None


def decide_context(
    request: AssociateRequest, peer: Peer, stored: set[tuple[str, str]], context: ProposedContext
) -> ContextDecision | None:
    """Decide on one presentation context. Return None if the peer is denied its SOP class."""
    sop_class = context.abstract_syntax
    if not may_propose(peer, sop_class):
        return None
    requested = request.extended.get(sop_class)
    if sop_class in _NON_STORAGE_CLASSES:
        granted = _negotiate_extended(sop_class, requested) if requested else None
        syntax = next((uid for uid in uids.UNCOMPRESSED if uid in context.transfer_syntaxes), None)
        # An archive that sends a commitment report is the requestor but the SCP (PS3.4 J.3.3.1.2).
        return ContextDecision(
            syntax, RoleSelection(scu=True, scp=sop_class == COMMITMENT_PUSH_MODEL), granted
        )
    if not uids.is_storage_class(sop_class):
        return None
    roles = request.roles.get(sop_class, RoleSelection())
    syntax = _choose_storage_syntax(context, roles, peer.for_class(sop_class), stored)
    return ContextDecision(
        syntax, RoleSelection(scu=True, scp=True), _FULL_STORAGE if requested else None
    )


def _choose_storage_syntax(
    context: ProposedContext, roles: RoleSelection, peer: Peer, stored: set[tuple[str, str]]
) -> str | None:
    barred: set[str] = set()
    if roles.scp:  # the peer will receive instances, through C-GET
        barred.update(peer.excluded_syntaxes)
    if roles.scu or not roles.scp:
        barred.update(peer.refused_syntaxes)
    # Keep the peer's order, because its first syntax is most likely to need no conversion.
    usable = [
        syntax
        for syntax in context.transfer_syntaxes
        if syntax in uids.TRANSFER_SYNTAXES and syntax not in barred
    ]
    if roles.scp:  # prefer a syntax in which we have stored this SOP class
        usable.sort(key=lambda syntax: (context.abstract_syntax, syntax) not in stored)
    else:  # big endian is retired, so it is the last choice
        usable.sort(key=lambda syntax: syntax == uids.BIG_ENDIAN)
    return next(iter(usable), None)
