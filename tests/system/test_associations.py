"""These tests cover association negotiation, PDUs, limits and timeouts in the gateway."""

import json
import socket
import struct
import time
from contextlib import ExitStack

import pytest
from pydicom import uid
from pydicom._uid_dict import UID_dictionary
from pynetdicom import AllStoragePresentationContexts, build_role, pdu

from tests.support import dcmtk, peers
from tests.support.instances import instance, study
from tests.support.peers import (
    BIG_ENDIAN,
    CT,
    EXPLICIT,
    FIND,
    IMPLICIT,
    MOVE,
    VERIFICATION,
    RawAssociation,
)
from tests.support.processes import free_port, wait_until


def test_echoscu_succeeds(embedded):
    assert "Success" in dcmtk.run("echoscu", "-v", *dcmtk.to(embedded)).stdout


def test_every_storage_class_is_accepted_128_at_a_time(embedded):
    retired = [u for u, entry in UID_dictionary.items() if entry[3] and "Image Storage" in entry[0]]
    others = ["1.2.840.10008.5.1.4.38.1", "1.3.12.2.1107.5.9.1", "1.2.840.10008.5.1.4.1.1.999"]
    classes = [*(c.abstract_syntax for c in AllStoragePresentationContexts), *retired, *others]
    assert len(retired) > 5

    for start in range(0, len(classes), 128):
        contexts = [(each, [IMPLICIT]) for each in classes[start : start + 128]]
        with RawAssociation(embedded, contexts) as wire:
            assert set(wire.accepted) == {(each, IMPLICIT) for each, _ in contexts}


def test_every_self_contained_transfer_syntax_is_accepted(embedded):
    syntaxes = [s for s in uid.AllTransferSyntaxes if not s.keyword.startswith(("JPIP", "SMPTE"))]
    syntaxes.append("1.2.840.10008.1.2.4.110")  # JPEG XL
    assert {uid.HTJ2K, uid.MPEG4HP41, uid.JPEGLSLossless} < set(syntaxes)

    with RawAssociation(embedded, [(CT, [syntax]) for syntax in syntaxes]) as wire:
        assert set(wire.accepted) == {(CT, syntax) for syntax in syntaxes}


def test_each_presentation_context_gets_its_own_result(embedded):
    contexts = [
        (CT, [IMPLICIT, EXPLICIT]),
        (CT, [uid.JPEGLosslessSV1, EXPLICIT]),
        (CT, [BIG_ENDIAN, EXPLICIT]),
        (CT, ["1.2.3.4"]),
        ("1.2.840.10008.5.1.4.34.6.1", [IMPLICIT]),  # Unified Procedure Step
    ]

    with RawAssociation(embedded, contexts) as wire:
        answers = wire.answer.presentation_context

    assert [item.result for item in answers] == [0, 0, 0, 4, 3]
    assert [item.transfer_syntax for item in answers[:3]] == [
        IMPLICIT,
        uid.JPEGLosslessSV1,
        EXPLICIT,
    ]


def test_roles_and_extended_negotiation(embedded):
    items = [
        build_role(CT, scp_role=True),
        peers.extended_negotiation(FIND, 1, 1, 1, 1, 1, 1, 1),
        peers.extended_negotiation(MOVE, 1),
        peers.extended_negotiation(CT, 3, 0, 0, 0, 2, 0),
    ]

    with peers.associated(embedded, [CT, FIND, MOVE], ext_neg=items) as association:
        storage = association.accepted_contexts[0]
        assert (storage.as_scu, storage.as_scp) == (False, True)
        assert association.acceptor.sop_class_extended == {
            FIND: bytes([1, 1, 1, 0, 0, 1, 1]),
            MOVE: bytes([1]),
            CT: bytes([2, 0, 0, 0, 0, 0]),
        }


@pytest.mark.parametrize(("proposed", "granted"), [((0, 0), (16, 16)), ((10, 1), (10, 1))])
def test_the_window_is_never_wider_than_proposed(embedded, proposed, granted):
    with peers.associated(embedded, [CT], ext_neg=[peers.window(*proposed)]) as association:
        assert association.acceptor.asynchronous_operations == granted


