"""This module runs DCMTK's command line tools."""

import os
import subprocess
import tempfile
from pathlib import Path

import pydicom

from tests.support.instances import syntax_of
from tests.support.processes import Process, free_port, is_listening
from tests.support.programs import dcmtk_folder, need

ENVIRONMENT = os.environ | {"TCP_NODELAY": "1"}


def command(tool, *arguments):
    """Return the command line for a DCMTK tool."""
    return [str(part) for part in (need(dcmtk_folder(), "DCMTK") / tool, *arguments)]


def run(tool, *arguments, check=True):
    """Run a tool, and return its result. `stdout` also has the error output."""
    result = subprocess.run(
        command(tool, *arguments),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        errors="replace",
        env=ENVIRONMENT,
        timeout=200,
    )
    assert result.returncode == 0 or not check, result.stdout
    return result


def to(peer):
    """Return the arguments that address a peer."""
    return ["-aec", peer.title, peer.host, peer.port]


def keys(level, **values):
    """Return the `-k` arguments for a C-FIND or retrieve identifier."""
    values = {"QueryRetrieveLevel": level} | values
    return [part for keyword, value in values.items() for part in ("-k", f"{keyword}={value}")]


def storescu(peer, paths):
    """Send each file in its own transfer syntax, by proposing only that syntax."""
    kinds = sorted({(pydicom.dcmread(path).SOPClassUID, syntax_of(path)) for path in paths})
    lines = ["[[TransferSyntaxes]]"]
    for index, (_, syntax) in enumerate(kinds):
        lines += [f"[S{index}]", f"TransferSyntax1 = {syntax}"]
    lines += ["[[PresentationContexts]]", "[All]"]
    lines += [f"PresentationContext{i + 1} = {kind[0]}\\S{i}" for i, kind in enumerate(kinds)]
    lines += ["[[Profiles]]", "[Files]", "PresentationContexts = All", ""]
    with tempfile.NamedTemporaryFile("w") as profile:
        profile.write("\n".join(lines))
        profile.flush()
        run("storescu", "-xf", profile.name, "Files", *to(peer), *paths)


def findscu(peer, level, *options, **values):
    """Run a C-FIND, and return the matches. The default model is Study Root."""
    with tempfile.TemporaryDirectory() as folder:
        options = options or ("-S",)
        run("findscu", *options, "-X", "-od", folder, *keys(level, **values), *to(peer))
        return [pydicom.dcmread(path) for path in sorted(Path(folder).iterdir())]


class StoreScp(Process):
    """This is DCMTK's storescp, which writes the received bytes unchanged.

    It cannot be bound to loopback.
    """

    title = "STORESCP"
    host = "127.0.0.1"

    def __init__(self, folder, *options, port=None):
        self.port, self.folder = port or free_port(), folder
        self.address = f"{self.title}@{self.host}:{self.port}"
        folder.mkdir(parents=True)
        super().__init__(
            command("storescp", "+B", "-pm", *(options or ["+xa"]), "-od", folder, self.port),
            folder.with_suffix(".log"),
            lambda: is_listening(self.port),
            env=ENVIRONMENT,
        )

    def files(self):
        return files_by_uid(self.folder)


def files_by_uid(folder):
    return {pydicom.dcmread(p, stop_before_pixels=True).SOPInstanceUID: p for p in folder.iterdir()}
