"""The download of OHIF's package from an npm registry, which needs neither Node nor npm."""

import os
import re
import shutil
import ssl
import subprocess
from contextlib import suppress
from pathlib import Path
from typing import IO

import httpx

from dimsehub.errors import DimsehubError, UsageError
from dimsehub_console.ohif.package import NAME, VERSION

_SCOPE, _, _BARE_NAME = NAME.partition("/")
_KEYS = (f"{_SCOPE}:registry", "registry")  # npm prefers the registry of the package's scope
_MAX_SIZE = 100_000_000  # twice the size of the package
_USE_A_TARBALL = f"fetch the package with `npm pack {NAME}@{VERSION}` and use --tarball"


def configured_registry() -> str:
    """Return the URL of the registry that the user's npm configuration names."""
    variables = {
        name.lower().removeprefix("npm_config_"): value
        for name, value in os.environ.items()
        if name.lower().startswith("npm_config_") and value
    }
    user_file = Path(variables.get("userconfig", "~/.npmrc")).expanduser()
    config = _read_npmrc(user_file) | variables
    if url := next(filter(None, map(config.get, _KEYS)), None) or _ask_npm():
        return url
    raise UsageError(
        "No npm registry is configured. Give its URL with --registry, or on another machine "
        f"{_USE_A_TARBALL}."
    )


def download(registry: str, file: IO[bytes]) -> None:
    """Write the package's tarball to the file. The caller must check its hash."""
    if not registry.startswith(("http://", "https://")):
        raise UsageError("The URL of the npm registry must begin with https:// or http://.")
    url = f"{registry.rstrip('/')}/{NAME}/-/{_BARE_NAME}-{VERSION}.tgz"
    trust = ssl.create_default_context()  # A site's own authority is in the system's store.
    try:
        with httpx.stream("GET", url, verify=trust, follow_redirects=True, timeout=60) as response:
            if not response.is_success:
                raise _download_error(f"it responded with the HTTP status {response.status_code}")
            for piece in response.iter_bytes():
                file.write(piece)
                if file.tell() > _MAX_SIZE:
                    raise _download_error("its response is too large")
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        raise _download_error(str(error) or type(error).__name__) from None


def _download_error(cause: str) -> DimsehubError:
    """The message leaves out the URL, which may contain a password."""
    return DimsehubError(
        f"Cannot download OHIF from the npm registry: {cause}. "
        f"Name another registry with --registry, or {_USE_A_TARBALL}."
    )


def _read_npmrc(path: Path) -> dict[str, str]:
    """Return the settings of an npm configuration file, or none if it cannot be read."""
    try:
        text = path.read_text("utf-8-sig", "replace")
    except OSError:
        return {}
    settings = re.findall(r"^[ \t]*([^;#=\s]+)[ \t]*=[ \t]*(\S+)", text, re.MULTILINE)
    return {key: os.path.expandvars(value.strip("\"'")) for key, value in settings}


def _ask_npm() -> str:
    """Return the registry of an installed npm, which knows its global settings and its default."""
    with suppress(OSError, subprocess.SubprocessError):
        if npm := shutil.which("npm"):
            command = [npm, "config", "get", "registry"]
            result = subprocess.run(command, capture_output=True, text=True, timeout=60, check=True)
            return result.stdout.strip()
    return ""
