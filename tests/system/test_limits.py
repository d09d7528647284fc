"""These tests exceed each limit. The hub must refuse quickly, in little memory, and survive."""

import os
import re
import socket
import struct
import time
import zlib
from contextlib import ExitStack, contextmanager, suppress
from http.client import HTTPResponse
from io import BytesIO
from pathlib import Path

import imagecodecs
import numpy as np
import psutil
import pytest
from pydicom import uid
from pydicom.encaps import encapsulate
from pynetdicom import pdu
from pynetdicom.dimse_messages import C_FIND_RQ
from pynetdicom.dimse_primitives import C_FIND

from dimsehub.dicom.codecs.isolation import run_codec
from dimsehub.dicom.codecs.pixels import CannotTranscode
from dimsehub.dicom.limits import Limits
from tests.support import peers, workflow
from tests.support.hubs import TOKEN
from tests.support.instances import encoded, instance, study
from tests.support.peers import CT, EXPLICIT, FIND, IMPLICIT, RawAssociation
from tests.support.processes import free_port, wait_until

DEFLATED = uid.DeflatedExplicitVRLittleEndian
ITEM, OPEN = b"\xfe\xff\x00\xe0", b"\xff" * 4


@pytest.fixture(scope="module")
def hub_settings():
    limits = {"instance_size": "50MB", "query_results": 3, "connections_per_address": 20}
    return {"limits": limits, "dicom": {"timeouts": {"network": 2}}, "hl7": {"port": free_port()}}


@contextmanager
def bounded(hub):
    """Limit the hub's CPU time, which does not depend on how busy the machine is."""
    process = psutil.Process(hub.gateway.popen.pid)
    with RawAssociation(hub) as bystander:
        before = sum(process.cpu_times()[:2])
        yield
        assert sum(process.cpu_times()[:2]) - before < 2
        assert bystander.store(instance()).Status == 0
    peaks = (Path(f"/proc/{p.pid}/status").read_text() for p in [process, *process.children()])
    assert all(int(kb) < 500_000 for t in peaks for kb in re.findall(r"VmHWM:\s+(\d+)", t))


def stored(hub, made, data, syntax=EXPLICIT):
    with bounded(hub), RawAssociation(hub, [(CT, [syntax])]) as wire:
        answer = wire.store(made, data, max_pdu=1 << 20)
    return answer.Status, answer.get("ErrorComment")


def test_an_instance_that_is_too_large_or_too_deeply_nested_is_refused(embedded):
    made = instance(PixelData=None)
    pixels = struct.pack("<HH2sHL", 0x7FE0, 0x10, b"OW", 0, 60_000_000) + bytes(60_000_000)
    nested = (struct.pack("<HH2sH", 0x0040, 0xA730, b"SQ", 0) + OPEN + ITEM + OPEN) * 100_000

    assert [stored(embedded, made, encoded(made) + more) for more in (pixels, nested)] == [
        (0xC000, "The instance is larger than `limits.instance_size`"),
        (0xC000, "Sequences are nested deeper than 64 levels"),
    ]
    assert not peers.find(embedded, PatientID=made.PatientID)


def test_a_few_megabytes_that_inflate_to_gigabytes_are_refused(embedded):
    made, deflater = instance(PixelData=None), zlib.compressobj(wbits=-15)
    start = encoded(made) + struct.pack("<HH2sHL", 0x7FE0, 0x10, b"OW", 0, 3000 << 20)
    head, megabyte = (
        deflater.compress(d) + deflater.flush(zlib.Z_FULL_FLUSH) for d in (start, bytes(1 << 20))
    )
    made.file_meta.TransferSyntaxUID = DEFLATED

    found = stored(embedded, made, head + megabyte * 3000 + deflater.flush(), DEFLATED)

    assert found == (0xC000, "The data set inflates to more than `limits.inflated_size`")


def test_a_query_with_millions_of_items_or_too_many_matches_is_refused(embedded):
    request = C_FIND()
    request.MessageID, request.Priority, request.AffectedSOPClassUID = 1, 0, FIND
    request.Identifier = BytesIO(b"\x08\x00\x10\x11" + OPEN + (ITEM + bytes(4)) * 3_000_000)
    with bounded(embedded), RawAssociation(embedded, [(FIND, [IMPLICIT])]) as wire:
        wire.send(*wire.pdus(C_FIND_RQ(), request, max_pdu=1 << 20))
        assert "400,000 elements" in wire.message().command_set.ErrorComment

    peers.store_ok(embedded, *(images := study(4)))
    keys = {k: images[0].get(k) for k in ("StudyInstanceUID", "SeriesInstanceUID")}
    (final, _), *_ = reversed(peers.find_responses(embedded, "IMAGE", **keys))
    assert final.Status == 0xA900 and "limits.query_results" in final.ErrorComment


