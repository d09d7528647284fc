"""Encode and decode the A-ASSOCIATE PDUs (PS3.8 9.3.2 to 9.3.4, PS3.7 Annex D).

pynetdicom handles the bytes. This module converts to and from the classes of `negotiation`.
"""

import struct
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from typing import Any

from pydicom.uid import UID
from pynetdicom import pdu, pdu_items
from pynetdicom import pdu_primitives as primitives
from pynetdicom.presentation import (
    PresentationContext,
    negotiate_as_acceptor,
    negotiate_as_requestor,
)

from dimsehub.dicom.net.errors import AssociationRejected, ProtocolViolation, RejectReason
from dimsehub.dicom.net.negotiation import (
    DIMSEHUB_IMPLEMENTATION,
    AcceptedContext,
    AssociateRequest,
    ContextDecision,
    Implementation,
    NegotiatedAssociation,
    OperationsWindow,
    ProposedContext,
    RoleSelection,
)
from dimsehub.dicom.uids import IMPLICIT

_APPLICATION_CONTEXT = UID("1.2.840.10008.3.1.1.1")
_AE_TITLES = slice(10, 42)  # the called and calling AE titles in an A-ASSOCIATE PDU
_FIRST_ITEM = 74  # the offset of its variable items
_CONTEXT_RESULT_ITEM = 0x21
_USER_INFORMATION = 0x50
_NO_LIMIT = 0xFFFF  # an unlimited window, since there are no more message IDs than this
# Maximum length, implementation class UID, operations window, role selection and SOP class
# extended negotiation. Other sub-items are dropped, so that a malformed one cannot do any harm.
_UNDERSTOOD_SUB_ITEMS = (0x51, 0x52, 0x53, 0x54, 0x56)


def encode_associate_rq(request: AssociateRequest) -> bytes:
    primitive = _build_primitive(
        request, request.max_pdu, request.window, request.extended, request.implementation
    )
    primitive.presentation_context_definition_list = _proposed_contexts(request)
    for sop_class, roles in request.roles.items():
        item = primitives.SCP_SCU_RoleSelectionNegotiation()
        item.sop_class_uid = UID(sop_class)
        item.scu_role, item.scp_role = roles
        primitive.user_information.append(item)
    return pdu.A_ASSOCIATE_RQ(primitive).encode()


# A device sends the same request each time, and pynetdicom needs 50 ms for 128 contexts.
@lru_cache(maxsize=64)
def decode_associate_rq(data: bytes) -> AssociateRequest:
    """Parse an A-ASSOCIATE-RQ. Raises `ProtocolViolation` or `AssociationRejected`."""
    message = pdu.A_ASSOCIATE_RQ()
    with _decoding("association request"):
        message.decode(_sanitize(data))
        information = message.user_information or pdu_items.UserInformationItem()
        request = AssociateRequest(
            message.calling_ae_title,
            message.called_ae_title,
            {
                _checked_context_id(item.context_id): ProposedContext(
                    str(item.abstract_syntax or ""),
                    tuple(str(syntax) for syntax in item.transfer_syntax if syntax),
                )
                for item in message.presentation_context
            },
            information.maximum_length or 0,
            _window(information),
            _roles(information),
            _extended(information),
            Implementation(str(information.implementation_class_uid or ""), ""),
        )
    if not message.protocol_version & 1:
        raise AssociationRejected(
            RejectReason.PROTOCOL_VERSION, "The peer uses an unsupported protocol version."
        )
    if message.application_context_name != _APPLICATION_CONTEXT:
        raise AssociationRejected(
            RejectReason.APPLICATION_CONTEXT,
            "The peer did not propose the DICOM application context.",
        )
    return request


def build_associate_ac(
    request: AssociateRequest,
    decide: Callable[[ProposedContext], ContextDecision | None],
    *,
    max_pdu: int,
    window: int,
    implementation: Implementation = DIMSEHUB_IMPLEMENTATION,
) -> tuple[bytes, NegotiatedAssociation]:
    """Return the encoded A-ASSOCIATE-AC for a request, and what it negotiates.

    `decide` decides on each presentation context, and returns None for an unsupported SOP class.
    """
    decisions = tuple(
        decide(proposed_context)
        if proposed_context.abstract_syntax and proposed_context.transfer_syntaxes
        else None
        for proposed_context in request.proposed_contexts.values()
    )
    return _accept(request, decisions, max_pdu, window, implementation)


