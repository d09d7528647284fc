"""This module reads the deployment files with the parsers of Compose and kustomize."""

import json
import os
import re
import shlex
import subprocess
import sys
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import yaml

from tests.support.programs import MANIFESTS, need

ROOT = Path(__file__).parents[2]
K8S = ROOT / "deploy/k8s"


@dataclass
class Container:
    """This class describes a container that a Compose file or a Kubernetes manifest defines."""

    name: str
    image: str  # with no registry and no tag
    command: list
    variables: dict
    mounts: dict  # (host folder, is read-only), by the path inside the container
    after: dict = field(default_factory=dict)  # other containers, with Compose's conditions
    health_check: list | None = None


def read_manifests(*arguments, given="", **variables):
    """Run the Go program in `manifests`, and return its output. `given` is its input."""
    need(MANIFESTS.exists(), "The reader of deployment files")
    command, env = [MANIFESTS, *arguments], {"PATH": os.environ["PATH"]} | variables
    result = subprocess.run(command, input=given, capture_output=True, text=True, env=env)
    if result.returncode:
        raise ValueError(result.stderr)
    return result.stdout


def compose(file=ROOT / "compose.yaml", **variables):
    """Return a Compose file as Compose resolves it with these environment variables."""
    return json.loads(read_manifests("compose", file, **variables))


@cache
def kustomize_build(folder):
    """Return the Kubernetes objects that kustomize builds from a folder in deploy/k8s."""
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    return list(yaml.load_all(read_manifests("kustomize", K8S / folder), loader))


def of_kind(objects, *kinds):
    """Return the objects of these kinds, by name."""
    return {each["metadata"]["name"]: each for each in objects if each["kind"] in kinds}


def pods(objects):
    """Return the pod template of each workload, by the workload's name."""
    owners = of_kind(objects, "Deployment", "StatefulSet", "Job")
    return {name: owner["spec"]["template"] for name, owner in owners.items()}


def selects(selector, labels):
    """Return whether a Kubernetes label selector matches the labels."""

    def matches(key, operator, values=()):
        is_among = labels.get(key) in values
        return {"In": is_among, "NotIn": not is_among, "Exists": key in labels}[operator]

    return selector.get("matchLabels", {}).items() <= labels.items() and all(
        matches(**each) for each in selector.get("matchExpressions", [])
    )


def selected(objects, selector):
    """Return the names of the workloads whose pods the selector matches."""
    return [n for n, pod in pods(objects).items() if selects(selector, pod["metadata"]["labels"])]


def port_number(pod, port):
    """Return the number of a pod's port, which is given by name or by number."""
    (container,) = pod["spec"]["containers"]
    numbers = (p["containerPort"] for p in container["ports"] if port in p.values())
    return next(numbers)


def endpoints(objects):
    """Return the workload and the port behind each Service's `name:port`."""
    found = {}
    for name, service in of_kind(objects, "Service").items():
        (owner,) = selected(objects, {"matchLabels": service["spec"]["selector"]})
        for port in service["spec"]["ports"]:
            target = port_number(pods(objects)[owner], port.get("targetPort", port["port"]))
            found[f"{name}:{port['port']}"] = owner, target
    return found


@cache
def last_stage():
    """Return the instructions of the Dockerfile's last stage, which is the image that runs."""
    text = (ROOT / "Dockerfile").read_text().replace("\\\n", " ").rpartition("\nFROM ")[2]
    return dict(re.findall(r"^([A-Z]+) +(.*)", text, re.MULTILINE))


def _of_image(name, image, entrypoint, arguments, variables, mounts):
    """Return a container. For the hub's image, add the defaults from the Dockerfile."""
    image_name = image.rpartition("/")[2].partition(":")[0]
    container = Container(name, image_name, arguments or [], variables, mounts)
    if container.image == "dimsehub":
        stage = last_stage()
        container.command = (entrypoint or json.loads(stage["ENTRYPOINT"])) + container.command
        image_variables = dict(pair.split("=") for pair in shlex.split(stage["ENV"]))
        container.variables = {k: v for k, v in image_variables.items() if k != "PATH"} | variables
        container.health_check = json.loads(stage["HEALTHCHECK"].partition(" CMD ")[2])
    return container


def compose_containers(project, volumes):
    """Yield the containers of a Compose project. Named volumes become folders in `volumes`."""
    for name, service in project["services"].items():
        mounts = {
            each["target"]: (volumes / each.get("source", name), each.get("read_only", False))
            for each in service.get("volumes", [])
        }
        parts = service["entrypoint"], service["command"], service.get("environment", {})
        container = _of_image(name, service["image"], *parts, mounts)
        container.after = {k: v["condition"] for k, v in service.get("depends_on", {}).items()}
        if check := service.get("healthcheck"):
            container.health_check = check.get("test", [])[1:]
        yield container


def kubernetes_containers(objects, secrets, volumes):
    """Yield the container of each workload. `secrets` has the data of each Secret, by name."""
    maps = {name: each["data"] for name, each in of_kind(objects, "ConfigMap").items()}

    def content(source):
        if named := source.get("configMapRef") or source.get("configMap"):
            return maps[named["name"]]
        if named := source.get("secretRef") or source.get("secret"):
            return secrets[named.get("name") or named["secretName"]]
        return {}

    def value(pod, source):
        if key := source.get("secretKeyRef"):
            return secrets[key["name"]][key["key"]]
        return pod["metadata"]["labels"][source["fieldRef"]["fieldPath"].split("'")[1]]

    def folder(name, volume):
        claim = volume.get("persistentVolumeClaim", {}).get("claimName")
        assert not claim or claim in of_kind(objects, "PersistentVolumeClaim")
        (path := volumes / (claim or f"{name}-{volume['name']}")).mkdir(parents=True, exist_ok=True)
        for file, text in content(volume).items():
            (path / file).write_text(text)
        return path

    for name, owner in of_kind(objects, "Deployment", "StatefulSet", "Job").items():
        pod = owner["spec"]["template"]
        (spec,) = pod["spec"]["containers"]
        variables = {k: v for each in spec.get("envFrom", []) for k, v in content(each).items()}
        for each in spec.get("env", []):
            variables[each["name"]] = each.get("value") or value(pod, each["valueFrom"])
        claims = [each["metadata"] for each in owner["spec"].get("volumeClaimTemplates", [])]
        folders = {v["name"]: folder(name, v) for v in [*pod["spec"].get("volumes", []), *claims]}
        mounts = {
            each["mountPath"]: (folders[each["name"]], each.get("readOnly", False))
            for each in spec["volumeMounts"]
        }
        expanded = {f"$({key})": text for key, text in variables.items()}
        arguments = [expanded.get(each, each) for each in spec.get("args", [])]
        container = _of_image(name, spec["image"], None, arguments, variables, mounts)
        container.health_check = None  # Kubernetes ignores the image's
        yield container


def make_secrets(folder, **chosen):
    """Create the trial's Secrets as the docs describe, and return their data by name."""
    script = [sys.executable, "-I", ROOT / "deploy/compose/make_secrets.py", folder]
    subprocess.run(script, env=chosen, check=True)
    names = {"dimsehub": "hub", "dimsehub-postgres": "postgres", "dimsehub-redis": "redis"}
    return {
        name: {file.name: file.read_text() for file in (folder / part).iterdir()}
        for name, part in names.items()
    }


def documented_secret():
    """Return the keys that the docs list for the production overlay's Secret."""
    return re.findall(
        r"^(DIMSEHUB_\w+__\w+)=\S+$", (ROOT / "docs/guides/cluster.md").read_text(), re.M
    )
