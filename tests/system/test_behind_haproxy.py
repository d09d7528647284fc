"""These tests put a hub behind HAProxy, with the DICOM and HL7 sections of Compose's balancer."""

import re
import socket
from contextlib import ExitStack, suppress

import pytest
from pynetdicom import pdu

from tests.support import workflow
from tests.support.audit_trail import audit_entries
from tests.support.certificates import Certificate
from tests.support.deployments import ROOT
from tests.support.peers import CT, EXPLICIT, association_request
from tests.support.processes import Process, free_port, is_listening, wait_until
from tests.support.programs import need, on_path

PROXY, DEVICE, RIS = "127.0.5.1", "127.0.5.2", "127.0.5.3"
# Each form of the header, with an address that the hub does not know. The last has optional fields.
FORMS = {"send-proxy": "127.0.6.1", "send-proxy-v2": "127.0.6.2"}
FORMS["send-proxy-v2 proxy-v2-options crc32c"] = "127.0.6.3"
REQUEST = association_request([(CT, [EXPLICIT])], calling="CT1")
ACCEPTED, REJECTED, ABORTED = (
    bytes([each().pdu_type]) for each in (pdu.A_ASSOCIATE_AC, pdu.A_ASSOCIATE_RJ, pdu.A_ABORT_RQ)
)
MESSAGE = b"\x0bMSH|^~\\&|RIS||||||ZZZ^Z01|77|P|2.5\r\x1c\r"


@pytest.fixture(scope="module")
def certificate(tmp_path_factory):
    return Certificate(tmp_path_factory.mktemp("pki"), "ca").issue("hub")


@pytest.fixture(scope="module")
def hub_settings(certificate):
    proxies = {"trusted_proxies": [PROXY]}
    return {
        "tls": certificate.settings(),
        "dicom": {"tls_port": free_port(), **proxies},
        "hl7": {"port": free_port(), "tls": True, "allow_from": [RIS], **proxies},
        "peers": {"CT1": {"addresses": [DEVICE]}},
    }


class Balancer(Process):
    """This HAProxy has the shipped settings, but local addresses. `changes` replaces texts."""

    def __init__(self, folder, hub, changes):
        targets = {"11112": hub.port, "2762": hub.settings["dicom"]["tls_port"]}
        targets["2575"] = hub.settings["hl7"]["port"]
        self.ports = {port: free_port() for port in targets}
        shipped = (ROOT / "deploy/compose/haproxy.cfg").read_text()
        sections = re.findall(
            r"^(?:defaults|listen (?:dicom|dicom-tls|hl7))\n(?: .*\n)+", shipped, re.M
        )
        text = re.sub(r" *default-server .*\n", "", "".join(sections))
        text = re.sub(r"0\.0\.0\.0:(\d+)", lambda m: f"127.0.0.1:{self.ports[m[1]]}", text)
        server = f"server hub 127.0.0.1:{{}} source {PROXY}"
        text = re.sub(r"server-template .*?:(\d+)", lambda m: server.format(targets[m[1]]), text)
        for old, new in changes.items():
            assert old in text
            text = text.replace(old, new)
        (file := folder / "haproxy.cfg").write_text(text)
        command = [need(on_path("haproxy"), "HAProxy"), "-f", file]
        super().__init__(command, folder / "log", lambda: is_listening(self.ports["2575"]))


def connect(port, source, certificate=None):
    plain = socket.create_connection(("127.0.0.1", port), 60, (source, 0))
    if not certificate:
        return plain
    return certificate.context(certificate.issuer).wrap_socket(plain, server_hostname="127.0.0.1")


def answer(data, *address):
    """Send the data, and return the start of the answer. It is empty if the hub closes."""
    with suppress(OSError), connect(*address) as connection:
        connection.sendall(data)
        return connection.recv(4096)
    return b""


def refusals(hub, host):
    return [e["detail"] for e in audit_entries(hub, kinds=["node-refused"]) if e["host"] == host]


@pytest.mark.parametrize(("form", "stranger"), FORMS.items())
def test_the_hub_checks_and_audits_the_real_caller(embedded, certificate, tmp_path, form, stranger):
    with Balancer(tmp_path, embedded, {"send-proxy-v2": form}) as balancer:
        plain, secure, hl7 = balancer.ports.values()

        assert answer(REQUEST, plain, DEVICE)[:1] == ACCEPTED
        assert answer(REQUEST, secure, DEVICE, certificate)[:1] == ACCEPTED
        assert b"MSA|AR|77" in answer(MESSAGE, hl7, RIS, certificate)
        assert answer(REQUEST, plain, stranger)[:1] == REJECTED
        assert answer(REQUEST, secure, stranger, certificate)[:1] == REJECTED
        assert answer(MESSAGE, hl7, stranger, certificate) == b""

    for setting in "peers.CT1.addresses", "hl7.allow_from":
        wait_until(lambda: setting in str(refusals(embedded, stranger)))  # noqa: B023


def test_a_caller_that_is_no_proxy_connects_directly_and_cannot_name_an_address(
    embedded, certificate
):
    hl7 = embedded.settings["hl7"]["port"]
    header = f"PROXY TCP4 {DEVICE} 127.0.0.1 1 2\r\n".encode()

    assert answer(REQUEST, embedded.port, DEVICE)[:1] == ACCEPTED
    assert b"MSA|AR|77" in answer(MESSAGE, hl7, RIS, certificate)
    assert answer(header + REQUEST, embedded.port, "127.0.5.5")[:1] in (ABORTED, b"")
    assert answer(header.replace(DEVICE.encode(), RIS.encode()), hl7, "127.0.5.5") == b""
    wait_until(lambda: "outside `dicom.trusted_proxies`" in embedded.log)
    wait_until(lambda: any("hl7.allow_from" in each for each in refusals(embedded, "127.0.5.5")))


def test_a_proxy_that_sends_no_header_is_refused_with_the_reason(embedded):
    assert answer(REQUEST, embedded.port, PROXY) == b""
    assert answer(MESSAGE, embedded.settings["hl7"]["port"], PROXY) == b""
    wait_until(lambda: embedded.log.count("sent no PROXY protocol header") == 2)


def test_a_quiet_hl7_link_outlives_the_timeout_of_the_other_ports(embedded, certificate, tmp_path):
    with ExitStack() as stack:
        balancer = stack.enter_context(Balancer(tmp_path, embedded, {" 2h": " 500ms"}))
        link = stack.enter_context(connect(balancer.ports["2575"], RIS, certificate))
        for _ in range(2):
            with connect(balancer.ports["11112"], DEVICE) as quiet:
                assert quiet.recv(1) == b""

        link.sendall(MESSAGE)

        assert b"MSA|AR|77" in workflow.read_mllp_block(link)
