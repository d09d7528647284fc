"""These tests run the image of the Dockerfile alone, on Podman. `make rehearse` runs them."""

import json
from contextlib import contextmanager
from types import SimpleNamespace

from tests.support import dcmtk
from tests.support.containers import images
from tests.support.containers.namespaces import wait_patiently
from tests.support.deployments import ROOT

podman = images.podman

RUN = ["run", "--pull=never", "--read-only", "--cap-drop=ALL"]


@contextmanager
def embedded_hub(podman, *options):
    """Run the image's default command in the container `hub`, and wait until it is healthy."""
    podman(*RUN, "--detach", "--name=hub", *options, "dimsehub")
    try:
        wait_patiently(lambda: podman.attempt("healthcheck", "run", "hub").returncode == 0)
        yield
        podman("stop", "--time=60", "hub")
        assert podman.inspect("hub")["State"]["ExitCode"] == 0
    finally:
        podman.save_logs(podman.folder)
        podman("rm", "--force", "--time=0", "hub")


def test_the_image_has_the_pinned_packages_and_its_user_cannot_modify_them(podman):
    def shell(script):
        return podman("run", "--pull=never", "--rm", "--entrypoint=sh", "dimsehub", "-c", script)

    pins = (ROOT / "requirements/run.txt").read_text().lower()

    installed = shell("pip freeze --exclude dimsehub").lower().replace("_", "-").split()

    assert len(installed) > 20 and [each for each in installed if each not in pins] == []
    assert "already installed in /opt" in shell("dimsehub ohif install 2>&1")
    assert shell("id -u; ls /opt").split() == ["10001", "dimsehub"]
    assert shell("find /opt /usr /etc -xdev ! -type l -writable; true") == ""


def test_the_default_command_stores_an_exam_and_keeps_it_in_a_volume(podman):
    options = ["--volume=data:/data", "--publish=127.0.0.1:104:11112"]
    options += ["--env=DIMSEHUB_PEERS__ARTIS__HOST=127.0.0.1"]
    options += ["--env=DIMSEHUB_PEERS__ARTIS__PORT=11113"]
    hub = SimpleNamespace(title="DIMSEHUB", host="127.0.0.1", port=104)
    dimsehub = ["exec", "hub", "dimsehub"]

    with embedded_hub(podman, *options):
        dcmtk.run("echoscu", "-aet", "ARTIS", *dcmtk.to(hub))
        assert dcmtk.run("echoscu", *dcmtk.to(hub), check=False).returncode != 0
        podman(*dimsehub, "orders", "add", "PatientID=1", "PatientName=A^B", "Modality=XA")
        exam = podman(*dimsehub, "emulate", "artis", "--to", "DIMSEHUB", "--small", "--json")
    (study,) = (report := json.loads(exam))["studies"]
    with embedded_hub(podman, *options):
        podman(*dimsehub, "media", "export", "--study", study, "--out", "/tmp/disc.iso")
        on_disc = podman("exec", "hub", "xorriso", "-indev", "/tmp/disc.iso", "-find")

    assert report["passed"] and "DICOMDIR" in on_disc


def test_the_health_check_fails_without_a_hub(podman):
    check = podman.inspect("dimsehub")["Healthcheck"]["Test"][1:]

    result = podman.attempt(*RUN, "--rm", f"--entrypoint={json.dumps(check)}", "dimsehub")

    assert result.returncode == 1 and "ConnectionRefusedError" in result.stderr


def test_a_share_that_belongs_to_root_is_reported_with_the_remedy(podman, tmp_path):
    """Kubernetes leaves a ReadWriteMany volume like this, because it does not apply `fsGroup`."""
    (share := tmp_path / "share").mkdir(0o755)
    options = [f"--volume={share}:/blobs", "--env=DIMSEHUB_BLOBS__FOLDER=/blobs"]

    refused = podman.attempt(*RUN, "--rm", "--timeout=300", "--volume=/data", *options, "dimsehub")

    assert "Let user 10001 write to the blob folder" in refused.stderr, refused
    podman.run("chown", "10001:10001", share)
    with embedded_hub(podman, "--volume=/data", *options):
        assert (share / "incoming").is_dir()