@pytest.mark.parametrize(
    "data",
    [
        struct.pack(">BxL", 5, 0xFFFFFFF0),
        struct.pack(">BxLLBB", 4, 100_006, 100_002, 1, 1) + bytes(100_000),
    ],
    ids=["PDU", "command"],
)
def test_a_pdu_or_a_command_that_is_too_long_is_refused(embedded, data):
    with bounded(embedded), RawAssociation(embedded) as wire:
        wire.send(data)
        assert isinstance(wire.read_pdu(), pdu.A_ABORT_RQ)


@pytest.mark.parametrize(
    ("side", "reason"), [(8, "compressed pixels"), (30000, "limits.frame_size")]
)
def test_a_frame_that_would_decode_to_gigabytes_fails_alone(embedded, side, reason):
    def jpeg(code_stream, side):
        made = instance(
            uid.JPEGLosslessSV1, Rows=side, Columns=side, PixelData=encapsulate([code_stream])
        )
        made["PixelData"].VR, made["PixelData"].is_undefined_length = "OB", True
        peers.store_ok(embedded, made)
        return {"StudyInstanceUID": made.StudyInstanceUID}

    sound = bytes(imagecodecs.jpeg8_encode(np.ones((8, 8), "u2"), lossless=True, bitspersample=16))
    at = sound.index(b"\xff\xc3") + 5
    bad, good = (
        jpeg(sound[:at] + struct.pack(">HH", 60000, 60000) + sound[at + 4 :], side),
        jpeg(sound, 8),
    )

    with bounded(embedded):
        (final, _), received = peers.get(embedded, **bad)
        assert (final.Status, received) == (0xA702, []) and reason in embedded.log
        assert len(peers.get(embedded, **good)[1]) == 1


@pytest.mark.parametrize(
    ("work", "reason"),
    [
        ((os.abort,), "crashed"),
        ((time.sleep, 600), "took longer"),
        ((bytearray, 1 << 30), "larger"),
    ],
)
def test_a_codec_that_crashes_hangs_or_uses_too_much_memory_fails_one_frame(work, reason):
    limits = Limits(codec_time=1, isolate_codecs=True)

    with pytest.raises(CannotTranscode, match=reason):
        run_codec(limits, 0, *work)

    assert run_codec(limits, 0, os.getpid) != os.getpid()


def test_one_address_cannot_occupy_every_connection(embedded):
    place = embedded.host, embedded.port
    with bounded(embedded), ExitStack() as crowd:
        for _ in range(19):
            crowd.enter_context(socket.create_connection(place))
        with RawAssociation(embedded) as refused:
            assert refused.rejection == (2, 3, 2)
        with socket.create_connection(place, 30, ("127.0.0.2", 0)) as another:
            another.sendall(peers.association_request([(CT, [EXPLICIT])]))
            assert another.recv(1) == b"\x02"
    wait_until(lambda: "limits.connections_per_address" in embedded.log)


def test_a_very_slow_sender_is_disconnected(embedded):
    with bounded(embedded), RawAssociation(embedded) as wire, suppress(ConnectionError):
        for byte in b"".join(wire.store_pdus(instance()))[:200]:
            wire.send(bytes([byte]))
            time.sleep(0.1)
            if "limits.slowest_rate" in embedded.log:
                break

    wait_until(lambda: "limits.slowest_rate" in embedded.log)


@pytest.mark.parametrize(
    ("path", "limit"), [("storage/find", "request"), ("media/import", "upload")]
)
def test_a_request_that_is_too_large_is_refused_before_it_is_read(embedded, path, limit):
    head = f"POST /api/v1/{path} HTTP/1.1\r\nHost: hub\r\nAuthorization: Bearer {TOKEN}\r\n"
    port = int(embedded.gateway.url.rpartition(":")[2])

    with bounded(embedded), socket.create_connection(("127.0.0.1", port), 30) as connection:
        connection.sendall(f"{head}Content-Length: {10**12}\r\n\r\n".encode())
        (answer := HTTPResponse(connection)).begin()

        assert answer.status == 413 and f"limits.{limit}_size".encode() in answer.read()


def test_an_hl7_message_that_is_too_long_is_refused(embedded):
    with bounded(embedded):
        answer = workflow.send_hl7(embedded, workflow.orm("1") + "NTE|||" + "x" * 50_000_000)

    assert answer.msa.msa_1.value == "AR" and "4 MiB" in answer.msa.msa_3.value


@pytest.mark.parametrize("separator", "~^&|")
@pytest.mark.parametrize("in_header", [True, False])
def test_an_hl7_message_of_only_separators_is_refused(embedded, separator, in_header):
    header, rest = workflow.orm("1").split("\r", 1)
    many = ("x" + separator) * 1_950_000
    message = f"{header}|||||||||{many}\r{rest}" if in_header else f"{header}\r{rest}NTE|||{many}"

    with bounded(embedded):
        answer = workflow.send_hl7(embedded, message)

    assert answer.msa.msa_1.value == "AR" and "250,000" in answer.msa.msa_3.value
