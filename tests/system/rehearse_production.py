"""This test runs the production overlay's pods as processes. `make rehearse` runs it."""

import re
from contextlib import ExitStack

import pytest

from dimsehub_cli.commands.serve import ServiceName
from tests.support import servers
from tests.support.deployments import (
    documented_secret,
    endpoints,
    kubernetes_containers,
    kustomize_build,
    of_kind,
    pods,
    port_number,
)
from tests.support.hubs import TOKEN
from tests.support.rehearsal import Rehearsal
from tests.support.rehearsed_exam import run_exam
from tests.support.servers import PASSWORD, http

pytestmark = pytest.mark.cluster

EMULATOR = '\n[peers.ARTIS]\nhost = "dimsehub-console"\nport = 11113\n'


def rehearse(folder, objects, secrets, outside):
    containers = [*kubernetes_containers(objects, secrets, folder / "volumes")]
    for file in folder.glob("volumes/*-settings/dimsehub.toml"):
        file.write_text(file.read_text() + EMULATOR)
    with Rehearsal(folder, containers, endpoints(objects), outside) as stage:
        for each in containers:
            stage.launch(each.name)
        stage.wait_for_end("dimsehub-migrate")
        for name in (f"dimsehub-{each}" for each in ServiceName):
            stage.wait_for_health(name)
            (spec,) = (pod := pods(objects)[name])["spec"]["containers"]
            for probe in (
                spec[f"{k}Probe"]["httpGet"] for k in ("startup", "liveness", "readiness")
            ):
                host, port = stage.address(name, port_number(pod, probe["port"]))
                assert http.get(f"http://{host}:{port}{probe['path']}").status_code == 200
        hl7 = stage.address(*endpoints(objects)["dimsehub-hl7:2575"])

        run_exam(stage, "dimsehub-console", "dimsehub-dicom:11112", hl7)


def test_an_exam_goes_through_the_production_overlay(tmp_path, kafka):
    own, objects = kafka.authority.issue("server"), kustomize_build("overlays/production")
    with ExitStack() as stack:
        kinds = (servers.Redis, servers.Postgres, servers.S3)
        redis, postgres, s3 = (stack.enter_context(kind(tmp_path, own)) for kind in kinds)
        bucket = s3.new_bucket("dimsehub")
        secret = {
            "DIMSEHUB_HTTP__TOKEN": TOKEN,
            "DIMSEHUB_DEIDENTIFICATION__SECRET": PASSWORD,
            "DIMSEHUB_POSTGRES__URL": postgres.new_database().replace("hub@", f"hub:{PASSWORD}@"),
            "DIMSEHUB_REDIS__URL": redis.url,
            "DIMSEHUB_KAFKA__PASSWORD": PASSWORD,
            "DIMSEHUB_BLOBS__S3__ACCESS_KEY_ID": bucket["access_key_id"],
            "DIMSEHUB_BLOBS__S3__SECRET_ACCESS_KEY": bucket["secret_access_key"],
        }
        assert [*secret] == documented_secret()
        secret["DIMSEHUB_KAFKA__REPLICAS"] = "1"  # This Kafka has one broker.
        secret["SSL_CERT_FILE"] = "/authorities.pem"  # This replaces the system's authorities.
        outside = {"kafka.example.org:9093": kafka.secure, "192.0.2.9": "127.0.0.1"}
        outside |= {
            "https://s3.example.org": bucket["endpoint"],
            "/authorities.pem": bucket["trust"],
        }
        named = re.findall(r"[\w:/.]*example\.org[:\d]*", str(of_kind(objects, "ConfigMap")))
        assert {*named} < outside.keys()

        rehearse(tmp_path, objects, {"dimsehub": secret}, outside)
