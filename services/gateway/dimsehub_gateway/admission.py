"""Who may associate, and on what terms."""

import asyncio
from contextlib import suppress

from dimsehub.contracts.call import Calls, Nothing
from dimsehub.contracts.calls.storage import HELD
from dimsehub.dicom import uids
from dimsehub.dicom.commitment import PUSH_MODEL
from dimsehub.dicom.mpps import MPPS
from dimsehub.dicom.net.errors import AssociationRejected, Rejection
from dimsehub.dicom.net.negotiation import Choice, Offer, Proposal, Roles
from dimsehub.dicom.printing.classes import PRINT_CLASSES
from dimsehub.dicom.query.models import MODELS, grant_options
from dimsehub.dicom.worklist import WORKLIST_FIND, grant_worklist_options
from dimsehub.errors import DimsehubError
from dimsehub.settings import Peer, Settings
from dimsehub_gateway.rights import may_propose

# Storage level 2, no claim on digital signatures, no coercion (PS3.4 Table B.3-2).
_FULL_STORAGE = bytes([2, 0, 0, 0, 0, 0])
_PATIENCE = 2.0
_SERVICES = frozenset({uids.VERIFICATION, PUSH_MODEL, WORKLIST_FIND, MPPS, *MODELS, *PRINT_CLASSES})


def check_titles(proposal: Proposal, settings: Settings) -> None:
    dicom = settings.dicom
    if (
        settings.title_of(proposal.calling_ae) not in settings.peers
        and not dicom.takes_unknown_callers
    ):
        raise AssociationRejected(
            Rejection.CALLING_AE,
            f'No peer has this AE title. If it is yours, add [peers."{proposal.calling_ae}"] '
            "to the settings; that needs no restart.",
        )
    own = {dicom.ae_title, *dicom.other_ae_titles, *settings.printers, *settings.burners}
    if not {proposal.called_ae, "*"} & own:
        raise AssociationRejected(
            Rejection.CALLED_AE,
            f"The hub is {dicom.ae_title}. Have the device call that title, "
            "or add the one it calls to `dicom.other_ae_titles`.",
        )


async def held_syntaxes(proposal: Proposal, storage: Calls) -> set[tuple[str, str]]:
    """For a peer that means to C-GET: each class with the syntaxes that we hold it in."""
    if any(roles.scp and uids.is_storage_class(kind) for kind, roles in proposal.roles.items()):
        with suppress(DimsehubError, TimeoutError):
            async with asyncio.timeout(_PATIENCE):
                held = storage.ask(HELD, Nothing())
                return {(each.sop_class_uid, each.transfer_syntax_uid) async for each in held}
    return set()


def _granted(sop_class: str, asked: bytes) -> bytes | None:
    if sop_class == WORKLIST_FIND:
        return grant_worklist_options(asked)
    return grant_options(sop_class, asked) if sop_class in MODELS else None


def choose(
    proposal: Proposal, peer: Peer, held: set[tuple[str, str]], offer: Offer
) -> Choice | None:
    sop_class = offer.abstract_syntax
    if not may_propose(peer, sop_class):
        return None
    asked = proposal.extended.get(sop_class)
    if sop_class in _SERVICES:
        granted = _granted(sop_class, asked) if asked else None
        syntax = next((s for s in uids.UNCOMPRESSED if s in offer.transfer_syntaxes), None)
        # An archive that reports to us is the requestor, yet the SCP (PS3.4 J.3.3.1.2).
        return Choice(syntax, Roles(scu=True, scp=sop_class == PUSH_MODEL), granted)
    if not uids.is_storage_class(sop_class):
        return None
    # The proposer's order is kept: its first syntax is most likely the one that needs no change.
    roles, own = proposal.roles.get(sop_class, Roles()), peer.for_class(sop_class)
    barred = {*(own.excluded_syntaxes if roles.scp else ())}
    barred |= {*(own.refused_syntaxes if roles.scu or not roles.scp else ())}
    known = [s for s in offer.transfer_syntaxes if s in uids.TRANSFER_SYNTAXES and s not in barred]
    if roles.scp:
        known.sort(key=lambda syntax: (sop_class, syntax) not in held)  # and here, the stored one
    else:
        known.sort(key=uids.BIG_ENDIAN.__eq__)  # retired, so kept only if there is nothing else
    return Choice(
        next(iter(known), None), Roles(scu=True, scp=True), _FULL_STORAGE if asked else None
    )