@pytest.mark.parametrize("items", [[peers.window(0, 0)], []], ids=["negotiated", "regardless"])
def test_pipelined_stores_all_get_responses_even_if_a_release_follows_at_once(embedded, items):
    images = study(60)

    with RawAssociation(embedded, items=items) as wire:
        stores = [p for n, each in enumerate(images) for p in wire.store_pdus(each, message_id=n)]
        wire.send(*stores, pdu.A_RELEASE_RQ().encode())
        answers = [wire.message().command_set for _ in images]
        assert isinstance(wire.read_pdu(), pdu.A_RELEASE_RP)

    assert {a.MessageIDBeingRespondedTo: (a.AffectedSOPInstanceUID, a.Status) for a in answers} == {
        n: (each.SOPInstanceUID, 0) for n, each in enumerate(images)
    }
    assert len(peers.find(embedded, "IMAGE", StudyInstanceUID=images[0].StudyInstanceUID)) == 60


@pytest.mark.parametrize(("size", "side"), [(8, 8), (101, 32), (0, 1500)])
def test_pdus_of_any_size_are_accepted_and_the_peers_maximum_is_respected(embedded, size, side):
    image = instance(side=side)

    with RawAssociation(embedded, max_pdu=size) as wire:
        assert wire.store(image, max_pdu=size).Status == 0
        assert 0 < wire.longest_pdu <= (size or 1000)

    _, (back,) = peers.get(embedded, StudyInstanceUID=image.StudyInstanceUID)
    assert back.data.endswith(image.PixelData)


def test_a_command_and_its_data_may_share_one_pdu(embedded):
    with RawAssociation(embedded) as wire:
        values = b"".join(each[6:] for each in wire.store_pdus(instance()))
        wire.send(struct.pack(">BxL", 4, len(values)), values)

        assert wire.message().command_set.Status == 0


def test_spaces_and_nuls_around_an_ae_title_are_ignored(start_hub):
    hub = start_hub({"dicom": {"allow_unknown_callers": False}, "peers": {"No Name": {}}})
    request = peers.association_request([(CT, [EXPLICIT])])
    titles = b"  DIMSEHUB".ljust(16, b"\0") + b" No Name ".ljust(16, b"\0")

    with RawAssociation(hub, request=request[:10] + titles + request[42:]) as wire:
        assert wire.accepted


def test_unknown_association_items_are_skipped(embedded):
    request = peers.association_request([(CT, [EXPLICIT])]) + b"\x77\x00\x00\x02ab"
    request = struct.pack(">BxL", 1, len(request) - 6) + request[6:]

    with RawAssociation(embedded, request=request) as wire:
        assert wire.accepted


def test_calling_and_called_ae_titles_are_checked_and_peers_are_reloaded(start_hub):
    hub = start_hub({"dicom": {"allow_unknown_callers": False, "other_ae_titles": ["ARCHIVE"]}})

    def rejection(**titles):
        with RawAssociation(hub, **titles) as wire:
            return None if wire.accepted else wire.rejection

    assert rejection(calling="NEW_CT") == (1, 1, 3)
    wait_until(lambda: '[peers.\\"NEW_CT\\"]' in hub.log)

    hub.configure({"peers": {"NEW_CT": {}}})
    wait_until(lambda: rejection(calling="NEW_CT") is None)
    assert rejection(calling="NEW_CT", called="ARCHIVE") is None
    assert rejection(calling="NEW_CT", called="ELSEWHERE") == (1, 1, 7)

    hub.config.write_text("[peers.NEW_CT]\nhots = 1")
    wait_until(lambda: "peers.NEW_CT.host" in hub.log)
    assert rejection(calling="NEW_CT") is None


def test_ipv6_in_both_roles(start_hub):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")
    destination, image = peers.StorageScp(), instance()
    destination.host = "::1"
    viewer = {"host": "::1", "port": destination.port}
    hub = start_hub(
        {"dicom": {"host": "::1"}, "http": {"host": "127.0.0.1"}, "peers": {"VIEWER": viewer}}
    )
    peers.store_ok(hub, image)

    with destination:
        peers.move(hub, "VIEWER", StudyInstanceUID=image.StudyInstanceUID)

    assert [each.uid for each in destination.received] == [image.SOPInstanceUID]
    assert hub.cli("echo", f"DIMSEHUB@[::1]:{hub.port}").returncode == 0


