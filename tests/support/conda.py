"""This module installs programs from conda-forge, for `make chaos` and `make rehearse` only."""

import subprocess

from tests.support.programs import CACHE, on_path


def conda_program(name, package):
    """Return the path of a program in a conda-forge package, or None without micromamba.

    `package` may name a version, as in "minio-server=2025.01.20". It is installed on first use.
    """
    prefix = CACHE / "conda" / package.replace("=", "-")
    program = prefix / "bin" / name
    if not program.exists() and (micromamba := on_path("micromamba")):
        options = ["--yes", "--quiet", "--override-channels", "--channel", "conda-forge"]
        subprocess.run([micromamba, "create", *options, "--prefix", prefix, package], check=True)
    return program if program.exists() else None
