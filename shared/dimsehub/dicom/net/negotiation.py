"""A-ASSOCIATE requests and answers (PS3.8 9.3.2 to 9.3.4, PS3.7 Annex D), through pynetdicom."""

import struct
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

from pydicom.uid import UID
from pynetdicom import pdu, pdu_items
from pynetdicom import pdu_primitives as primitives
from pynetdicom.presentation import (
    PresentationContext,
    negotiate_as_acceptor,
    negotiate_as_requestor,
)

from dimsehub.dicom.net.errors import AssociationRejected, ProtocolViolation, Rejection
from dimsehub.dicom.uids import IMPLEMENTATION_CLASS_UID, IMPLEMENTATION_VERSION_NAME, IMPLICIT

MAX_CONTEXTS = 128
_APPLICATION_CONTEXT = UID("1.2.840.10008.3.1.1.1")
_TITLES, _FIRST_ITEM = slice(10, 42), 74
_USER_INFORMATION = 0x50
_NO_LIMIT = 0xFFFF  # of a window: there are no more message IDs
# Length, implementation class, window, role and extended negotiation. The rest means nothing to
# us, and a flaw in it must not cost the association.
_UNDERSTOOD_SUB_ITEMS = (0x51, 0x52, 0x53, 0x54, 0x56)


class Roles(NamedTuple):
    """The requestor's roles for a SOP class."""

    scu: bool = True
    scp: bool = False


class Window(NamedTuple):
    """How many requests one side may have outstanding, and may be sent; 0 is no limit."""

    invoked: int = 1
    performed: int = 1


class Implementation(NamedTuple):
    class_uid: str = IMPLEMENTATION_CLASS_UID
    version_name: str = IMPLEMENTATION_VERSION_NAME


OURS = Implementation()


@dataclass(frozen=True, slots=True)
class Offer:
    """A proposed presentation context."""

    abstract_syntax: str
    transfer_syntaxes: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Context:
    """An accepted presentation context, with our roles in it."""

    id: int
    abstract_syntax: str
    transfer_syntax: str
    as_scu: bool
    as_scp: bool


@dataclass(frozen=True, eq=False)
class Proposal:
    calling_ae: str
    called_ae: str
    offers: Mapping[int, Offer]
    max_pdu: int
    window: Window | None = None
    roles: Mapping[str, Roles] = field(default_factory=dict)
    extended: Mapping[str, bytes] = field(default_factory=dict)
    implementation: Implementation = OURS


@dataclass(frozen=True, eq=False)
class Agreement:
    """What was negotiated, from our side."""

    calling_ae: str
    called_ae: str
    contexts: Mapping[int, Context]
    peer_max_pdu: int
    window: Window
    extended: Mapping[str, bytes]
    peer_class_uid: str = ""  # of its implementation
    refusals: Mapping[int, int] = field(default_factory=dict)  # each other context's result


class Choice(NamedTuple):
    """An acceptor's terms for one offer."""

    transfer_syntax: str | None  # None: the class is served, but in none of these syntaxes
    requestor_may_be: Roles = Roles()
    extended: bytes | None = None


def encode_request(proposal: Proposal) -> bytes:
    terms = proposal.max_pdu, proposal.window, proposal.extended, proposal.implementation
    request = _primitive(proposal, *terms)
    request.presentation_context_definition_list = _proposed_contexts(proposal)
    for sop_class, roles in proposal.roles.items():
        item = primitives.SCP_SCU_RoleSelectionNegotiation()
        item.sop_class_uid, item.scu_role, item.scp_role = UID(sop_class), roles.scu, roles.scp
        request.user_information.append(item)
    return pdu.A_ASSOCIATE_RQ(request).encode()


# A device proposes the same each time, and pynetdicom takes 50 ms over 128 contexts.
@lru_cache(maxsize=64)
def decode_request(data: bytes) -> Proposal:
    request = pdu.A_ASSOCIATE_RQ()
    with _malformed("association request"):
        request.decode(_tidied(data))
        information = request.user_information or pdu_items.UserInformationItem()
        proposal = Proposal(
            request.calling_ae_title,
            request.called_ae_title,
            {
                _context_id(item.context_id): Offer(
                    str(item.abstract_syntax or ""),
                    tuple(str(s) for s in item.transfer_syntax if s),
                )
                for item in request.presentation_context
            },
            information.maximum_length or 0,
            _window(information),
            _roles(information),
            _extended(information),
            Implementation(str(information.implementation_class_uid or ""), ""),
        )
    if not request.protocol_version & 1:
        raise AssociationRejected(Rejection.PROTOCOL_VERSION, "It uses another protocol version.")
    if request.application_context_name != _APPLICATION_CONTEXT:
        raise AssociationRejected(Rejection.APPLICATION_CONTEXT, "It is not a DICOM application.")
    return proposal


