"""These tests cover TLS in both roles, against DCMTK and OpenSSL, and each peer's permissions."""

import shutil
import socket
import ssl
import time
from contextlib import suppress
from types import SimpleNamespace

import httpx
import pydicom
import pytest

from dimsehub.settings.tls import TlsSettings
from dimsehub_emulator.plan import Scenario
from dimsehub_emulator.profiles.loader import load_profile
from dimsehub_emulator.tls import with_tls
from tests.support import dcmtk, peers, print_peers, workflow
from tests.support.certificates import Certificate, openssl
from tests.support.emulated_exams import EmulatedExam, run_together
from tests.support.hubs import DIMSEHUB, TOKEN, dimsehub, environment, toml
from tests.support.instances import instance
from tests.support.processes import Process, free_port, is_listening, wait_until

TLS_PORT, HL7_PORT, IPP_PORT = free_port(), free_port(), free_port()
DEVICES = {name: free_port() for name in ("artis", "luminos", "petsyngo")}


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pki")
    ca, stranger = Certificate(folder, "ca"), Certificate(folder, "stranger")
    made = {name: ca.issue(name) for name in ("hub", "device")}
    made["expired"], made["sha1"] = ca.issue("expired", days=-1), ca.issue("sha1", digest="sha1")
    made["server"] = ca.issue("server", extendedKeyUsage="serverAuth")
    made["elsewhere"] = ca.issue("elsewhere", subjectAltName="DNS:elsewhere.example")
    made["forged"] = made["device"].issue("forged")
    made["forged"].pem.write_text(made["forged"].pem.read_text() + made["device"].pem.read_text())
    return SimpleNamespace(ca=ca, stranger=stranger, pinned=Certificate(folder, "pinned"), **made)


@pytest.fixture(scope="module")
def hub_settings(pki):
    known = {
        "SECURE": {"secure": True},
        "PINNED": {"secure": True, "thumbprints": [pki.pinned.thumbprint()]},
        "WINDOWS": {"secure": True, "thumbprints": [pki.pinned.thumbprint("sha1")]},
        "NAMED": {"secure": True, "certificate_name": "elsewhere.example"},
        "HERE": {"addresses": ["127.0.0.0/24"]},
        "THERE": {"addresses": ["192.0.2.0/24"]},
        **{service.upper(): {"services": [service]} for service in ("store", "query", "retrieve")},
    }
    for name, port in DEVICES.items():
        profile = load_profile(name)
        for service in ("storage", "commitment"):
            title = profile.ae_title_for(service) + profile.tls.title_suffix
            known[title] = {"secure": True, "host": "127.0.0.1", "port": port}
    return {
        "tls": pki.hub.settings(),
        "dicom": {"tls_port": TLS_PORT},
        "hl7": {"port": HL7_PORT, "tls": True},
        "peers": known,
        "printers": {
            "DIMSEHUB": {"dpi": 50},
            "OFFICE": {"dpi": 50, "ipp": f"ipps://127.0.0.1:{IPP_PORT}/printers/paper"},
        },
    }


def echo(title, *options, port=TLS_PORT):
    call = ["-aet", title, "-aec", "DIMSEHUB", "127.0.0.1", port]
    return dcmtk.run("echoscu", *options, *call, check=False).returncode == 0


def variables(certificate, trust=None):
    return {f"DIMSEHUB_TLS__{k.upper()}": v for k, v in certificate.settings(trust).items()}


def handshake(context, port=TLS_PORT):
    with (
        socket.create_connection(("127.0.0.1", port)) as plain,
        context.wrap_socket(plain, server_hostname="127.0.0.1") as secure,
    ):
        return secure.version(), secure.getpeercert()["subject"][0][0][1]


