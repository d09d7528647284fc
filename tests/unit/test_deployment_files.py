"""These tests check the deployment files with kustomize, Compose and Kubernetes' schemas."""

import copy
import json
import re
import subprocess
from ipaddress import ip_address, ip_network

import jsonschema
import kubernetes_validate
import pytest
import yaml
from sqlalchemy import make_url
from typer.main import get_command

from dimsehub.settings import Settings, SettingsSource
from dimsehub_cli.commands.serve import ServiceName
from dimsehub_cli.main import app
from tests.support.deployments import (
    K8S,
    ROOT,
    compose,
    documented_secret,
    endpoints,
    kubernetes_containers,
    kustomize_build,
    make_secrets,
    of_kind,
    pods,
    read_manifests,
    selected,
    selects,
)
from tests.support.programs import CUSTOM_RESOURCES, need, on_path

OVERLAYS = ["overlays/trial", "overlays/production"]
FOLDERS = ["base", *OVERLAYS]
OLDEST = "1.30"  # the first in which a pod can sleep before it stops
HUB = {f"dimsehub-{name}" for name in ServiceName}


def closed(schema):
    """Return the schema with unknown fields forbidden. The API server would drop them silently."""
    if not isinstance(schema, dict):
        return schema
    is_listed = schema.get("type") == "object" and "properties" in schema
    inner = {key: closed(value) for key, value in schema.items()}
    return inner | ({"additionalProperties": False} if is_listed else {})


def validate(each):
    for path in CUSTOM_RESOURCES:
        if path.name.startswith(f"{each['kind']}-"):
            need(path.exists(), path.name)
            spec = yaml.load(path.read_text(), yaml.CSafeLoader)["spec"]
            versions = {f"{spec['group']}/{v['name']}": v["schema"] for v in spec["versions"]}
            schema = closed(versions[each["apiVersion"]]["openAPIV3Schema"])
            return jsonschema.Draft4Validator(schema).validate(each)
    return kubernetes_validate.validate(each, OLDEST, strict=True)


def test_every_object_fits_its_schema():
    different = {
        json.dumps(each): each for folder in (*OVERLAYS, "load") for each in kustomize_build(folder)
    }

    for each in different.values():
        validate(each)

    assert {"ScaledObject", "ServiceMonitor", "Job"} < {e["kind"] for e in different.values()}


@pytest.mark.parametrize("folder", [*FOLDERS, "load"])
def test_every_pod_meets_the_restricted_level_and_requests_resources(folder):
    read_manifests(
        "restricted", given=json.dumps(templates := [*pods(kustomize_build(folder)).values()])
    )

    for pod in templates:
        for container in pod["spec"]["containers"]:
            assert container["resources"]["requests"].keys() == {"cpu", "memory"}


def test_the_checks_catch_a_planted_fault(tmp_path):
    objects = copy.deepcopy(kustomize_build("overlays/production"))
    del pods(objects)["dimsehub-print"]["spec"]["securityContext"]["seccompProfile"]
    (file := tmp_path / "compose.yaml").write_text("services: {a: {image: a, comand: b}}")

    with pytest.raises(ValueError, match="seccompProfile"):
        read_manifests("restricted", given=json.dumps([*pods(objects).values()]))
    with pytest.raises(ValueError, match="comand"):
        compose(file)
    for kind in "Deployment", "ScaledObject":
        (each := of_kind(objects, kind)["dimsehub-print"])["spec"]["replikas"] = 2
        with pytest.raises(Exception, match="replikas"):
            validate(each)


@pytest.mark.parametrize("folder", FOLDERS)
def test_each_selector_finds_its_own_service_alone(folder):
    objects = kustomize_build(folder)

    for name in HUB:
        spec = of_kind(objects, "Deployment")[name]["spec"]
        (spread,) = spec["template"]["spec"]["topologySpreadConstraints"]
        budget = of_kind(objects, "PodDisruptionBudget")[name]["spec"]
        # A Deployment's selector cannot be changed, so another would break an upgrade.
        assert spec["selector"] == {"matchLabels": {"app.kubernetes.io/name": name}}
        assert spec["selector"] == spread["labelSelector"] == budget["selector"]
        assert selected(objects, spec["selector"]) == [name]


@pytest.mark.parametrize("folder", FOLDERS)
def test_each_pod_has_valid_settings_finds_the_others_and_has_time_to_drain(folder, tmp_path):
    objects = kustomize_build(folder)
    secrets = make_secrets(tmp_path / "secrets")
    if folder == "overlays/production":
        secrets["dimsehub"] |= dict.fromkeys(documented_secret(), "a-secret-of-the-site")
    containers = kubernetes_containers(objects, secrets, tmp_path)
    hub = [each for each in containers if each.name in HUB]

    for container in hub:
        file = container.mounts["/etc/dimsehub"][0] / "dimsehub.toml"
        settings = SettingsSource(file, environ=container.variables).current
        pod = pods(objects)[container.name]["spec"]
        pause = pod["containers"][0]["lifecycle"]["preStop"]["sleep"]["seconds"]

        assert container.command == ["dimsehub", "serve", container.name.partition("-")[2]]
        assert bool(settings.blobs.folder) == ("/blobs" in container.mounts)
        assert pod["terminationGracePeriodSeconds"] >= pause + settings.shutdown.drain + 10
        for name, url in settings.services:
            assert endpoints(objects)[url.removeprefix("http://")] == (f"dimsehub-{name}", 8080)
    assert len(hub) == len(HUB)