def test_the_association_limit_rejects_as_transient_and_ignores_probes(start_hub):
    hub = start_hub({"dicom": {"max_associations": 2}})

    with ExitStack() as stack:
        for _ in range(10):
            socket.create_connection((hub.host, hub.port)).close()
            stack.enter_context(socket.create_connection((hub.host, hub.port)))
        first, second, third = (stack.enter_context(RawAssociation(hub)) for _ in range(3))
        assert first.accepted and second.accepted
        assert third.rejection == (2, 3, 2)

        first.release()
        assert stack.enter_context(RawAssociation(hub)).accepted


def test_a_silent_peer_is_timed_out_and_its_slot_freed(start_hub):
    timeouts = {"negotiation": 0.5, "idle": 1, "network": 0.5}
    hub = start_hub({"dicom": {"max_associations": 1, "timeouts": timeouts}})

    with socket.create_connection((hub.host, hub.port), timeout=20) as silent:
        assert silent.recv(1) == b""
    with RawAssociation(hub) as idle:
        assert isinstance(idle.read_pdu(), pdu.A_ABORT_RQ)
    for unsent in (1, 50):  # in the middle of a PDU, and between two of them
        with RawAssociation(hub) as stalled:
            pdus = stalled.store_pdus(instance(side=1000))
            stalled.send(b"".join(pdus)[:-1] if unsent == 1 else b"".join(pdus[:-unsent]))
            assert isinstance(stalled.read_pdu(), pdu.A_ABORT_RQ)

    peers.store_ok(hub, instance())
    wait_until(lambda: not list((hub.blobs / "incoming").iterdir()))
    assert len(hub.blob_files()) == 1


@pytest.mark.parametrize(
    ("junk", "reason"),
    [
        (b"GET / HTTP/1.1\r\n\r\n", 1),
        (peers.association_request([(CT, [EXPLICIT])]), 2),
        (struct.pack(">BxLLBB", 4, 6, 2, 99, 3), 6),  # no such context
        (struct.pack(">BxLLBB", 4, 6, 500, 1, 3), 6),  # a value longer than its PDU
        (struct.pack(">BxLLBB", 4, 6, 2, 1, 2), 6),  # data before any command
        (struct.pack(">BxLLBB4s", 4, 10, 6, 1, 3, b"junk"), 6),
    ],
    ids=range(6),
)
def test_a_protocol_violation_aborts_only_that_association(embedded, junk, reason):
    with RawAssociation(embedded) as bystander, RawAssociation(embedded) as wire:
        wire.send(junk)

        abort = wire.read_pdu()

        assert (abort.source, abort.reason_diagnostic) == (2, reason)
        assert bystander.store(instance()).Status == 0


def test_an_abort_after_the_release_closes_the_connection(embedded):
    """The getscu tool does this, and then waits for the hub to close the connection."""
    with RawAssociation(embedded) as wire:
        wire.release()
        wire.send(struct.pack(">BxL4x", 7, 4))
        wire.socket.settimeout(15)  # less than the 30 s that the hub would otherwise wait

        assert wire.read_pdu() is None


def test_an_operation_on_the_wrong_context_is_refused(embedded):
    with RawAssociation(embedded, [(VERIFICATION, [EXPLICIT])]) as wire:
        wire.accepted[CT, EXPLICIT] = 1

        assert wire.store(instance()).Status == 0x0211


def live(hub):
    return [each["calling_ae"] for each in hub.gateway.call("gateway/associations")]


def test_open_associations_are_listed_until_they_close(hub):
    with RawAssociation(hub, calling="LISTED") as wire:
        wait_until(lambda: "LISTED" in live(hub))
        listed = json.loads(hub.cli("associations", "--json").stdout)
        assert ("LISTED", "127.0.0.1") in [(each["calling_ae"], each["host"]) for each in listed]
        wire.release()

    wait_until(lambda: "LISTED" not in live(hub))


@pytest.mark.cluster
def test_a_dead_gateways_associations_vanish(start_hub):
    hub, port = start_hub(mode="cluster"), free_port()
    with hub.replica("gateway", DIMSEHUB_DICOM__PORT=str(port)) as other:
        hub.port = port
        with RawAssociation(hub, calling="ORPHAN"):
            wait_until(lambda: "ORPHAN" in live(hub))
            time.sleep(11)  # longer than an entry lives without being refreshed
            assert "ORPHAN" in live(hub)
            other.kill()

            wait_until(lambda: "ORPHAN" not in live(hub))