def accept(
    proposal: Proposal,
    choose: Callable[[Offer], Choice | None],
    *,
    max_pdu: int,
    window: int,
    implementation: Implementation = OURS,
) -> tuple[bytes, Agreement]:
    """The A-ASSOCIATE-AC for a proposal. `choose` gives None for a class that is not served."""
    choices = tuple(
        choose(offer) if offer.abstract_syntax and offer.transfer_syntaxes else None
        for offer in proposal.offers.values()
    )
    return _accept(proposal, choices, max_pdu, window, implementation)


@lru_cache(maxsize=64)
def _accept(
    proposal: Proposal,
    choices: tuple[Choice | None, ...],
    max_pdu: int,
    window: int,
    implementation: Implementation,
) -> tuple[bytes, Agreement]:
    results: list[PresentationContext] = []
    roles: dict[UID | None, primitives.SCP_SCU_RoleSelectionNegotiation] = {}
    extended: dict[str, bytes] = {}
    # One at a time, because pynetdicom would give all contexts of a class the same preference.
    for (context_id, offer), choice in zip(proposal.offers.items(), choices, strict=True):
        result, replies = _negotiate(context_id, offer, choice, proposal)
        results.append(result)
        roles |= {reply.sop_class_uid: reply for reply in replies}
        if choice and choice.extended and result.result == 0:
            extended[offer.abstract_syntax] = choice.extended
    ours = Window()
    if theirs := proposal.window:
        ours = Window(
            min(theirs.performed or window, window), min(theirs.invoked or window, window)
        )
    # The answer counts from the requestor's side, as the request does (PS3.7 D.3.3.3).
    answered = Window(ours.performed, ours.invoked) if theirs else None
    answer = _primitive(proposal, max_pdu, answered, extended, implementation)
    answer.presentation_context_definition_results_list = results
    answer.user_information.extend(roles.values())
    peer = proposal.implementation.class_uid
    agreement = _agreement(proposal, results, proposal.max_pdu, ours, extended, peer)
    return pdu.A_ASSOCIATE_AC(answer).encode(), agreement


def decode_acceptance(data: bytes, proposal: Proposal) -> Agreement:
    answer = pdu.A_ASSOCIATE_AC()
    with _malformed("association answer"):
        answer.decode(_tidied(data))
        information = answer.user_information or pdu_items.UserInformationItem()
        # The transfer syntax of a rejected context means nothing (PS3.8 9.3.3.2).
        accepted = [
            item.to_primitive()
            for item in answer.presentation_context
            if item.result == 0
            and (offer := proposal.offers.get(item.context_id or 0))
            and item.transfer_syntax in offer.transfer_syntaxes
        ]
        roles: Any = {k: v for k, v in _roles(information).items() if k in proposal.roles}
        results = negotiate_as_requestor(_proposed_contexts(proposal), accepted, roles)
    window = Window()
    if proposal.window and (granted := _window(information)):
        pairs = zip(granted, proposal.window, strict=True)
        window = Window(*(min(g or _NO_LIMIT, p or _NO_LIMIT) for g, p in pairs))
    max_pdu, peer = information.maximum_length or 0, str(information.implementation_class_uid or "")
    agreement = _agreement(proposal, results, max_pdu, window, _extended(information), peer)
    refusals = {item.context_id or 0: item.result or 0 for item in answer.presentation_context}
    return replace(agreement, refusals=refusals)


def encode_rejection(rejection: Rejection) -> bytes:
    answer = pdu.A_ASSOCIATE_RJ()
    answer.result, answer.source, answer.reason_diagnostic = rejection.value
    return answer.encode()


def decode_rejection(data: bytes) -> Rejection:
    answer = pdu.A_ASSOCIATE_RJ()
    with _malformed("rejection"):
        answer.decode(data)
    cause = (answer.source, answer.reason_diagnostic)
    fallback = Rejection.CONGESTION if answer.result == 2 else Rejection.NO_REASON
    return next((known for known in Rejection if known.value[1:] == cause), fallback)


def _negotiate(
    context_id: int, offer: Offer, choice: Choice | None, proposal: Proposal
) -> tuple[PresentationContext, list[primitives.SCP_SCU_RoleSelectionNegotiation]]:
    syntax = choice.transfer_syntax if choice else None
    proposed = _context(context_id, Offer(offer.abstract_syntax or "1", (syntax or IMPLICIT,)))
    if choice is None or syntax is None:
        proposed.result = 3 if choice is None else 4  # PS3.8 Table 9-18
        return proposed, []
    served = _context(context_id, Offer(offer.abstract_syntax, (syntax,)))
    served.scu_role, served.scp_role = choice.requestor_may_be
    roles: Any = proposal.roles
    (result,), replies = negotiate_as_acceptor([proposed], [served], roles)
    return result, replies