@pytest.mark.parametrize("folder", OVERLAYS)
def test_the_external_services_keep_the_callers_address(folder):
    objects = kustomize_build(folder)
    outer = {n: s["spec"] for n, s in of_kind(objects, "Service").items() if "type" in s["spec"]}

    assert {name: spec["externalTrafficPolicy"] for name, spec in outer.items()} == {
        "dimsehub-dicom": "Local",
        "dimsehub-hl7": "Local",
    }
    assert all(s["type"] == "NodePort" or s["loadBalancerSourceRanges"] for s in outer.values())
    assert endpoints(objects)["dimsehub-dicom:11112"] == ("dimsehub-gateway", 11112)
    assert endpoints(objects)["dimsehub-hl7:2575"] == ("dimsehub-worklist", 2575)


def test_the_ingress_sends_dicomweb_to_its_own_service():
    objects = kustomize_build("overlays/production")
    (rule,) = of_kind(objects, "Ingress")["dimsehub"]["spec"]["rules"]

    services = {each["path"]: each["backend"]["service"]["name"] for each in rule["http"]["paths"]}

    assert {path: endpoints(objects)[f"{name}:8080"] for path, name in services.items()} == {
        "/dicom-web": ("dimsehub-dicomweb", 8080),
        "/": ("dimsehub-console", 8080),
    }


def is_open(objects, caller, called, port):
    """Return whether traffic is allowed. Each end is a workload, an address, or `NAMESPACE/`."""
    labels = {name: pod["metadata"]["labels"] for name, pod in pods(objects).items()}

    def is_among(end, peer):
        if block := peer.get("ipBlock"):
            return end[0].isdigit() and ip_address(end) in ip_network(block["cidr"])
        if spaces := peer.get("namespaceSelector"):
            return selects(spaces, {"kubernetes.io/metadata.name": end[:-1]})
        return end in labels and selects(peer["podSelector"], labels[end])

    def lets(end, direction, side, other):
        specs = (each["spec"] for each in of_kind(objects, "NetworkPolicy").values())
        own = [s for s in specs if direction in s["policyTypes"] and is_among(end, s)]
        return not own or any(
            (side not in rule or any(is_among(other, peer) for peer in rule[side]))
            and ("ports" not in rule or port in [each["port"] for each in rule["ports"]])
            for spec in own
            for rule in spec.get(direction.lower(), [])
        )

    return lets(caller, "Egress", "to", called) and lets(called, "Ingress", "from", caller)


@pytest.mark.parametrize(
    ("overlay", "caller", "called", "port", "expected"),
    [
        ("trial", "dimsehub-gateway", "kafka", 9092, True),
        ("trial", "dimsehub-commitment", "redis", 6379, True),
        ("trial", "dimsehub-migrate", "postgres", 5432, True),
        ("trial", "dimsehub-console", "dimsehub-media", 8080, True),
        ("trial", "192.168.1.5", "dimsehub-gateway", 11112, True),
        ("trial", "192.168.1.5", "postgres", 5432, False),
        ("trial", "other/", "kafka", 9092, False),
        ("trial", "203.0.113.1", "dimsehub-gateway", 11112, False),
        ("production", "dimsehub-gateway", "dimsehub-storage", 8080, True),
        ("production", "dimsehub-migrate", "kube-system/", 53, True),
        ("production", "dimsehub-migrate", "198.51.100.1", 5432, True),
        ("production", "dimsehub-media", "198.51.100.1", 9093, True),
        ("production", "192.0.2.5", "dimsehub-gateway", 11112, True),
        ("production", "dimsehub-commitment", "192.0.2.5", 104, True),
        ("production", "192.0.2.9", "dimsehub-worklist", 2575, True),
        ("production", "monitoring/", "dimsehub-print", 8080, True),
        ("production", "ingress/", "dimsehub-console", 8080, True),
        ("production", "ingress/", "dimsehub-dicomweb", 8080, True),
        ("production", "192.0.2.5", "dimsehub-worklist", 2575, False),
        ("production", "192.0.2.5", "dimsehub-gateway", 8080, False),
        ("production", "ingress/", "dimsehub-storage", 8080, False),
        ("production", "dimsehub-storage", "203.0.113.1", 443, False),
    ],
)
def test_the_network_policies_allow_only_the_intended_traffic(
    overlay, caller, called, port, expected
):
    assert is_open(kustomize_build(f"overlays/{overlay}"), caller, called, port) is expected


