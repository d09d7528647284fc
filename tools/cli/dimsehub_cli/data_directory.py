"""This module locates a hub's data and settings, and finds the hub if it is running."""

import fcntl
import json
import os
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from dimsehub.errors import DimsehubError, UsageError, describe
from dimsehub.util.files import make_durable_folder, whole_file

if TYPE_CHECKING:
    from ssl import SSLContext

    from dimsehub.settings import SettingsSource

SETTINGS_FILE = "dimsehub.toml"

_LOCK_FILE = "lock"
_LOCK_RETRY_DELAYS = (0, 0.05, 0.2)  # seconds


@dataclass(frozen=True)
class RunningHub:
    """A running hub writes these facts to `hub.json`, so that commands can reach it.

    For a hub that is reached through DIMSEHUB_URL, only the URL and the token are known.
    """

    url: str
    token: str
    dicom_host: str | None = None
    dicom_port: int | None = None
    tls_port: int | None = None  # the DICOM port for TLS
    tls: dict[str, Any] | None = None  # the hub's [tls] settings
    files: dict[str, str] | None = None  # see `DataDirectory.file_locations`

    def tls_context(self) -> "SSLContext | None":
        """Return the TLS context for the hub's HTTP API, or None if the API does not use TLS."""
        if not self.url.startswith("https:"):
            return None
        from dimsehub.platform.tls.contexts import client_context, pinned_context
        from dimsehub.settings import SettingsSource

        if self.tls:
            return pinned_context(Path(self.tls["certificate"]))
        return client_context(SettingsSource(None).current.tls)


def token_from_environment() -> str | None:
    """Return the API token from the file DIMSEHUB_TOKEN_FILE, or else from DIMSEHUB_TOKEN."""
    if path := os.environ.get("DIMSEHUB_TOKEN_FILE"):
        try:
            return Path(path).read_text("utf-8-sig", "replace").strip() or None
        except OSError as error:
            raise UsageError(f"Cannot read DIMSEHUB_TOKEN_FILE: {describe(error)}.") from None
    return os.environ.get("DIMSEHUB_TOKEN", "").strip() or None


class DataDirectory:
    """The data directory holds an embedded hub's databases, blobs, secrets and settings file.

    `data` and `config` are the values of the options `--data` and `--config`.
    """

    def __init__(self, data: Path | None, config: Path | None = None) -> None:
        data_home = Path(os.environ.get("XDG_DATA_HOME") or "~/.local/share")
        self.path = (data or data_home / "dimsehub").expanduser().absolute()
        self.config = config.expanduser().absolute() if config else None
        self._is_default = data is None
        self._hub_file = self.path / "hub.json"

    def settings(self) -> "SettingsSource":
        """Load the settings. The settings file must exist only if `--config` named it."""
        from dimsehub.settings import SettingsSource

        return SettingsSource(self.config or self.path / SETTINGS_FILE, required=bool(self.config))

    def file_locations(self, source: "SettingsSource") -> dict[str, str]:
        """Return the path of the "settings" file, and of the "blobs" unless they are in S3."""
        locations = {"settings": str(source.path)}
        blobs = source.current.blobs
        if not blobs.s3:
            locations["blobs"] = str((blobs.folder or self.path / "blobs").expanduser().absolute())
        return locations

    def running_hub(self) -> RunningHub | None:
        """Return the hub at DIMSEHUB_URL, or else the one that runs on this directory, if any."""
        if url := os.environ.get("DIMSEHUB_URL"):
            token = token_from_environment()
            if not token:
                raise UsageError(
                    "DIMSEHUB_URL is set, so DIMSEHUB_TOKEN must hold the hub's token."
                )
            return RunningHub(url, token)
        try:
            with (self.path / _LOCK_FILE).open() as lock_file:
                # A hub that was killed leaves hub.json behind, so only the lock shows that it runs.
                if _try_lock(lock_file, fcntl.LOCK_SH):
                    return None
            return RunningHub(**json.loads(self._hub_file.read_text()))
        except (FileNotFoundError, NotADirectoryError):
            return None
        except PermissionError:
            if self._is_default:
                return None
            raise DimsehubError(
                f"{self.path} belongs to another user. Run the command as that user."
            ) from None

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Create the directory if necessary, and lock out every other dimsehub process."""
        try:
            self.path.mkdir(0o700, parents=True, exist_ok=True)
            make_durable_folder(self.path)
            lock_file = (self.path / _LOCK_FILE).open("a")
        except OSError as error:
            raise UsageError(
                f"Cannot use {self.path} as the data directory: {describe(error)}. "
                "Choose another with --data."
            ) from None
        with lock_file:
            if not _lock_exclusively(lock_file):
                raise DimsehubError(
                    f"Another dimsehub is using {self.path}. "
                    "Stop it, or choose another data directory with --data."
                )
            self._hub_file.unlink(missing_ok=True)
            try:
                yield
            finally:
                self._hub_file.unlink(missing_ok=True)

    def secret(self, name: str) -> str:
        """Return the secret in the file `name`. The first call creates a random one."""
        path = self.path / name
        with suppress(FileNotFoundError):
            if secret := path.read_text().strip():
                return secret
        secret = secrets.token_urlsafe(32)
        _write_private_file(path, secret)
        return secret

    def announce(self, hub: RunningHub) -> None:
        """Write `hub.json`, from which `running_hub` reads in other processes."""
        _write_private_file(self._hub_file, json.dumps(asdict(hub)))


def _lock_exclusively(file: IO[str]) -> bool:
    # Retry, because a command that looks for a running hub holds the lock for a moment.
    for delay in _LOCK_RETRY_DELAYS:
        time.sleep(delay)
        if _try_lock(file, fcntl.LOCK_EX):
            return True
    return False


def _try_lock(file: IO[str], mode: int) -> bool:
    try:
        fcntl.flock(file, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _write_private_file(path: Path, text: str) -> None:
    try:
        with whole_file(path, mode=0o600) as file:
            file.write(text.encode() + b"\n")
    except OSError as error:
        raise DimsehubError(f"Cannot write {path}: {describe(error)}.") from None
