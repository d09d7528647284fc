"""These tests compare the state machine, command sets and PDUs with pynetdicom's."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pynetdicom import dimse_messages, dimse_primitives, fsm, pdu
from pynetdicom.dsutils import encode

from dimsehub.dicom.net import associate_pdus
from dimsehub.dicom.net.commands import Command, Operation
from dimsehub.dicom.net.errors import AssociationError, AssociationRejected, ProtocolViolation
from dimsehub.dicom.net.negotiation import (
    AssociateRequest,
    ContextDecision,
    OperationsWindow,
    ProposedContext,
)
from dimsehub.dicom.net.pdu_connection import IS_LAST, data_pdus
from dimsehub.dicom.net.state import PduType, UpperLayerState, after_receiving, after_sending
from tests.support import peers
from tests.support.peers import CT, EXPLICIT, IMPLICIT

# The events of PS3.8 Table 9-10.
RECEIVED = dict(
    zip(PduType, ["Evt6", "Evt3", "Evt4", "Evt10", "Evt12", "Evt13", "Evt16"], strict=True)
)
SENT = dict(zip(PduType, ["Evt2", "Evt7", "Evt8", "Evt9", "Evt11", "Evt14", "Evt15"], strict=True))
CONNECTED = [
    s
    for s in UpperLayerState
    if s not in (UpperLayerState.CLOSED, UpperLayerState.CONNECTED, UpperLayerState.AWAITING_CLOSE)
]


def next_states(action):
    after = fsm.ACTIONS[action][2]
    return after if isinstance(after, tuple) else (after,)


@pytest.mark.parametrize("state", CONNECTED)
def test_each_cell_of_the_state_table_agrees_with_pynetdicom(state):
    for kind in PduType:
        action = fsm.TRANSITION_TABLE[RECEIVED[kind], state.value]
        if action in ("AA-1", "AA-8"):
            with pytest.raises(ProtocolViolation):
                after_receiving(state, kind, is_requestor=True)
        else:
            assert after_receiving(state, kind, is_requestor=True).value in next_states(action)
        if action := fsm.TRANSITION_TABLE.get((SENT[kind], state.value)):
            assert after_sending(state, kind).value in next_states(action)
        elif kind is not PduType.ABORT:
            with pytest.raises(AssociationError):
                after_sending(state, kind)


uids = st.from_regex(r"[1-9](\.[1-9][0-9]{0,3}){1,8}", fullmatch=True)
shorts = st.integers(0, 0xFFFF)


@given(
    uids,
    uids,
    shorts,
    shorts,
    st.text("abc DEF", min_size=1, max_size=64).map(str.strip).filter(bool),
)
def test_a_command_has_the_bytes_that_pynetdicom_gives_it(
    sop_class, instance, number, status, comment
):
    primitive, message = dimse_primitives.C_STORE(), dimse_messages.C_STORE_RSP()
    primitive.AffectedSOPClassUID, primitive.AffectedSOPInstanceUID = sop_class, instance
    primitive.MessageIDBeingRespondedTo, primitive.Status = number, status
    primitive.ErrorComment, primitive.OffendingElement = comment, [0x0020000D]
    message.primitive_to_message(primitive)
    request = Command(
        Operation.C_STORE, True, sop_class, message_id=number, sop_instance_uid=instance
    )

    response = request.response(status, error_comment=comment, offending_tags=(0x0020000D,))

    assert response.encode() == encode(message.command_set, True, True)
    assert Command.decode(response.encode()) == response


def damaged(data):
    changes = st.dictionaries(st.integers(0, len(data) - 1), st.integers(0, 255), max_size=3)
    return st.builds(
        lambda new, end: bytes(new.get(at, byte) for at, byte in enumerate(data))[:end],
        changes,
        st.just(len(data)) | st.integers(0, len(data)),
    )


@given(damaged(Command(Operation.C_MOVE, True, "1.2", message_id=1, move_destination="A").encode()))
def test_a_damaged_command_is_read_or_is_a_protocol_violation(data):
    try:
        assert Command.decode(data).operation in Operation
    except ProtocolViolation as error:
        assert "The peer sent" in str(error)


REQUEST = peers.association_request([(CT, [EXPLICIT, IMPLICIT])], items=[peers.window(0, 0)])


@given(damaged(REQUEST))
def test_a_damaged_association_request_is_accepted_rejected_or_aborted(data):
    try:
        proposal = associate_pdus.decode_associate_rq(data)
    except (ProtocolViolation, AssociationRejected):
        return
    answer, _ = associate_pdus.build_associate_ac(
        proposal, lambda _: ContextDecision(EXPLICIT), max_pdu=0, window=4
    )
    assert answer[0] == PduType.ASSOCIATE_AC


@given(
    st.binary(max_size=300).map(lambda data: data * 2), st.sampled_from([0, 8, 9, 17, 100, 4097])
)
def test_fragments_are_even_and_within_the_receivers_limit(data, limit):
    parts, values = [*data_pdus(5, IS_LAST, data, limit)], []
    for header, fragment in zip(parts[::2], parts[1::2], strict=True):
        theirs = pdu.P_DATA_TF()
        theirs.decode(header + fragment)
        assert theirs.pdu_length <= (limit or 1 << 32)
        values += [item.presentation_data_value for item in theirs.presentation_data_value_items]

    assert [value[0] for value in values] == [0] * (len(values) - 1) + [2]
    assert all(len(value[1:]) % 2 == 0 for value in values)
    assert b"".join(value[1:] for value in values) == data


@pytest.mark.parametrize("rest", [b"", b"\x40\x00\x00\x00", b"\x40\x00\x00\x02\xff\xfe"])
def test_the_transfer_syntax_of_a_rejected_context_is_ignored(rest):
    proposal = AssociateRequest(
        "A", "B", {1: ProposedContext(CT, (IMPLICIT,)), 3: ProposedContext(CT, (EXPLICIT,))}, 0
    )
    rejected = bytes([0x21, 0, 0, 4 + len(rest), 1, 0, 4, 0]) + rest
    accepted = bytes([0x21, 0, 0, 27, 3, 0, 0, 0, 0x40, 0, 0, 19]) + EXPLICIT.encode()

    negotiated = associate_pdus.decode_associate_ac(
        b"\x02" + REQUEST[1:74] + rejected + accepted, proposal
    )

    assert [(c.id, c.transfer_syntax) for c in negotiated.contexts.values()] == [(3, EXPLICIT)]
    assert negotiated.window == OperationsWindow(1, 1)
