"""These tests run the containers of compose.yaml as processes."""

import re
import socket
import time
from contextlib import ExitStack, suppress
from types import SimpleNamespace

import httpx
import pytest
from dicomweb_client import DICOMwebClient

from dimsehub_cli.commands.serve import ServiceName
from tests.support import peers, workflow
from tests.support.deployments import compose, compose_containers, kustomize_build, of_kind
from tests.support.dicomweb import study_path
from tests.support.hubs import TOKEN
from tests.support.instances import instance
from tests.support.peers import RawAssociation
from tests.support.processes import is_listening, wait_until
from tests.support.rehearsal import Rehearsal
from tests.support.rehearsed_exam import call_console, run_exam
from tests.support.servers import http

pytestmark = pytest.mark.cluster

ORDER = ["secrets", "postgres", "redis", "balancer", "migrate", *ServiceName, "gateway"]


@pytest.fixture(scope="module")
def stage(tmp_path_factory, kafka):
    """Run the containers on the tests' Kafka. `make rehearse` covers Kafka's variables."""
    folder = tmp_path_factory.mktemp("compose")
    project = compose(
        HUB_NETWORK="127.0.0.0/24",
        HL7_SENDERS="127.0.1.0/24 127.0.2.9",
        HTTP_PROXIES="127.0.3.1 127.0.3.2",
        DIMSEHUB_TOKEN=TOKEN,
    )
    assert project["services"].keys() - {*ORDER} == {"kafka", "prometheus", "grafana"}
    containers = compose_containers(project, folder / "volumes")
    with Rehearsal(folder, containers, outside={"kafka:9092": kafka.address}) as stage:
        for name in ORDER:
            stage.launch(name)
        for name in [*ServiceName, "balancer"]:
            stage.wait_for_health(name)
        # Each gateway has 3 ports, and the worklist and the DICOMweb service have 2 each.
        wait_until(lambda: found_by_balancer(stage) == 15)
        yield stage


def found_by_balancer(stage):
    states = re.findall(r"^Server (\S+) .*?is (UP|DOWN)", stage.replicas["balancer"][0].log, re.M)
    return [*dict(states).values()].count("UP")


def test_an_exam_goes_through(stage):
    run_exam(stage, "console", "balancer:11112", stage.address("balancer", 2575))


def test_dicomweb_and_the_console_share_one_address(stage):
    url = "http://{}:{}".format(*stage.address("balancer", 8080))
    headers = {"Authorization": f"Bearer {TOKEN}"}
    client, image = DICOMwebClient(f"{url}/dicom-web", headers=headers), instance()
    image.preamble = bytes(128)  # Without it, dicomweb-client sends no Part 10 file.

    client.store_instances([image])
    (metadata,) = client.retrieve_study_metadata(image.StudyInstanceUID)

    assert client.retrieve_bulkdata(metadata["7FE00010"]["BulkDataURI"]) == [image.PixelData]
    assert http.post(f"{url}/api/v1/console/overview", headers=headers).status_code == 200
    at_console = "http://{}:{}/dicom-web/studies".format(*stage.address("console", 8080))
    assert http.get(at_console, headers=headers).status_code == 404

    headers |= {"X-Forwarded-For": "192.0.2.77", "X-Forwarded-Host": "pacs.example.org"}
    for sender, root in (("127.0.3.2", "http://pacs.example.org"), ("127.0.3.3", url)):
        with httpx.Client(transport=httpx.HTTPTransport(local_address=sender)) as caller:
            search = f"{url}/dicom-web/studies?PatientID={image.PatientID}"
            (found,) = caller.get(search, headers=headers).json()
        assert found["00081190"]["Value"] == [f"{root}/dicom-web{study_path(image)}"]

    def audited_hosts():
        entries = call_console(stage, "console", "console/audit", patient_id=image.PatientID)
        return set(re.findall(r"127\.0\.3\.\d|192\.0\.2\.77", str(entries)))

    wait_until(lambda: audited_hosts() == {"192.0.2.77", "127.0.3.3"})


def test_each_autoscaler_queries_a_series_that_its_service_exports(stage):
    for name, scaler in of_kind(kustomize_build("overlays/production"), "ScaledObject").items():
        query = scaler["spec"]["triggers"][0]["metadata"]["query"]
        metric, groups = re.search(r'(\w+){.*group=~"(.+)"}', query).groups()
        url = "http://{}:{}/metrics".format(*stage.address(name.removeprefix("dimsehub-"), 8080))
        series = re.compile(rf'^{metric}{{group="{groups}",topic=', re.M)

        wait_until(lambda: series.search(http.get(url).text))  # noqa: B023


@pytest.mark.parametrize(("sender", "is_taken"), [("127.0.2.9", True), ("127.0.2.10", False)])
def test_the_balancer_accepts_hl7_only_from_the_listed_senders(stage, sender, is_taken):
    door, answer = stage.address("balancer", 2575), b""

    with suppress(ConnectionError), socket.create_connection(door, 60, (sender, 0)) as connection:
        connection.sendall(b"\x0b" + workflow.orm("8").encode() + b"\x1c\r")
        answer = workflow.read_mllp_block(connection)

    assert (b"MSA|AA" in answer) is is_taken


def test_long_associations_survive_the_stop_of_their_gateway_while_the_other_takes_over(stage):
    host, port = stage.address("balancer", 11112)
    hub, stopped = SimpleNamespace(host=host, port=port), stage.replicas["gateway"][0]

    with ExitStack() as stack:
        long = [stack.enter_context(RawAssociation(hub, calling="STORESCU")) for _ in range(4)]
        stopped.popen.terminate()
        wait_until(lambda: not is_listening(port, stage.address("gateway", 11112)[0]))
        for _ in range(2):
            peers.store_ok(hub, instance(PatientID="LONG"), calling="STORESCU")
        time.sleep(1.5)  # This is longer than the default `shutdown.idle`.
        for wire in long:
            assert wire.store(instance(PatientID="LONG")).Status == 0
            assert isinstance(wire.release(), peers.pdu.A_RELEASE_RP)

    assert stopped.popen.wait(60) == 0
    assert 0 < stopped.log.partition('"stopping"')[2].count("association released") < len(long)
    found = call_console(
        stage, "console", "storage/find", level="STUDY", keys={"PatientID": "LONG"}
    )
    assert sum(len(page["matches"]) for page in found) == 6