@lru_cache(maxsize=64)
def _accept(
    request: AssociateRequest,
    decisions: tuple[ContextDecision | None, ...],
    max_pdu: int,
    window: int,
    implementation: Implementation,
) -> tuple[bytes, NegotiatedAssociation]:
    results: list[PresentationContext] = []
    roles: dict[UID | None, primitives.SCP_SCU_RoleSelectionNegotiation] = {}
    extended: dict[str, bytes] = {}
    # Negotiate each context alone. pynetdicom would apply one preference to all contexts of a SOP
    # class.
    for (context_id, proposed_context), decision in zip(
        request.proposed_contexts.items(), decisions, strict=True
    ):
        result, replies = _negotiate(context_id, proposed_context, decision, request)
        results.append(result)
        roles |= {reply.sop_class_uid: reply for reply in replies}
        if decision and decision.extended and result.result == 0:
            extended[proposed_context.abstract_syntax] = decision.extended
    ours = OperationsWindow()
    response_window = None
    if theirs := request.window:
        ours = OperationsWindow(
            invoked=min(theirs.performed or window, window),
            performed=min(theirs.invoked or window, window),
        )
        # The response counts from the requestor's side, as the request does (PS3.7 D.3.3.3).
        response_window = OperationsWindow(invoked=ours.performed, performed=ours.invoked)
    response = _build_primitive(request, max_pdu, response_window, extended, implementation)
    response.presentation_context_definition_results_list = results
    response.user_information.extend(roles.values())
    peer_class_uid = request.implementation.class_uid
    negotiated = _build_negotiated(
        request, results, request.max_pdu, ours, extended, peer_class_uid
    )
    return pdu.A_ASSOCIATE_AC(response).encode(), negotiated


def decode_associate_ac(data: bytes, request: AssociateRequest) -> NegotiatedAssociation:
    """Parse the A-ASSOCIATE-AC that responds to `request`. Raises `ProtocolViolation`."""
    response = pdu.A_ASSOCIATE_AC()
    with _decoding("association response"):
        response.decode(_sanitize(data))
        information = response.user_information or pdu_items.UserInformationItem()
        # The transfer syntax of a rejected context means nothing (PS3.8 9.3.3.2).
        accepted = [
            item.to_primitive()
            for item in response.presentation_context
            if item.result == 0
            and (proposed_context := request.proposed_contexts.get(item.context_id or 0))
            and item.transfer_syntax in proposed_context.transfer_syntaxes
        ]
        roles: Any = {
            uid: role for uid, role in _roles(information).items() if uid in request.roles
        }
        results = negotiate_as_requestor(_proposed_contexts(request), accepted, roles)
    window = OperationsWindow()
    if request.window and (granted := _window(information)):
        window = OperationsWindow(
            invoked=min(granted.invoked or _NO_LIMIT, request.window.invoked or _NO_LIMIT),
            performed=min(granted.performed or _NO_LIMIT, request.window.performed or _NO_LIMIT),
        )
    max_pdu = information.maximum_length or 0
    peer_class_uid = str(information.implementation_class_uid or "")
    negotiated = _build_negotiated(
        request, results, max_pdu, window, _extended(information), peer_class_uid
    )
    refusals = {item.context_id or 0: item.result or 0 for item in response.presentation_context}
    return replace(negotiated, refusals=refusals)


def encode_associate_rj(rejection: RejectReason) -> bytes:
    response = pdu.A_ASSOCIATE_RJ()
    response.result, response.source, response.reason_diagnostic = rejection.value
    return response.encode()


def decode_associate_rj(data: bytes) -> RejectReason:
    response = pdu.A_ASSOCIATE_RJ()
    with _decoding("rejection"):
        response.decode(data)
    cause = (response.source, response.reason_diagnostic)
    fallback = RejectReason.CONGESTION if response.result == 2 else RejectReason.NO_REASON
    return next((known for known in RejectReason if known.value[1:] == cause), fallback)


def _negotiate(
    context_id: int,
    proposed_context: ProposedContext,
    decision: ContextDecision | None,
    request: AssociateRequest,
) -> tuple[PresentationContext, list[primitives.SCP_SCU_RoleSelectionNegotiation]]:
    syntax = decision.transfer_syntax if decision else None
    proposed = _to_pynetdicom(
        context_id, ProposedContext(proposed_context.abstract_syntax or "1", (syntax or IMPLICIT,))
    )
    if decision is None or syntax is None:
        # 3 is abstract-syntax-not-supported, 4 is transfer-syntaxes-not-supported.
        proposed.result = 3 if decision is None else 4
        return proposed, []
    supported = _to_pynetdicom(
        context_id, ProposedContext(proposed_context.abstract_syntax, (syntax,))
    )
    supported.scu_role, supported.scp_role = decision.requestor_may_be
    roles: Any = request.roles
    (result,), replies = negotiate_as_acceptor([proposed], [supported], roles)
    return result, replies


