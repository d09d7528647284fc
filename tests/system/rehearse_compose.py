"""These tests run compose.yaml with Docker Compose on Podman. `make rehearse` runs them.

They share one cluster, and each leaves it running.
"""

import socket
from contextlib import suppress
from types import SimpleNamespace

import httpx
import pydicom
import pytest

from dimsehub_cli.commands.serve import ServiceName
from tests.support import dcmtk, peers, workflow
from tests.support.containers import images
from tests.support.containers.compose import Compose
from tests.support.containers.deployment import confined
from tests.support.containers.namespaces import Machine, wait_patiently
from tests.support.instances import instance
from tests.support.processes import is_listening
from tests.support.rehearsed_exam import call_console, run_exam
from tests.support.servers import http

pytestmark = pytest.mark.cluster
podman = images.podman

SERVER, DEVICE = "10.99.0.1", "10.99.0.2"
HUB = SimpleNamespace(title="DIMSEHUB", host=SERVER, port=104)


@pytest.fixture(scope="module")
def device(podman):
    """Yield a second machine, which reaches the cluster only through its published ports."""
    with Machine() as device:
        podman.connect(SERVER, device, DEVICE)
        yield device


@pytest.fixture(scope="module")
def compose(podman, device, tmp_path_factory):
    variables = {"DICOM_ADDRESS": "0.0.0.0:104", "HL7_ADDRESS": "0.0.0.0:2575"}
    variables["HL7_SENDERS"] = f"10.98.0.0/24 {DEVICE}"
    with Compose(podman, tmp_path_factory.mktemp("compose"), variables).engine() as compose:
        podman(
            "untag", "dimsehub:latest", "docker.io/library/dimsehub:latest"
        )  # Compose builds it.
        compose("up", "--detach", "--wait")
        yield compose


def store(device, count=1, calling="STORESCU"):
    """Store new images from the device, and repeat as a device would. Return them."""
    sent = [instance() for _ in range(count)]

    def is_stored(image):
        with suppress(OSError, KeyError, AssertionError), device.network():
            return peers.store(HUB, image, calling=calling) == [0]

    for image in sent:
        wait_patiently(lambda: is_stored(image))  # noqa: B023
    return sent


def assert_retrievable(device, sent, folder):
    """Fetch each image with DCMTK, and compare its patient and its pixels."""
    for image in sent:
        keys = ["-k", "QueryRetrieveLevel=STUDY", "-k", f"0020,000D={image.StudyInstanceUID}"]
        get = ["getscu", "-S", "-aet", "STORESCU", "-od", folder, *keys, *dcmtk.to(HUB)]

        def fetched(get=get, image=image):
            dcmtk.run(*get, check=False)
            return next(folder.glob(f"*{image.SOPInstanceUID}"), None)

        with device.network():
            back = pydicom.dcmread(wait_patiently(fetched))
        assert (back.PatientID, back.PixelData) == (image.PatientID, image.PixelData)


def hl7_answer(number):
    with suppress(ConnectionError), socket.create_connection((SERVER, 2575), 60) as connection:
        connection.sendall(b"\x0b" + workflow.orm(number).encode() + b"\x1c\r")
        return workflow.read_mllp_block(connection)
    return b""


def test_an_exam_goes_through_as_soon_as_up_has_returned(compose):
    run_exam(compose, "console", "balancer:11112", ("127.0.0.1", 2575))

    link = compose("exec", "--no-tty", "console", "dimsehub", "console")
    assert "http://localhost:8080/" in link and http.get("http://127.0.0.1:8080/").is_success