def test_dcmtk_stores_over_tls_and_the_hub_forwards_over_tls(embedded, pki, tmp_path):
    image = instance(Rows=2048, Columns=2048, PixelData=bytes(range(256)) * 32768)
    image.save_as(tmp_path / "large.dcm", enforce_file_format=True)

    with dcmtk.StoreScp(tmp_path / "pacs", *pki.device.dcmtk(pki.ca)) as archive:
        place = {"host": archive.host, "port": archive.port, "secure": True}
        embedded.reconfigure({"peers": {archive.title: place}})
        call = ["-aet", "SECURE", "-aec", "DIMSEHUB", "127.0.0.1", TLS_PORT]
        dcmtk.run("storescu", *pki.device.dcmtk(pki.ca), *call, tmp_path / "large.dcm")
        job = {"peer": archive.title, "study": image.StudyInstanceUID}
        (job,) = embedded.storage.call("storage/send", job)
        explain = "storage/explain-job", {"id": job["id"]}
        wait_until(lambda: embedded.storage.call(*explain)[0]["state"] == "done")
        assert f"tls://{archive.title}@" in embedded.cli("echo", archive.title).stdout

        assert [pydicom.dcmread(path) for path in archive.folder.iterdir()] == [image]


@pytest.mark.parametrize(
    ("title", "certificate", "reason"),
    [
        ("ANYBODY", "device", None),
        ("PINNED", "pinned", None),
        ("WINDOWS", "pinned", None),
        ("NAMED", "elsewhere", None),
        ("SECURE", None, "presented no certificate"),
        ("SECURE", "expired", "expired on"),
        ("SECURE", "stranger", "is not trusted"),
        ("SECURE", "pinned", "is not trusted"),
        ("SECURE", "server", "lacks the key usage clientAuth"),
        ("PINNED", "device", "is not among its `thumbprints`"),
        ("NAMED", "device", "not elsewhere.example"),
    ],
)
def test_a_caller_is_authenticated_by_its_certificate(embedded, pki, title, certificate, reason):
    options = getattr(pki, certificate).dcmtk(pki.ca) if certificate else ["+tla", "-ic"]
    before = len(embedded.log)

    assert echo(title, *options) == (not reason)

    wait_until(lambda: (reason or "association released") in embedded.log[before:])
    if reason:
        latest = embedded.console.call("console/audit", {"kinds": ["node-refused"], "limit": 1})
        assert reason in latest[0]["detail"] and 'csd-code="110126"' in latest[0]["message"]


@pytest.mark.parametrize(
    ("name", "reason"), [("forged", "faulty chain"), ("sha1", "weak sha1 signature")]
)
def test_a_weak_or_forged_chain_is_refused(embedded, pki, name, reason):
    context, own = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), getattr(pki, name)
    context.set_ciphers("DEFAULT:@SECLEVEL=0")
    context.load_verify_locations(pki.ca.pem)
    context.load_cert_chain(own.pem, own.key)

    handshake(context)

    wait_until(lambda: reason in embedded.log)


def test_a_secure_peer_is_refused_without_tls_and_each_port_names_the_wrong_protocol(embedded, pki):
    assert not echo("SECURE", port=embedded.port) and echo("OTHER", port=embedded.port)
    assert not echo("OTHER") and not echo("OTHER", *pki.device.dcmtk(pki.ca), port=embedded.port)

    for words in ("marked secure", "does not use TLS", "TLS on a plain connection"):
        wait_until(lambda: words in embedded.log)  # noqa: B023


