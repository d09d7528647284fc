"""The source of the current settings: the file, environment variables and added peers."""

import asyncio
import json
import os
import time
import tomllib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import structlog
from pydantic import ValidationError

from dimsehub.errors import UsageError, describe
from dimsehub.settings.messages import NAMED_SECTIONS, KeyPath, explain_validation_error
from dimsehub.settings.model import Settings
from dimsehub.util.text_files import decode_text

log = structlog.get_logger()

_PREFIX = "DIMSEHUB_"
_RELOADABLE = {"routes", "priors", "hooks", "worklist", "mpps", "dose", *NAMED_SECTIONS}

# By AE title: the peer's settings, and whether every instance is forwarded to it.
AddedPeers = Mapping[str, tuple[dict[str, Any], bool]]


class SettingsSource:
    """Reads the settings, and reloads the sections that can change without a restart.

    `current` holds the settings in effect, including the peers that were added in the console.
    `written` holds only those from the file and the environment. A file that is not `required` may
    be created later.
    """

    def __init__(
        self, path: Path | None, *, required: bool = True, environ: Mapping[str, str] = os.environ
    ) -> None:
        self.path = path
        self._folder = path.parent if path else None  # relative paths in the file start here
        self._required = required
        self._environ = environ
        self._content = self._read()
        # The file must be valid on its own, because the added peers can only be read later.
        self.current = self.written = self._parse(self._content)
        self.read_at = time.time()
        self.added: AddedPeers = {}
        self.added_version = 0
        self.unused: dict[str, str] = {}  # why each conflicting added peer is left out

    def set_deidentification_secret(self, secret: str) -> None:
        """Set `deidentification.secret`, for a site that has not configured one."""
        self._environ = {**self._environ, f"{_PREFIX}DEIDENTIFICATION__SECRET": secret}
        self.current = self.written = self._parse(self._content)

    def add_peers(self, version: int, added: AddedPeers) -> None:
        """Replace the added peers, unless this version of them is already loaded or is older."""
        if version > self.added_version:
            self.added = added
            self.added_version = version
            self._combine()
            log.info("added peers loaded", version=version)

    def with_peers(self, added: AddedPeers) -> Settings:
        """Return the written settings plus these peers, or raise `UsageError` if they conflict."""
        written = self.written
        if clashes := added.keys() & written.peers.keys():
            raise UsageError(f"{min(clashes)} is in the settings file. Change it there.")
        peers = written.peers | {ae_title: values for ae_title, (values, _) in added.items()}
        added_routes = [{"to": [ae_title]} for ae_title, (_, forward) in added.items() if forward]
        routes = [*written.routes, *added_routes]
        try:
            values = dict(written) | {"peers": peers, "routes": routes}
            return Settings.model_validate(values, context=self._folder)
        except ValidationError as error:
            raise UsageError(explain_validation_error(error, "The peer", {})) from None

    def _combine(self) -> None:
        """Set `current`. An added peer that conflicts with the file is left out; the rest stay."""
        self.unused = {}
        try:
            self.current = self.with_peers(self.added) if self.added else self.written
        except UsageError:
            valid: AddedPeers = {}
            # One added peer may refer to another, so the list is tried twice.
            for ae_title in [*self.added, *self.added]:
                candidates = {**valid, ae_title: self.added[ae_title]}
                try:
                    self.with_peers(candidates)
                    valid = candidates
                    self.unused.pop(ae_title, None)
                except UsageError as error:
                    self.unused[ae_title] = str(error)
            self.current = self.with_peers(valid)
            log.warning("added peers are not in use", reasons=self.unused)

    async def follow(self, on_change: Callable[[list[str]], None]) -> None:
        """Reload the file whenever it changes, and pass the changed keys to `on_change`."""
        previous_read = self._content
        while True:
            await asyncio.sleep(0.5)
            content = await asyncio.to_thread(self._read)
            # An editor may be halfway through saving, so wait for two equal reads in a row.
            if content == previous_read and content != self._content:
                self._reload(content, on_change)
            previous_read = content

    def _reload(self, content: bytes, on_change: Callable[[list[str]], None]) -> None:
        self._content = content
        try:
            reloaded = self._parse(content)
        except UsageError as error:
            log.error("settings not reloaded; the previous ones stay in effect", reason=str(error))
            return
        if changes := _changed_keys(self.written, reloaded):
            on_change(changes)
        sections = {name: getattr(reloaded, name) for name in _RELOADABLE}
        self.written = self.written.model_copy(update=sections)
        self.read_at = time.time()
        self._combine()
        log.info("peers reloaded", peers=len(reloaded.peers), routes=len(reloaded.routes))
        if changed := [name for name, value in reloaded if value != getattr(self.written, name)]:
            log.warning("these sections change only with a restart", sections=changed)

    def _read(self) -> bytes:
        if self.path is None or not (self._required or self.path.exists()):
            return b""
        try:
            return self.path.read_bytes()
        except OSError as error:
            raise UsageError(
                f"Cannot read the settings in {self.path}: {describe(error)}."
            ) from None

    def _parse(self, content: bytes) -> Settings:
        values = parse_toml(content, str(self.path))
        variables = self._apply_variables(values)
        try:
            return Settings.model_validate(values, context=self._folder)
        except ValidationError as error:
            raise UsageError(explain_validation_error(error, str(self.path), variables)) from None

    def _apply_variables(self, values: dict[str, Any]) -> dict[KeyPath, str]:
        """Override `values` with the environment, and return the variable that set each key."""
        applied = {}
        for name, value in sorted(self._environ.items()):
            parts = name.removeprefix(_PREFIX).split("__")
            keys = [part.lower() for part in parts]
            if not name.startswith(_PREFIX):
                continue
            # Others, such as DIMSEHUB_DATA, are for the command line or come from Kubernetes.
            if len(keys) == 1 and keys[0] not in _RELOADABLE:
                continue
            if len(keys) > 1 and keys[0] in NAMED_SECTIONS:
                keys[1] = parts[1]  # an AE title keeps its letter case
            section = values
            for key in keys[:-1]:
                if not isinstance(section.get(key), dict):
                    section[key] = {}
                section = section[key]
            section[keys[-1]] = _parse_variable(value)
            applied[tuple(keys)] = name
        return applied


def _changed_keys(old: Settings, new: Settings) -> list[str]:
    """Return the keys that a reload changes, without their values, which may be secrets."""

    def differing(before: Any, after: Any, path: str) -> Iterator[str]:
        if isinstance(before, dict) and isinstance(after, dict):
            for key in before | after:
                yield from differing(before.get(key), after.get(key), f"{path}.{key}")
        elif before != after:
            key = path.removeprefix(".")
            if before is None:
                yield f"{key} added"
            elif after is None:
                yield f"{key} removed"
            else:
                yield key

    return [
        *differing(old.model_dump(include=_RELOADABLE), new.model_dump(include=_RELOADABLE), "")
    ]


def parse_toml(content: bytes, name: str) -> dict[str, Any]:
    """Parse a TOML file. `name` is for the error message."""
    try:
        return tomllib.loads(decode_text(content, name))
    except tomllib.TOMLDecodeError as error:
        raise UsageError(
            f"{name} is not valid TOML: {error}. "
            'Each line must be a [section] or key = value, with text in "straight quotes".'
        ) from None


def _parse_variable(value: str) -> object:
    """Parse the value of a variable as JSON if it is a list or a table."""
    try:
        return json.loads(value) if value.startswith(("[", "{")) else value
    except ValueError:
        return value  # an IPv6 address such as [::1]