def test_the_containers_have_no_privileges_and_only_their_own_secrets(compose):
    users = dict.fromkeys(ServiceName, 10001) | {"balancer": 99, "prometheus": 65534}
    secrets = {"gateway": ["hub"], "redis": ["redis"], "postgres": ["postgres"], "balancer": []}

    for name, user in users.items():
        assert compose.confinement(name) == confined(user), name
    for name, expected in secrets.items():
        assert compose.execute(name, "ls", "/secrets").stdout.split() == expected
    assert "Read-only" in compose.execute("gateway", "touch", "/secrets/hub/new").stderr
    assert compose("exec", "--no-tty", "postgres", "stat", "--format=%u", "/proc/1") == "999"


def test_another_machine_reaches_only_the_opened_ports_and_keeps_its_address(compose, device):
    with (compose.project / "deploy/compose/dimsehub.toml").open("a") as file:
        file.write(f'[peers.CT1]\naddresses = ["{DEVICE}"]\n')

    (image,) = store(device, calling="CT1")
    with device.network():
        reachable = {p for p in (104, 2575, 2762, 8080, 9090, 9092) if is_listening(p, SERVER)}
        assert b"MSA|AA" in hl7_answer("11")

    assert reachable == {104, 2575}
    # This machine has another address than the device, and is not among the senders.
    assert dcmtk.run("echoscu", "-aet", "CT1", *dcmtk.to(HUB), check=False).returncode != 0
    assert hl7_answer("12") == b""
    filters = {"patient_id": image.PatientID}
    entries = wait_patiently(lambda: call_console(compose, "console", "console/audit", **filters))
    assert {(each["by"], each["host"]) for each in entries} == {("CT1", DEVICE)}


def test_scaling_adds_replicas_that_get_work_and_restarts_nothing(compose, device):
    before = compose.running()

    compose("up", "--detach", "--wait", "--scale", "gateway=3", "--scale", "storage=2")

    after = compose.running()
    assert before.items() <= after.items()
    assert after.keys() - before.keys() == {
        "dimsehub-gateway-2",
        "dimsehub-gateway-3",
        "dimsehub-storage-2",
    }

    def count(query):
        with suppress(httpx.TransportError):
            answer = http.get("http://127.0.0.1:9090/api/v1/query", params={"query": query})
            return len(answer.json()["data"]["result"])

    wait_patiently(lambda: count("up == 1") == len(ServiceName) + 3)
    working = 'sum by (instance) (dimsehub_associations_total{result="accepted"}) > 0'
    wait_patiently(lambda: store(device, 3) and count(working) == 3)


@pytest.mark.parametrize("name", ["gateway", "storage", "balancer", "kafka", "postgres", "redis"])
def test_a_killed_container_comes_back_and_nothing_is_lost(compose, device, tmp_path, name):
    container, podman = compose.container(name), compose.podman
    sent = store(device, 2)

    podman.run("sh", "-c", f"kill -KILL {podman.inspect(container)['State']['Pid']}")

    sent += store(device, 2)
    wait_patiently(lambda: podman.inspect(container)["RestartCount"] == 1)
    assert_retrievable(device, sent, tmp_path)


def test_down_and_up_keep_the_images_the_orders_and_the_secrets(compose, device, tmp_path):
    def secrets():
        return {
            each.name: each.read_text()
            for each in compose.path("console", "/secrets/hub").iterdir()
        }

    with device.network():
        assert b"MSA|AA" in hl7_answer("13")
    before, sent = secrets(), store(device, 3)

    compose("stop")
    statuses = compose.podman("ps", "--all", "--format={{.Names}} {{.ExitCode}}").splitlines()
    compose.podman.save_logs(tmp_path)
    compose("down")
    assert compose.podman("ps", "--all", "--quiet") == ""
    compose("up", "--detach", "--wait")

    # Java ends with 128 + 15 after it has handled SIGTERM.
    assert [each for each in statuses if not each.endswith(" 0")] == ["dimsehub-kafka-1 143"]
    assert secrets() == before
    assert_retrievable(device, sent, tmp_path)
    assert "A13" in compose("exec", "--no-tty", "console", "dimsehub", "orders", "list")
    compose("exec", "--no-tty", "console", "dimsehub", "verify")
