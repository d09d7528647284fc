"""The pinned npm package of OHIF, and its installation into a folder.

The package is built for the root of a site. The installation replaces the few absolute paths in
it, so that it works below /ohif and behind a proxy's prefix. It also repairs one fault of OHIF.
"""

import base64
import gzip
import hashlib
import os
import tarfile
import tempfile
from pathlib import Path, PurePosixPath
from typing import IO

from dimsehub.errors import DimsehubError
from dimsehub.util.files import atomic_write, flush_folder

NAME = "@ohif/app"
VERSION = "3.13.2"
# The SHA-512 hash in Base64, as in `dist.integrity` of the registry's entry for that version.
HASH = "WZdxmpmG7rqFgW9ZJLcbgr3XCtLi1KDNPoMaeY5PPe6j4G4fjEjjkycZM6C6Zk2F87BKxFfpq+jd5xXZB9E8EA=="
# The name of the installed folder, and a part of its files' URLs. Browsers cache those for ever,
# so the number after the version must rise whenever this module changes what it installs.
BUILD = f"{VERSION}-2"

_COMPRESSED_SUFFIXES = (".js", ".css", ".wasm")
# `ort` runs AI models that OHIF would fetch from other sites. The hub has its own start page and
# configuration, and uses neither a service worker nor OHIF's own sign-in.
_OMITTED_NAMES = ("ort", "app-config.js", "google.js", "sw.js", "init-service-worker.js")
_OMITTED_SUFFIXES = (".map", ".html")
_REPLACEMENTS = {
    # A web worker has no PUBLIC_URL, but its own script is in the same folder.
    b'__webpack_require__.p = "/";': (
        b'__webpack_require__.p = self.PUBLIC_URL ?? new URL(".", self.location).pathname;'
    ),
    b"('/dicom-microscopy-viewer/": b"(self.PUBLIC_URL + 'dicom-microscopy-viewer/",
    b"url(/": b"url(./",
    # OHIF takes the first letter of VOI LUT Function for its first value, and then draws nothing.
    b"voiLutModule.voiLUTFunction[0]": b"[voiLutModule.voiLUTFunction].flat()[0]",
}


def is_installed(folder: Path) -> bool:
    return (folder / BUILD).is_dir()


def install(tarball: IO[bytes], folder: Path, sha512: str = HASH) -> None:
    """Check the tarball, and unpack it into `folder`. A hub sees all of its files or none."""
    digest = hashlib.sha512()
    while piece := tarball.read(1 << 20):
        digest.update(piece)
    if base64.b64encode(digest.digest()).decode() != sha512:
        raise DimsehubError(
            f"The tarball is damaged, or is not {NAME} {VERSION}: its SHA-512 hash differs from "
            f"the pinned one. Fetch it again, for example with `npm pack {NAME}@{VERSION}`."
        )
    tarball.seek(0)
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as temporary:
        unpacked = Path(temporary, BUILD)
        _unpack(tarball, unpacked)
        for subfolder, _, _ in os.walk(unpacked):
            flush_folder(Path(subfolder))
        try:
            unpacked.rename(folder / BUILD)
        except OSError:
            if not is_installed(folder):  # Otherwise, another installation was faster.
                raise
    flush_folder(folder)


def _unpack(tarball: IO[bytes], folder: Path) -> None:
    """Write the viewer's regular files. Links, devices, owners and modes are never used."""
    with tarfile.open(fileobj=tarball, mode="r|gz") as archive:
        for member in archive:
            name = _installed_name(member.name)
            if not (name and member.isfile() and (source := archive.extractfile(member))):
                continue
            content = source.read()
            if name.suffix in (".js", ".css") and len(name.parts) == 1:
                for old, new in _REPLACEMENTS.items():
                    content = content.replace(old, new)
            _write(folder / name, content)
            if name.suffix in _COMPRESSED_SUFFIXES:
                _write(folder / f"{name}.gz", gzip.compress(content, 6, mtime=0))


def _installed_name(member_name: str) -> PurePosixPath | None:
    """Return the path of a member in the installed folder, or None if it is not installed."""
    if member_name == "package/LICENSE":
        return PurePosixPath("LICENSE")
    path = PurePosixPath(member_name)
    if path.parts[:2] != ("package", "dist") or len(path.parts) < 3 or ".." in path.parts:
        return None
    if path.parts[2] in _OMITTED_NAMES or path.suffix in _OMITTED_SUFFIXES:
        return None
    return PurePosixPath(*path.parts[2:])


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path, flush_name=False) as file:
        file.write(content)