def _agreement(
    proposal: Proposal,
    results: list[PresentationContext],
    peer_max_pdu: int,
    window: Window,
    extended: Mapping[str, bytes],
    peer_class_uid: str,
) -> Agreement:
    contexts = [
        Context(
            _context_id(result.context_id),
            str(result.abstract_syntax),
            str(result.transfer_syntax[0]),
            bool(result.as_scu),
            bool(result.as_scp),
        )
        for result in results
        if result.result == 0
    ]
    by_id = {context.id: context for context in contexts}
    titles = proposal.calling_ae, proposal.called_ae
    refusals = {result.context_id or 0: result.result for result in results if result.result}
    return Agreement(*titles, by_id, peer_max_pdu, window, extended, peer_class_uid, refusals)


def _primitive(
    proposal: Proposal,
    max_pdu: int,
    window: Window | None,
    extended: Mapping[str, bytes],
    implementation: Implementation,
) -> primitives.A_ASSOCIATE:
    primitive = primitives.A_ASSOCIATE()
    primitive.application_context_name = _APPLICATION_CONTEXT
    primitive.calling_ae_title, primitive.called_ae_title = proposal.calling_ae, proposal.called_ae
    primitive.maximum_length_received = max_pdu
    primitive.implementation_class_uid = UID(implementation.class_uid)
    if implementation.version_name:
        version = primitives.ImplementationVersionNameNotification()
        version.implementation_version_name = implementation.version_name
        primitive.user_information.append(version)
    if window:
        item = primitives.AsynchronousOperationsWindowNegotiation()
        item.maximum_number_operations_invoked, item.maximum_number_operations_performed = window
        primitive.user_information.append(item)
    for sop_class, information in extended.items():
        option = primitives.SOPClassExtendedNegotiation()
        option.sop_class_uid = UID(sop_class)
        option.service_class_application_information = information
        primitive.user_information.append(option)
    return primitive


def _proposed_contexts(proposal: Proposal) -> list[PresentationContext]:
    contexts = [_context(context_id, offer) for context_id, offer in proposal.offers.items()]
    for context in contexts:
        if roles := proposal.roles.get(str(context.abstract_syntax)):
            context.scu_role, context.scp_role = roles
    return contexts


def _context(context_id: int, offer: Offer) -> PresentationContext:
    context = PresentationContext()
    context.context_id, context.abstract_syntax = context_id, UID(offer.abstract_syntax)
    # Its setter raises on standard syntaxes that are newer than pydicom's dictionary.
    context.transfer_syntax.extend(UID(syntax) for syntax in offer.transfer_syntaxes)
    return context


def _context_id(value: int | None) -> int:
    if not value or value % 2 == 0:
        raise ValueError("a presentation context ID is odd")
    return value


def _window(information: pdu_items.UserInformationItem) -> Window | None:
    item = information.async_ops_window
    if item is None:
        return None
    return Window(item.max_operations_invoked or 0, item.max_operations_performed or 0)


def _roles(information: pdu_items.UserInformationItem) -> dict[str, Roles]:
    selection = information.role_selection.items()
    return {str(uid): Roles(bool(item.scu), bool(item.scp)) for uid, item in selection}


def _extended(information: pdu_items.UserInformationItem) -> dict[str, bytes]:
    return {str(item.uid): item.app_info or b"" for item in information.ext_neg}


def _tidied(data: bytes) -> bytes:
    """Remove what real devices send and pynetdicom raises on."""
    tidy = (
        data[: _TITLES.start]
        + data[_TITLES].replace(b"\0", b" ")
        + data[_TITLES.stop : _FIRST_ITEM]
    )
    for kind, body in _items(data[_FIRST_ITEM:]):
        if kind == _USER_INFORMATION:
            body = b"".join(_item(k, b) for k, b in _items(body) if k in _UNDERSTOOD_SUB_ITEMS)
        elif kind == 0x21 and body[2]:  # a rejected context
            body = body[:4]
        if kind in pdu_items.PDU_ITEM_TYPES:  # others are to be skipped (PS3.8 9.3.1)
            tidy += _item(kind, body)
    return tidy


def _items(data: bytes) -> Iterator[tuple[int, bytes]]:
    offset = 0
    while offset < len(data):
        kind, length = struct.unpack_from(">BxH", data, offset)
        yield kind, struct.unpack_from(f"{length}s", data, offset + 4)[0]
        offset += 4 + length


def _item(kind: int, body: bytes) -> bytes:
    return struct.pack(">BxH", kind, len(body)) + body


@contextmanager
def _malformed(what: str) -> Iterator[None]:
    try:
        yield
    except Exception:  # pynetdicom raises whatever the bad byte happens to cause
        raise ProtocolViolation(f"a malformed {what}") from None