@pytest.mark.parametrize(
    ("version", "ciphers", "taken"),
    [
        ("TLSv1_3", "DEFAULT", True),
        ("TLSv1_2", "ECDHE-RSA-AES128-GCM-SHA256", True),
        ("TLSv1_2", "AES128-SHA:AES256-GCM-SHA384:ECDHE-RSA-AES128-SHA256", False),
        ("TLSv1_1", "ALL:@SECLEVEL=0", False),
    ],
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_only_what_bcp_195_recommends_is_accepted(embedded, pki, version, ciphers, taken):
    context, agreed = pki.device.context(pki.ca), []
    context.minimum_version = context.maximum_version = ssl.TLSVersion[version]
    context.set_ciphers(ciphers)

    for port in (TLS_PORT, HL7_PORT):
        with suppress(ssl.SSLError, ConnectionError):
            agreed.append(handshake(context, port)[0])

    assert agreed == [version.replace("_", ".")] * 2 * taken


@pytest.mark.parametrize(
    ("server", "client", "reason"),
    [
        ("device", "device", None),
        ("expired", "device", "expired on"),
        ("stranger", "device", "is not trusted"),
        ("elsewhere", "device", "is for elsewhere.example, not 127.0.0.1"),
        ("device", "stranger", "our certificate"),
        (None, "device", "its TLS port"),
    ],
)
def test_a_command_verifies_the_server_and_explains_a_failure(
    pki, tmp_path, server, client, reason
):
    options = getattr(pki, server).dcmtk(pki.ca) if server else []

    with dcmtk.StoreScp(tmp_path / "pacs", *options) as archive:
        own = variables(getattr(pki, client), pki.ca)
        own["DIMSEHUB_DICOM__TIMEOUTS__NEGOTIATION"] = "3" if not server else "30"
        result = dimsehub("echo", f"tls://{archive.title}@127.0.0.1:{archive.port}", **own)

    assert (result.returncode, (reason or "") in result.stderr) == (bool(reason), True), result


def test_a_peer_is_restricted_to_its_addresses_and_services(embedded, tmp_path):
    (image := instance()).save_as(tmp_path / "one.dcm", enforce_file_format=True)
    peers.store_ok(embedded, image)
    keys = dcmtk.keys("STUDY", StudyInstanceUID=image.StudyInstanceUID)

    def can(title):
        to = ["-aet", title, *dcmtk.to(embedded), "-v"]
        (got := tmp_path / title).mkdir()
        stored = dcmtk.run("storescu", *to, tmp_path / "one.dcm", check=False).stdout
        found = dcmtk.run("findscu", "-S", *to, *keys, check=False).stdout
        dcmtk.run("getscu", "-S", "-od", got, *to, *keys, check=False)
        return "Response (Success)" in stored, "(Pending)" in found, any(got.iterdir())

    assert {title: can(title) for title in ("STORE", "QUERY", "RETRIEVE", "HERE", "THERE")} == {
        "STORE": (True, False, False),
        "QUERY": (False, True, False),
        "RETRIEVE": (False, False, True),
        "HERE": (True, True, True),
        "THERE": (False, False, False),
    }
    assert echo("QUERY", port=embedded.port)


def test_the_hl7_port_requires_a_client_certificate(embedded, pki):
    def answer(context):
        with (
            suppress(OSError),
            socket.create_connection(("127.0.0.1", HL7_PORT)) as plain,
            context.wrap_socket(plain, server_hostname="127.0.0.1") as secure,
        ):
            secure.sendall(b"\x0bMSH|^~\\&|RIS||||||ZZZ^Z01|77|P|2.5\r\x1c\r")
            return secure.recv(4096)

    assert b"MSA|AR|77" in answer(pki.device.context(pki.ca))
    assert not answer(pki.stranger.context(pki.ca))
    assert not answer(ssl.create_default_context(cafile=pki.ca.pem))


def test_an_ipps_printer_is_checked_against_the_trusted_certificates(embedded, pki):
    with print_peers.Cups(IPP_PORT, pki.stranger.issue("impostor")) as cups:
        with print_peers.device(embedded, called="OFFICE") as own:
            own.print_one()
        wait_until(lambda: "add it to `tls.trust`" in str(own.prints()))
        assert cups.documents() == []

    with print_peers.Cups(IPP_PORT, pki.server) as cups:
        assert own.pdf().read_bytes() == cups.documents()[0].read_bytes()


def test_the_devices_that_have_tls_pass_with_it(embedded, pki, tmp_path):
    secure = SimpleNamespace(title="DIMSEHUB", host="127.0.0.1", port=TLS_PORT)
    today, runs = {workflow.DATE: time.strftime("%Y%m%d"), workflow.STATION: "ROOM"}, []
    for device, port in DEVICES.items():
        order = workflow.order(Modality=load_profile(device).worklist.performs[0], **today)
        workflow.place_orders(embedded, order)
        own = {"AccessionNumber": order["AccessionNumber"]}  # Or LUMINOS may pick ARTIS's order.
        run = EmulatedExam(tmp_path, device, secure, port=port, patient=own, scenario=Scenario.TLS)
        runs.append(run)
        run.profile, run.plan = with_tls(
            run.profile, run.plan, TlsSettings(**pki.device.settings())
        )

    run_together(runs)

    assert [run.findings for run in runs] == [{("tls-suites", "warning")}, set(), set()]
    assert [run.report.verdict for run in runs] == [
        "The device would work. The real device might not connect over TLS.",
        *["The device would work."] * 2,
    ]
    assert runs[1].steps("storage")[0].associations[0].calling_ae == "FLC_STORE_SCU_S"
    to = ["--to", f"tls://DIMSEHUB@127.0.0.1:{TLS_PORT}", "--only", "echo", "--small", "--json"]
    assert "has no TLS" in dimsehub("emulate", "duet", *to).stderr
    refused = dimsehub("emulate", "artis", *to, **variables(pki.device, pki.stranger))
    assert refused.returncode == 1 and '"check": "tls"' in refused.stdout


def test_a_hub_with_only_tls_loads_new_certificates_without_a_restart(pki, tmp_path):
    made = dimsehub("certs", "--out", tmp_path, "--days", 10, "--host", "hub.example", "hub", "ct")
    assert made.returncode == 0 and (tmp_path / "hub.key").stat().st_mode & 0o077 == 0
    authority = SimpleNamespace(pem=tmp_path / "authority.pem")
    strictly = ["-x509_strict", "-verify_hostname", "hub.example", "-purpose", "sslserver"]
    openssl("verify", *strictly, "-CAfile", authority.pem, tmp_path / "hub.pem")
    assert "--renew" in dimsehub("certs", "--out", tmp_path).stderr
    (tmp_path / "token").write_text(f"{TOKEN}\r\n")
    files = {"certificate": "hub.pem", "key": "hub.key", "trust": "authority.pem"}
    port, http_port = free_port(), free_port()
    settings = {"tls": files, "dicom": {"tls_only": True, "tls_port": port, "port": free_port()}}
    settings["http"] = {"tls": True, "port": http_port, "token_file": "token"}
    (tmp_path / "dimsehub.toml").write_text(toml(settings))
    ct = ["+tls", tmp_path / "ct.key", tmp_path / "ct.pem", "+cf", authority.pem]
    trusting = ssl.create_default_context(cafile=authority.pem)
    trusting.load_verify_locations(pki.ca.pem)
    trusting.load_cert_chain(pki.device.pem, pki.device.key)

    def days_left():
        text = httpx.get(f"https://127.0.0.1:{http_port}/metrics", verify=trusting).text
        line = next(each for each in text.splitlines() if 'kind="own"' in each)
        return round((float(line.split()[-1]) - time.time()) / 86400)

    command = [DIMSEHUB, "up", "--data", tmp_path]
    with Process(command, tmp_path / "log", lambda: is_listening(port), env=environment()) as hub:
        wait_until(lambda: "is running" in hub.log)
        assert echo("CT", *ct, port=port) and not is_listening(settings["dicom"]["port"])
        assert "tls://DIMSEHUB" in dimsehub("echo", "DIMSEHUB", "--data", tmp_path).stdout
        remote = {"DIMSEHUB_URL": f"https://127.0.0.1:{http_port}"}
        remote["DIMSEHUB_TOKEN_FILE"] = str(tmp_path / "token")
        assert "DIMSEHUB_TLS__TRUST" in dimsehub("jobs", **remote).stderr
        assert dimsehub("jobs", **remote, DIMSEHUB_TLS__TRUST=str(authority.pem)).returncode == 0
        assert days_left() == 10

        shutil.copy(pki.device.pem, tmp_path / "hub.pem")  # and the key is still the old one
        assert echo("CT", *ct, port=port) and days_left() == 10
        shutil.copy(pki.device.key, tmp_path / "hub.key")
        shutil.copy(pki.ca.pem, authority.pem)

        assert [handshake(trusting, each)[1] for each in (port, http_port)] == ["device"] * 2
        assert echo("CT", *pki.hub.dcmtk(pki.ca), port=port) and not echo("CT", *ct, port=port)
        wait_until(lambda: days_left() == 30)
