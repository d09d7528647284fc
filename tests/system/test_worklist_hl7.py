"""These tests place orders through the HL7 port, and find them on the worklist."""

import socket
import struct

import pytest

from tests.support import workflow, worklist_hub
from tests.support.instances import dataset
from tests.support.processes import wait_until
from tests.support.workflow import (
    STEP_SEQUENCE,
    TIME,
    order_states,
    orm,
    send_accepted_hl7,
    send_hl7,
    unique_number,
    worklist,
)

# These fixtures are shared with related test modules.
more_services = worklist_hub.more_services
hub_settings = worklist_hub.hub_settings


def test_an_hl7_order_is_placed_once_changed_and_cancelled(hub):
    placer = unique_number()
    new = orm(placer, name="Müller^Jörg", charset="8859/1")

    def listed():
        keys = {"AccessionNumber": f"A{placer}", "PatientName": "", "StudyInstanceUID": ""}
        return [
            (i.PatientName, i[STEP_SEQUENCE][0][TIME].value, i.StudyInstanceUID)
            for i in worklist(hub, {TIME: ""}, **keys)
        ]

    answer = send_hl7(hub, new, "latin_1")
    assert (answer.msa.msa_1.value, answer.msa.msa_2.value) == ("AA", new.split("|")[9])
    ((name, time, study),) = listed()
    assert (name, time) == ("Müller^Jörg", "101500")

    send_accepted_hl7(hub, orm(placer, name="Müller^Jörg"))  # under a new control ID
    send_accepted_hl7(hub, orm(placer, "XO", name="Möller^Jörg", start="202601021130"))
    send_accepted_hl7(hub, new, "latin_1")  # a late resend must not undo the change
    assert listed() == [("Möller^Jörg", "113000", study)]

    send_accepted_hl7(hub, workflow.message(f"ORC|CA|{placer}"))
    send_accepted_hl7(hub, new, "latin_1")
    assert listed() == [] and order_states(hub, AccessionNumber=f"A{placer}") == ["cancelled"]


@pytest.mark.parametrize(
    ("text", "code", "cause"),
    [
        (orm("1", kind="ADT^A20"), "AR", "MSH-9"),
        (orm("1", kind="ORM^O99", version="2.5.1"), "AR", "201"),
        ("hello", "AR", "not an HL7 message"),
        (orm("1", "ZZ"), "AE", "ORC-1"),
        (orm("1", name=""), "AE", "PID-5"),
        (orm("1", start="20261340", version="2.5.1"), "AE", "ORC^1^7"),
        (orm("12345678901234567", patient="Secret"), "AE", "OBR-18"),
        (orm("404", "CA"), "AE", "No order has this number"),
        (orm("1", name="Müller", charset="ASCII"), "AE", "MSH-18"),
        (orm("1") + "NTE|1||" + "x" * (5 << 20), "AR", "longer than"),
    ],
    ids=lambda value: value[:8],
)
def test_an_invalid_message_is_refused_with_its_reason_and_the_connection_continues(
    hub, text, code, cause
):
    with workflow.hl7_connection(hub) as connection:
        connection.sendall(b"\x0b" + text.encode() + b"\x1c\r\n")
        refusal = workflow.read_mllp_block(connection).decode("latin_1")
        connection.sendall(b"\x0b" + orm(unique_number()).encode() + b"\x1c\r")
        after = workflow.read_mllp_block(connection)

    assert f"\rMSA|{code}|" in refusal and "\rERR|" in refusal and cause in refusal
    assert b"\rMSA|AA|" in after and order_states(hub, AccessionNumber="A1") == []
    assert "12345678901234567" not in hub.log and "Müller" not in hub.log


def test_an_order_is_accepted_only_when_it_will_survive_a_kill(hub, mode, request):
    text = orm(placer := unique_number())
    if mode == "cluster":
        with request.getfixturevalue("postgres").down():
            assert send_hl7(hub, text).msa.msa_1.value == "AR"
            assert workflow.find_responses(hub, dataset(PatientID=""))[-1][0].Status == 0xA700

    send_accepted_hl7(hub, text)
    with hub.worklist.down():
        pass
    assert order_states(hub, AccessionNumber=f"A{placer}") == ["scheduled"]


def test_a_sender_that_resets_before_its_acknowledgement_causes_no_error_in_the_hub(hub):
    logged = len(hub.worklist.log)
    for _ in range(20):  # a task's failure is logged only when the task is collected
        placers = unique_number(), unique_number()
        with workflow.hl7_connection(hub) as connection:
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            connection.sendall(b"".join(b"\x0b%b\x1c\r" % orm(n).encode() for n in placers))
            assert connection.recv(1)  # The hub is now handling the second.

    wait_until(lambda: order_states(hub, AccessionNumber=f"A{placers[1]}") == ["scheduled"])
    assert "RuntimeError" not in hub.worklist.log[logged:]


def test_the_hl7_port_accepts_only_the_listed_addresses(hub):
    port = hub.settings["hl7"]["port"]

    with socket.create_connection(("127.0.0.1", port), 30, ("127.0.0.2", 0)) as stranger:
        assert stranger.recv(1) == b""

    assert "hl7.allow_from" in hub.log
