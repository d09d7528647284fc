"""These tests build and run the Dockerfile with Buildah. `make rehearse` runs them.

No container engine or registry is used. A root from debootstrap, with Debian's Python, replaces the
base image.
"""

import json
import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.support import dcmtk
from tests.support.deployments import ROOT
from tests.support.hubs import is_ready
from tests.support.processes import Process, free_port
from tests.support.programs import need, on_path

CONTAINER = "hub"


def run(*command):
    result = subprocess.run([*map(str, command)], capture_output=True, text=True)
    assert result.returncode == 0, (result.stdout + result.stderr)[-4000:]
    return result.stdout.strip()


@pytest.fixture(scope="module")
def buildah():
    need(os.geteuid() == 0, "Root's authority")
    program, debootstrap = (need(on_path(name), name) for name in ("buildah", "debootstrap"))
    # Not in pytest's folder, which the image's user cannot enter.
    with tempfile.TemporaryDirectory(prefix="dimsehub-image-") as name:
        (folder := Path(name)).chmod(0o755)
        command = ["env", "BUILDAH_ISOLATION=chroot", program, "--storage-driver", "vfs"]
        command += ["--root", folder / "images", "--runroot", folder / "run"]
        python = "--include=python3-venv,python-is-python3,ca-certificates"
        run(debootstrap, "--variant=minbase", python, "bookworm", folder / "root")
        base = run(*command, "from", "scratch")
        run(*command, "add", base, folder / "root", "/")
        run(*command, "commit", "--rm", base, "debian-python")
        shutil.rmtree(folder / "root")
        # A site may need its own certificate authority to reach its package index.
        trust = [
            "--volume",
            f"{shutil.copytree('/etc/ssl/certs', folder / 'certs')}:/etc/ssl/certs:ro",
        ]
        options = [
            "--format",
            "docker",
            "--pull-never",
            "--build-arg",
            "PYTHON_IMAGE=debian-python",
        ]
        run(*command, "build", *options, *trust, "--tag", "dimsehub", ROOT)
        run(*command, "from", "--name", CONTAINER, "dimsehub")
        yield command


def test_the_image_has_the_pinned_packages_and_its_user_cannot_modify_them(buildah):
    inside = [*buildah, "run", CONTAINER]
    pins = (ROOT / "requirements/run.txt").read_text().lower()

    installed = (
        run(*inside, "pip", "freeze", "--exclude", "dimsehub").lower().replace("_", "-").split()
    )
    writable = run(*inside, "sh", "-c", "find /opt /usr /etc -xdev ! -type l -writable; true")

    assert len(installed) > 20 and [each for each in installed if each not in pins] == []
    assert "already installed in /opt" in run(*inside, "sh", "-c", "dimsehub ohif install 2>&1")
    assert run(*inside, "id", "-u") == "10001" and writable == ""
    assert run(*inside, "ls", "/opt") == "dimsehub" and "xorriso" in run(
        *inside, "xorriso", "-version"
    )


def test_the_default_command_stores_an_exam_and_passes_the_health_check(buildah, tmp_path):
    image = json.loads(run(*buildah, "inspect", "--type", "image", "dimsehub"))["Docker"]["config"]
    hub, own_port = (
        SimpleNamespace(title="DIMSEHUB", host="127.0.0.1", port=free_port()),
        free_port(),
    )
    # It shares this machine's network, so it gets free ports on loopback.
    variables = {"DICOM__HOST": hub.host, "DICOM__PORT": hub.port}
    variables |= {"HTTP__HOST": hub.host, "HTTP__PORT": (http_port := free_port())}
    variables |= {"PEERS__ARTIS__HOST": hub.host, "PEERS__ARTIS__PORT": own_port}
    inside = [
        *buildah,
        "run",
        *(f"--env=DIMSEHUB_{k}={v}" for k, v in variables.items()),
        CONTAINER,
    ]
    check = [each.replace("8080", str(http_port)) for each in image["Healthcheck"]["Test"][1:]]
    command = [*inside, *image["Entrypoint"], *image["Cmd"]]

    with Process(command, tmp_path / "log", lambda: is_ready(f"http://{hub.host}:{http_port}")):
        run(*inside, *check)
        dcmtk.run("echoscu", *dcmtk.to(hub))
        run(*inside, "dimsehub", "orders", "add", "PatientID=1", "PatientName=A^B", "Modality=XA")
        exam = run(*inside, "dimsehub", "emulate", "artis", "--to", "DIMSEHUB", "--small", "--json")
        (study,) = (report := json.loads(exam))["studies"]
        run(*inside, "dimsehub", "media", "export", "--study", study, "--out", "/tmp/disc.iso")
        on_disc = run(*inside, "xorriso", "-indev", "/tmp/disc.iso", "-find")

    assert report["passed"] and "DICOMDIR" in on_disc
    with pytest.raises(AssertionError, match="ConnectionRefusedError"):
        run(*inside, *check)
