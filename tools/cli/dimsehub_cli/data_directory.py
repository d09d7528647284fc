"""Where a hub keeps its data and settings, and how a command finds one that is running."""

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


@dataclass(frozen=True)
class RunningHub:
    url: str
    token: str
    dicom_host: str | None = None
    dicom_port: int | None = None
    tls_port: int | None = None
    tls: dict[str, Any] | None = None  # its settings, if it is on this machine
    files: dict[str, str] | None = None  # likewise

    def context(self) -> "SSLContext | None":
        if not self.url.startswith("https:"):
            return None
        from dimsehub.platform.tls.contexts import client_context, pinned_context
        from dimsehub.settings import SettingsSource

        if self.tls:
            return pinned_context(Path(self.tls["certificate"]))
        return client_context(SettingsSource(None).current.tls)


def token_from_variables() -> str | None:
    if path := os.environ.get("DIMSEHUB_TOKEN_FILE"):
        try:
            return Path(path).read_text("utf-8-sig", "replace").strip() or None
        except OSError as error:
            raise UsageError(f"Cannot read DIMSEHUB_TOKEN_FILE: {describe(error)}.") from None
    return os.environ.get("DIMSEHUB_TOKEN", "").strip() or None


class DataDirectory:
    def __init__(self, data: Path | None, config: Path | None) -> None:
        shared_data = Path(os.environ.get("XDG_DATA_HOME") or "~/.local/share")
        self.data = (data or shared_data / "dimsehub").expanduser().absolute()
        self.config = config and config.expanduser().absolute()
        self._was_named = data is not None
        self._address_file = self.data / "hub.json"

    def settings(self) -> "SettingsSource":
        from dimsehub.settings import SettingsSource

        return SettingsSource(
            self.config or self.data / "dimsehub.toml", required=bool(self.config)
        )

    def files(self, source: "SettingsSource") -> dict[str, str]:
        """Where the settings are, and the blobs unless they are in S3."""
        blobs = source.current.blobs
        folder = (blobs.folder or self.data / "blobs").expanduser().absolute()
        return {"settings": str(source.path)} | ({} if blobs.s3 else {"blobs": str(folder)})

    def running_hub(self) -> RunningHub | None:
        if url := os.environ.get("DIMSEHUB_URL"):
            if not (token := token_from_variables()):
                raise UsageError(
                    "DIMSEHUB_URL is set, so DIMSEHUB_TOKEN must hold the hub's token."
                )
            return RunningHub(url, token)
        try:
            with (self.data / "lock").open() as lock:
                # The file of a hub that was killed is still there, but its lock is not.
                if _try_lock(lock, fcntl.LOCK_SH):
                    return None
            return RunningHub(**json.loads(self._address_file.read_text()))
        except (FileNotFoundError, NotADirectoryError):
            return None
        except PermissionError:
            if self._was_named:
                raise DimsehubError(
                    f"{self.data} is another user's. Run this as that user."
                ) from None
            return None

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Hold the data folder, which is made if need be, against every other process."""
        try:
            self.data.mkdir(0o700, parents=True, exist_ok=True)
            make_durable_folder(self.data)
            lock = (self.data / "lock").open("a")
        except OSError as error:
            raise UsageError(
                f"Cannot use {self.data} as the data folder: {describe(error)}. "
                "Name another with --data."
            ) from None
        with lock:
            # A command that is only looking holds the lock for a moment.
            if not any(_try_lock(lock, fcntl.LOCK_EX, pause) for pause in (0, 0.05, 0.2)):
                raise DimsehubError(
                    f"Another dimsehub is using {self.data}. Stop it, or name another with --data."
                )
            self._address_file.unlink(missing_ok=True)
            try:
                yield
            finally:
                self._address_file.unlink(missing_ok=True)

    def secret(self, name: str) -> str:
        """Made when it is first asked for."""
        path = self.data / name
        with suppress(FileNotFoundError):
            if secret := path.read_text().strip():
                return secret
        _write_privately(path, secret := secrets.token_urlsafe(32))
        return secret

    def announce(self, hub: RunningHub) -> None:
        _write_privately(self._address_file, json.dumps(asdict(hub)))


def _try_lock(file: IO[str], kind: int, after: float = 0) -> bool:
    time.sleep(after)
    try:
        fcntl.flock(file, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _write_privately(path: Path, text: str) -> None:
    try:
        with whole_file(path, mode=0o600) as file:
            file.write(text.encode() + b"\n")
    except OSError as error:
        raise DimsehubError(f"Cannot write {path}: {describe(error)}.") from None
