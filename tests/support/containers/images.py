"""This module builds the hub's image, and stand-ins for the images that come from a registry."""

import shutil
import ssl
from pathlib import Path

import pytest

from tests.support import programs
from tests.support.containers.podman import Podman
from tests.support.deployments import ROOT, compose
from tests.support.programs import need, on_path

STAND_INS = Path(__file__).with_name("stand_ins")
PYTHON_IMAGE = "docker.io/library/python:3.11-slim-bookworm"
SERVERS = {
    "haproxy": "balancer",
    "kafka": "kafka",
    "postgres": "postgres",
    "prometheus": "prometheus",
    "redis": "redis",
}


def build_images(podman):
    """Build all images. Only these steps can reach a network, because they fetch packages."""
    need(programs.KAFKA_JARS.exists(), "Kafka")
    context = shutil.copytree(STAND_INS, podman.folder / "stand-ins")
    shutil.copytree(programs.KAFKA_JARS, context / "jars")
    # A site may need its own certificate authority to reach its package index.
    shutil.copy(ssl.get_default_verify_paths().cafile, context / "host.crt")
    build = ["build", "--format=docker", "--layers", "--pull=never", "--network=host"]
    services = compose()["services"]
    names = {stage: _full_name(services[name]["image"]) for stage, name in SERVERS.items()}
    with podman.downloads(podman.programs / "slirp4netns"):
        for release in "bookworm", "trixie":
            _import_debian(podman, release)
        for stage, name in ({"python": PYTHON_IMAGE} | names).items():
            podman(*build, "--target", stage, "--tag", name, context)
        podman(*build, "--tag", _full_name("dimsehub"), "--tag", _full_name("dimsehub:trial"), ROOT)
    podman("image", "prune", "--force", "--filter=until=168h")


def _full_name(image):
    return f"docker.io/{image}" if "/" in image else f"docker.io/library/{image}"


def _import_debian(podman, release):
    if podman.attempt("image", "exists", f"localhost/debian:{release}").returncode == 0:
        return
    debootstrap = need(on_path("debootstrap"), "Debian's debootstrap")
    root, archive = podman.folder / release, podman.folder / f"{release}.tar"
    podman.run(debootstrap, "--variant=minbase", release, root)
    podman.run("tar", "-cf", archive, "-C", root, "--exclude=*.deb", "--exclude=./dev/*", ".")
    podman("import", archive, f"localhost/debian:{release}")
    podman.run("rm", "--recursive", "--one-file-system", root, archive)


@pytest.fixture(scope="module")
def podman(tmp_path_factory):
    """Yield a machine with Podman and the images. The test's own sockets are on that machine."""
    with Podman(tmp_path_factory.mktemp("podman")) as podman:
        build_images(podman)
        with podman.network():
            yield podman
