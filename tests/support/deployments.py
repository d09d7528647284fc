"""The deployment files as Compose and kustomize read them, and the containers that they ask for."""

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
    name: str
    image: str  # with no registry and no tag
    command: list
    variables: dict
    mounts: dict  # for each path in it, the folder that is there and whether it is read-only
    after: dict = field(default_factory=dict)  # other containers, with Compose's conditions
    health_check: list | None = None


def read(*arguments, given="", **variables):
    need(MANIFESTS.exists(), "The reader of deployment files")
    command, env = [MANIFESTS, *arguments], {"PATH": os.environ["PATH"]} | variables
    result = subprocess.run(command, input=given, capture_output=True, text=True, env=env)
    if result.returncode:
        raise ValueError(result.stderr)
    return result.stdout


def compose(file=ROOT / "compose.yaml", **variables):
    return json.loads(read("compose", file, **variables))


@cache
def built(folder):
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    return list(yaml.load_all(read("kustomize", K8S / folder), loader))


def of_kind(objects, *kinds):
    return {each["metadata"]["name"]: each for each in objects if each["kind"] in kinds}


def pods(objects):
    owners = of_kind(objects, "Deployment", "StatefulSet", "Job")
    return {name: owner["spec"]["template"] for name, owner in owners.items()}


def selects(selector, labels):
    def holds(key, operator, values=()):
        is_among = labels.get(key) in values
        return {"In": is_among, "NotIn": not is_among, "Exists": key in labels}[operator]

    return selector.get("matchLabels", {}).items() <= labels.items() and all(
        holds(**each) for each in selector.get("matchExpressions", [])
    )


def selected(objects, selector):
    return [n for n, pod in pods(objects).items() if selects(selector, pod["metadata"]["labels"])]


def port_number(pod, port):
    (container,) = pod["spec"]["containers"]
    numbers = (p["containerPort"] for p in container["ports"] if port in p.values())
    return next(numbers)


def endpoints(objects):
    """For each Service's `name:port`, the workload and port that it leads to."""
    found = {}
    for name, service in of_kind(objects, "Service").items():
        (owner,) = selected(objects, {"matchLabels": service["spec"]["selector"]})
        for port in service["spec"]["ports"]:
            target = port_number(pods(objects)[owner], port.get("targetPort", port["port"]))
            found[f"{name}:{port['port']}"] = owner, target
    return found


@cache
def last_stage():
    """The Dockerfile's instructions for the image that runs."""
    text = (ROOT / "Dockerfile").read_text().replace("\\\n", " ").rpartition("\nFROM ")[2]
    return dict(re.findall(r"^([A-Z]+) +(.*)", text, re.MULTILINE))


def _of_image(name, image, entrypoint, arguments, variables, mounts):
    plain = image.rpartition("/")[2].partition(":")[0]
    container = Container(name, plain, arguments or [], variables, mounts)
    if container.image == "dimsehub":
        stage = last_stage()
        container.command = (entrypoint or json.loads(stage["ENTRYPOINT"])) + container.command
        own = dict(pair.split("=") for pair in shlex.split(stage["ENV"]))
        container.variables = {k: v for k, v in own.items() if k != "PATH"} | variables
        container.health_check = json.loads(stage["HEALTHCHECK"].partition(" CMD ")[2])
    return container


def compose_containers(project, volumes):
    """Each named volume is a folder in `volumes`."""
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
    """`secrets` has the keys and values of each Secret, as the docs have a site make them."""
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


def made_secrets(folder, **chosen):
    """The trial's Secrets, made as the docs say."""
    script = [sys.executable, "-I", ROOT / "deploy/compose/make_secrets.py", folder]
    subprocess.run(script, env=chosen, check=True)
    names = {"dimsehub": "hub", "dimsehub-postgres": "postgres", "dimsehub-redis": "redis"}
    return {
        name: {file.name: file.read_text() for file in (folder / part).iterdir()}
        for name, part in names.items()
    }


def documented_secret():
    """The keys that the docs have a site put in the production overlay's Secret."""
    return re.findall(
        r"^(DIMSEHUB_\w+__\w+)=\S+$", (ROOT / "docs/guides/cluster.md").read_text(), re.M
    )
