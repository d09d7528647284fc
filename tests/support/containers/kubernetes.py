"""This module runs a Kubernetes control plane without nodes, and plays its pods with Podman."""

import json
import secrets
import subprocess
import time
from contextlib import ExitStack

import yaml

from tests.support.certificates import Certificate
from tests.support.conda import conda_program
from tests.support.containers.deployment import Deployment
from tests.support.deployments import selects
from tests.support.processes import Process
from tests.support.programs import CUSTOM_RESOURCES, need

_VERSION = "1.34.3"


def _program(name, package):
    return need(conda_program(name, package), f"{name} (which micromamba fetches)")


class ControlPlane(ExitStack):
    """This is etcd, the API server and the controllers. Call it with the arguments of kubectl.

    No kubelet runs, because it would change the host's settings. The pods stay pending.
    """

    def __init__(self, machine, folder):
        super().__init__()
        self._machine, self._folder = machine, folder
        self._etcd = _program("etcd", "etcd=3.4.16")
        self._servers = _program("kube-apiserver", f"kubernetes-server={_VERSION}").parent
        kubectl = _program("kubectl", f"kubernetes-client={_VERSION}")
        self._config = folder / "kubeconfig"
        self._kubectl = [kubectl, f"--kubeconfig={self._config}", f"--cache-dir={folder}/cache"]

    def __call__(self, *arguments, **options):
        return self._machine.run(*self._kubectl, "--warnings-as-errors", *arguments, **options)

    def start(self):
        """Start the servers, and add the custom resources of KEDA and the Prometheus Operator."""
        folder, own = self._folder, Certificate(self._folder, "ca").issue("apiserver")
        token = secrets.token_hex()
        (folder / "tokens.csv").write_text(f"{token},admin,1,system:masters\n")
        server = {"server": "https://127.0.0.1:6443", "certificate-authority": str(own.issuer.pem)}
        config = {
            "clusters": [{"name": "test", "cluster": server}],
            "users": [{"name": "test", "user": {"token": token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
            "current-context": "test",
        }
        self._config.write_text(json.dumps(config))
        self._run(self._etcd, {"data-dir": folder / "etcd"})
        options = {
            "etcd-servers": "http://localhost:2379",
            "bind-address": "127.0.0.1",
            "advertise-address": "127.0.0.1",
            "endpoint-reconciler-type": "none",
            "service-cluster-ip-range": "10.96.0.0/24",
            "tls-cert-file": own.pem,
            "tls-private-key-file": own.key,
            "token-auth-file": folder / "tokens.csv",
            "authorization-mode": "RBAC",
            "service-account-issuer": "https://127.0.0.1",
            "service-account-key-file": own.key,
            "service-account-signing-key-file": own.key,
        }
        self._run(self._servers / "kube-apiserver", options, self._is_ready)
        options = {"kubeconfig": self._config, "leader-elect": "false", "secure-port": 0}
        options["flex-volume-plugin-dir"] = folder / "plugins"
        self._run(self._servers / "kube-controller-manager", options)
        for path in CUSTOM_RESOURCES:
            need(path.exists(), path.name)
            self._machine.run(*self._kubectl, "create", "--filename", path)
        self("wait", "crd", "--all", "--for=condition=Established", "--timeout=5m")
        return self

    def get(self, kinds):
        """Return the objects of these kinds in the hub's namespace."""
        return json.loads(self("get", kinds, "--namespace=dimsehub", "--output=json"))["items"]

    def _run(self, program, options, is_ready=lambda: True):
        command = [*self._machine.prefix, program, *(f"--{k}={v}" for k, v in options.items())]
        process = Process(command, self._folder / f"{program.name}.log", is_ready)
        process.timeout = 600
        self.enter_context(process)

    def _is_ready(self):
        time.sleep(1)
        command = [*self._machine.prefix, *self._kubectl, "get", "--raw=/readyz"]
        return subprocess.run(command, capture_output=True).returncode == 0


class PlayedPods(Deployment):
    """These are the pods that the controllers have created, run by `podman kube play`.

    Podman has no Services, so each pod gets the names of its Services as DNS aliases.
    """

    def __init__(self, podman, kubectl, folder):
        super().__init__(podman)
        self._folder = folder
        self._services = kubectl.get("services")
        self._data = kubectl.get("configmaps,secrets")
        self.pods = {_workload(pod): pod for pod in kubectl.get("pods")}
        podman("network", "create", "pods")

    def container(self, name):
        (spec,) = self.pods[name]["spec"]["containers"]
        return f"{self.pods[name]['metadata']['name']}-{spec['name']}"

    def play(self, name):
        """Start a workload's pod. If it exists, replace it, and keep only its claimed volumes."""
        pod = self.pods[name]
        labels = pod["metadata"]["labels"]
        aliases = [
            f"alias={each['metadata']['name']}"
            for each in self._services
            if selects({"matchLabels": each["spec"]["selector"]}, labels)
        ]
        file = self._folder / f"{name}.yaml"
        file.write_text(yaml.safe_dump_all([*self._data, _for_podman(pod)]))
        self.podman.remove_pods(pod["metadata"]["name"])
        network = f"--network=pods:{','.join(aliases)}".removesuffix(":")
        self.podman("kube", "play", "--replace", "--build=false", network, file)


def _workload(pod):
    labels = pod["metadata"]["labels"]
    return labels.get("app.kubernetes.io/name") or labels["job-name"]


def _for_podman(pod):
    """Return a copy of the pod, with what a kubelet would do and Podman does not."""
    pod = json.loads(json.dumps(pod))
    (spec,) = pod["spec"]["containers"]
    component = pod["metadata"]["labels"].get("app.kubernetes.io/component", "")
    spec["args"] = [each.replace("$(COMPONENT)", component) for each in spec.get("args", [])]
    return pod