def _build_negotiated(
    request: AssociateRequest,
    results: list[PresentationContext],
    peer_max_pdu: int,
    window: OperationsWindow,
    extended: Mapping[str, bytes],
    peer_class_uid: str,
) -> NegotiatedAssociation:
    contexts = [
        AcceptedContext(
            _checked_context_id(result.context_id),
            str(result.abstract_syntax),
            str(result.transfer_syntax[0]),
            bool(result.as_scu),
            bool(result.as_scp),
        )
        for result in results
        if result.result == 0
    ]
    by_id = {context.id: context for context in contexts}
    ae_titles = request.calling_ae, request.called_ae
    refusals = {result.context_id or 0: result.result for result in results if result.result}
    return NegotiatedAssociation(
        *ae_titles, by_id, peer_max_pdu, window, extended, peer_class_uid, refusals
    )


def _build_primitive(
    request: AssociateRequest,
    max_pdu: int,
    window: OperationsWindow | None,
    extended: Mapping[str, bytes],
    implementation: Implementation,
) -> primitives.A_ASSOCIATE:
    primitive = primitives.A_ASSOCIATE()
    primitive.application_context_name = _APPLICATION_CONTEXT
    primitive.calling_ae_title, primitive.called_ae_title = request.calling_ae, request.called_ae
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


def _proposed_contexts(request: AssociateRequest) -> list[PresentationContext]:
    contexts = [
        _to_pynetdicom(context_id, proposed_context)
        for context_id, proposed_context in request.proposed_contexts.items()
    ]
    for context in contexts:
        if roles := request.roles.get(str(context.abstract_syntax)):
            context.scu_role, context.scp_role = roles
    return contexts


def _to_pynetdicom(context_id: int, proposed_context: ProposedContext) -> PresentationContext:
    context = PresentationContext()
    context.context_id, context.abstract_syntax = context_id, UID(proposed_context.abstract_syntax)
    # The property's setter raises for transfer syntaxes that are newer than pydicom's dictionary.
    context.transfer_syntax.extend(UID(syntax) for syntax in proposed_context.transfer_syntaxes)
    return context


def _checked_context_id(value: int | None) -> int:
    if not value or value % 2 == 0:
        raise ValueError("A presentation context ID must be odd.")
    return value


def _window(information: pdu_items.UserInformationItem) -> OperationsWindow | None:
    item = information.async_ops_window
    if item is None:
        return None
    return OperationsWindow(item.max_operations_invoked or 0, item.max_operations_performed or 0)


def _roles(information: pdu_items.UserInformationItem) -> dict[str, RoleSelection]:
    selection = information.role_selection.items()
    return {str(uid): RoleSelection(bool(item.scu), bool(item.scp)) for uid, item in selection}


def _extended(information: pdu_items.UserInformationItem) -> dict[str, bytes]:
    return {str(item.uid): item.app_info or b"" for item in information.ext_neg}


def _sanitize(data: bytes) -> bytes:
    """Remove from an A-ASSOCIATE PDU the flaws that real devices send and pynetdicom rejects."""
    sanitized = (
        data[: _AE_TITLES.start]
        + data[_AE_TITLES].replace(b"\0", b" ")
        + data[_AE_TITLES.stop : _FIRST_ITEM]
    )
    for item_type, body in _split_items(data[_FIRST_ITEM:]):
        if item_type == _USER_INFORMATION:
            sub_items = (item for item in _split_items(body) if item[0] in _UNDERSTOOD_SUB_ITEMS)
            body = b"".join(_encode_item(*item) for item in sub_items)
        elif item_type == _CONTEXT_RESULT_ITEM and body[2]:  # rejected, so drop its transfer syntax
            body = body[:4]
        if item_type in pdu_items.PDU_ITEM_TYPES:  # unknown items are ignored (PS3.8 9.3.1)
            sanitized += _encode_item(item_type, body)
    return sanitized


def _split_items(data: bytes) -> Iterator[tuple[int, bytes]]:
    offset = 0
    while offset < len(data):
        item_type, length = struct.unpack_from(">BxH", data, offset)
        yield item_type, struct.unpack_from(f"{length}s", data, offset + 4)[0]
        offset += 4 + length


def _encode_item(item_type: int, body: bytes) -> bytes:
    return struct.pack(">BxH", item_type, len(body)) + body


@contextmanager
def _decoding(pdu_name: str) -> Iterator[None]:
    try:
        yield
    except Exception:  # pynetdicom raises whatever the bad byte happens to cause
        raise ProtocolViolation(f"a malformed {pdu_name}") from None