def test_the_load_job_has_valid_options_reaches_the_trial_and_gets_its_reports(tmp_path):
    objects = [*kustomize_build("overlays/trial"), *kustomize_build("load")]
    containers = kubernetes_containers(objects, make_secrets(tmp_path / "secrets"), tmp_path)
    job, caller = map({e.name: e for e in containers}.get, ("dimsehub-load", "dimsehub-commitment"))
    options = get_command(app).commands["load"].make_context("load", job.command[2:]).params
    file = caller.mounts["/etc/dimsehub"][0] / "dimsehub.toml"
    peer = SettingsSource(file, environ=caller.variables).current.peers[options["calling_ae"]]

    for url in f"//{options['to']}", job.variables["DIMSEHUB_URL"], *options["metrics"]:
        assert is_open(objects, job.name, *endpoints(objects)[url.split("/")[2].split("@")[-1]])
    assert endpoints(objects)[f"{peer.host}:{peer.port}"] == (job.name, options["port"])
    assert is_open(objects, caller.name, job.name, options["port"])


def test_every_service_is_scraped_and_has_more_than_one_replica_in_production():
    objects = kustomize_build("overlays/production")
    (monitor,) = (each["spec"] for each in of_kind(objects, "ServiceMonitor").values())
    services = of_kind(objects, "Service").items()
    least = {n: d["spec"].get("replicas") for n, d in of_kind(objects, "Deployment").items()}

    for scaler in of_kind(objects, "ScaledObject", "HorizontalPodAutoscaler").values():
        spec, name = scaler["spec"], scaler["spec"]["scaleTargetRef"]["name"]
        assert least[name] is None, "each apply would undo the autoscaler's work"
        least[name] = spec.get("minReplicas") or spec["minReplicaCount"]
        assert spec.get("maxReplicaCount", 0) <= Settings().kafka.partitions

    scraped = {
        n for n, s in services if selects(monitor["selector"], s["metadata"].get("labels", {}))
    }
    assert scraped == HUB and least == dict.fromkeys(HUB, 2)
    assert all(each["honorLabels"] for each in monitor["endpoints"]), "queues have a `service`"


def test_prometheus_can_read_the_autoscalers_queries(tmp_path):
    scalers = of_kind(kustomize_build("overlays/production"), "ScaledObject").values()
    queries = [each["spec"]["triggers"][0]["metadata"]["query"] for each in scalers]
    rules = [{"record": f"query{n}", "expr": query} for n, query in enumerate(queries)]
    (file := tmp_path / "rules").write_text(json.dumps({"groups": [{"name": "a", "rules": rules}]}))

    said = subprocess.check_output([need(on_path("promtool"), "promtool"), "check", "rules", file])

    assert b"5 rules found" in said


def test_compose_can_scale_each_worker_and_publishes_only_on_loopback():
    services = compose()["services"]
    ports = {name: each["ports"] for name, each in services.items() if "ports" in each}

    assert {port["host_ip"] for each in ports.values() for port in each} == {"127.0.0.1"}
    assert not ports.keys() & {*ServiceName}
    assert not any("container_name" in each for each in services.values())


def test_compose_has_valid_mounts_health_checks_and_time_to_drain():
    for name, service in compose()["services"].items():
        bound = [each["source"] for each in service["volumes"] if each["type"] == "bind"]
        assert [each for each in bound if not (ROOT / each).is_dir()] == []
        if name in {*ServiceName}:
            drain = service["environment"].get(
                "DIMSEHUB_SHUTDOWN__DRAIN", Settings().shutdown.drain
            )
            minutes, seconds = re.fullmatch(
                r"(?:(\d+)m)?(\d+)s", service["stop_grace_period"]
            ).groups(0)
            assert int(minutes) * 60 + int(seconds) >= float(drain) + 10
        elif service.get("restart") == "unless-stopped":
            assert service["healthcheck"]["test"]


def test_the_trial_has_the_servers_of_compose():
    services, objects = compose()["services"], kustomize_build("overlays/trial")
    lines = (K8S / "overlays/trial/kafka.env").read_text().splitlines()
    kafka = dict(line.split("=", 1) for line in lines if not line.startswith("#"))
    own_folder = {"KAFKA_LOG_DIRS": None}  # a claimed volume may hold lost+found

    assert kafka | own_folder == services["kafka"]["environment"] | own_folder
    for name in of_kind(objects, "StatefulSet"):
        assert pods(objects)[name]["spec"]["containers"][0]["image"] == services[name]["image"]


def test_secrets_are_made_once_and_a_chosen_value_is_used(tmp_path):
    first = make_secrets(tmp_path / "one", POSTGRES_PASSWORD="a@b/c")
    other = make_secrets(tmp_path / "other")

    assert make_secrets(tmp_path / "one", POSTGRES_PASSWORD="too late") == first
    assert make_url(first["dimsehub"]["DIMSEHUB_POSTGRES__URL"]).password == "a@b/c"
    assert first["dimsehub-postgres"] == {"password": "a@b/c"}
    assert not first["dimsehub"].items() & other["dimsehub"].items()
    assert (tmp_path / "one").stat().st_mode & 0o077 == 0
