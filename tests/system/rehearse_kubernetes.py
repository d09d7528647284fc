"""These tests apply the overlays to a Kubernetes API server, and run the trial's pods on Podman.

`make rehearse` runs them.
"""

import copy
import json
import shutil
from contextlib import suppress

import httpx
import pytest

from dimsehub_cli.commands.serve import ServiceName
from tests.support.containers import images
from tests.support.containers.deployment import confined
from tests.support.containers.kubernetes import ControlPlane, PlayedPods
from tests.support.containers.namespaces import wait_patiently
from tests.support.deployments import K8S, make_secrets, port_number
from tests.support.rehearsed_exam import call_console, run_exam
from tests.support.servers import http

pytestmark = pytest.mark.cluster
podman = images.podman

HUB = [f"dimsehub-{name}" for name in ServiceName]
SERVERS = {"kafka": 1000, "redis": 999, "postgres": 999}  # with their users
EMULATOR = '\n[peers.ARTIS]\nhost = "dimsehub-console"\nport = 11113\n'


@pytest.fixture
def kubectl(podman, tmp_path):
    with ControlPlane(podman, tmp_path) as control_plane:
        yield control_plane.start()


def apply(kubectl, folder):
    return kubectl("apply", "--validate=strict", "--kustomize", folder)


def wait_for_pods(kubectl, count):
    """Wait until the API server has admitted this many pods, and check that it refused none."""
    wait_patiently(lambda: len(kubectl.get("pods")) == count)
    messages = [each["message"] for each in kubectl.get("events")]
    assert [each for each in messages if "PodSecurity" in each or "is invalid" in each] == []


def test_the_production_overlay_is_admitted_and_can_be_upgraded(kubectl, tmp_path):
    overlay = shutil.copytree(K8S, tmp_path / "k8s") / "overlays/production"

    apply(kubectl, overlay)

    # Kubernetes' own autoscalers raise their services to two replicas. KEDA itself does not run.
    doubled = len(kubectl.get("horizontalpodautoscalers")) + 1
    wait_for_pods(kubectl, len(HUB) + doubled + 1)
    selector = "--selector=release=kube-prometheus-stack"
    assert kubectl("get", "servicemonitors", "--all-namespaces", selector, "--output=name")
    assert len(kubectl.get("scaledobjects")) == 5

    # A second `apply` must neither restart a pod nor undo the work of an autoscaler.
    before = {each["metadata"]["name"]: each["spec"] for each in kubectl.get("deployments")}
    apply(kubectl, overlay)
    assert {each["metadata"]["name"]: each["spec"] for each in kubectl.get("deployments")} == before

    file = overlay / "kustomization.yaml"
    file.write_text(file.read_text().replace('newTag: "', 'newTag: "next-'))
    with pytest.raises(AssertionError, match="field is immutable"):
        apply(kubectl, overlay)
    kubectl("delete", "job", "dimsehub-migrate", "--namespace=dimsehub")
    apply(kubectl, overlay)

    # This shows that the namespace does enforce the level `restricted`.
    pod = copy.deepcopy(kubectl.get("pods")[0])
    pod["metadata"] = {"name": "unconfined", "namespace": "dimsehub"}
    pod["spec"]["containers"][0]["securityContext"]["allowPrivilegeEscalation"] = True
    with pytest.raises(AssertionError, match="violates PodSecurity"):
        kubectl("create", "--filename=-", input=json.dumps(pod))


def wait_for_probes(played, name):
    """Request the pod's HTTP probes, as a kubelet would, until each succeeds."""
    pod = played.pods[name]
    for kind in "startup", "liveness", "readiness":
        probe = pod["spec"]["containers"][0][f"{kind}Probe"]["httpGet"]
        host, port = played.address(name, port_number(pod, probe["port"]))

        def succeeds(url=f"http://{host}:{port}{probe['path']}"):
            with suppress(httpx.TransportError):
                return http.get(url).is_success

        wait_patiently(succeeds)


def test_the_trial_is_admitted_and_its_pods_process_an_exam(kubectl, podman, tmp_path):
    k8s = shutil.copytree(K8S, tmp_path / "k8s")
    settings = k8s / "overlays/trial/dimsehub.toml"
    # The order comes from the pods' network, because `kubectl port-forward` needs a kubelet.
    settings.write_text(settings.read_text().replace("127.0.0.1", "10.0.0.0/8") + EMULATOR)
    make_secrets(tmp_path / "secrets")

    apply(kubectl, k8s / "overlays/trial")
    for name, part in ("", "hub"), ("-postgres", "postgres"), ("-redis", "redis"):
        source = f"--from-file={tmp_path / 'secrets' / part}"
        kubectl("create", "secret", "generic", f"dimsehub{name}", source, "--namespace=dimsehub")
    apply(kubectl, k8s / "load")
    wait_for_pods(kubectl, len(HUB) + len(SERVERS) + 2)
    played = PlayedPods(podman, kubectl, tmp_path)
    kubectl.close()

    try:
        # Kubernetes starts pods in no order, so here the servers come last.
        for name in "dimsehub-migrate", *HUB, *SERVERS:
            played.play(name)
        assert podman("wait", played.container("dimsehub-migrate")) == "0"
        for name in HUB:
            wait_for_probes(played, name)
            assert played.confinement(name) == confined(10001), name
        for name, user in SERVERS.items():
            assert played.confinement(name) == confined(user) | {"has_writable_root": True}
        hl7 = played.address("dimsehub-worklist", 2575)
        run_exam(played, "dimsehub-console", "dimsehub-dicom:11112", hl7)
        assert_new_pods_keep_the_data(played)
    finally:
        podman.save_logs(tmp_path)


def assert_new_pods_keep_the_data(played):
    def studies():
        with suppress(httpx.HTTPError):
            keys = {"AccessionNumber": "A7", "NumberOfStudyRelatedInstances": ""}
            pages = call_console(
                played, "dimsehub-console", "storage/find", level="STUDY", keys=keys
            )
            return [match for page in pages for match in page.get("matches", [])]

    before = wait_patiently(studies)

    for name in *SERVERS, "dimsehub-storage":
        played.play(name)

    assert wait_patiently(studies) == before
    verified = played.execute("dimsehub-console", "dimsehub", "verify")
    assert verified.returncode == 0, verified
