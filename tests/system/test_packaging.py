"""This test builds the wheel, and runs it."""

import subprocess
import sys
import zipfile
from pathlib import Path

import yaml

from tests.support import peers
from tests.support.instances import instance

ROOT = Path(__file__).parents[2]


def test_the_wheel_runs_without_the_checkout(start_hub, tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("*.whl")
    zipfile.ZipFile(wheel).extractall(installed := tmp_path / "installed")
    # -S leaves out the path file through which an editable install is found.
    path = f"PYTHONPATH={installed}:{Path(yaml.__file__).parents[1]}"

    hub = start_hub(wrapper=["env", path, sys.executable, "-S"])

    peers.store_ok(hub, image := instance())
    assert len(peers.find(hub, PatientID=image.PatientID)) == 1
