"""Read the settings file and the variables, and follow the changes that need no restart."""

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
from dimsehub.settings.messages import BY_TITLE, KeyPath, explain
from dimsehub.settings.model import Settings
from dimsehub.util.text_files import decode_text

log = structlog.get_logger()

_PREFIX = "DIMSEHUB_"
_RELOADED = {"routes", "worklist", "mpps", "dose", *BY_TITLE}

AddedPeers = Mapping[str, tuple[dict[str, Any], bool]]  # each with whether all is forwarded to it


class SettingsSource:
    """Holds the `current` settings. A file that is not `required` may appear later."""

    def __init__(
        self, path: Path | None, *, required: bool = True, environ: Mapping[str, str] = os.environ
    ) -> None:
        self.path = path
        self._required = required
        self._environ = environ
        self._content = self._read()
        # What is `written` must be valid alone, since it is read before the added peers can be.
        self.current = self.written = self._parse(self._content)
        self.read_at = time.time()
        self.added: AddedPeers = {}
        self.added_version = 0
        self.unused: dict[str, str] = {}  # the added peers that do not fit, with the reason

    def supply_secret(self, secret: str) -> None:
        """For a site that has set no `deidentification.secret`."""
        self._environ = {**self._environ, f"{_PREFIX}DEIDENTIFICATION__SECRET": secret}
        self.current = self.written = self._parse(self._content)

    def add_peers(self, version: int, added: AddedPeers) -> None:
        if version > self.added_version:
            self.added, self.added_version = added, version
            self._combine()
            log.info("added peers loaded", version=version)

    def with_peers(self, added: AddedPeers) -> Settings:
        """The written settings with these beside them. Raises `UsageError` if they do not fit."""
        written = self.written
        if title := min(added.keys() & written.peers.keys(), default=""):
            raise UsageError(f"{title} is in the settings file. Change it there.")
        peers = written.peers | {title: values for title, (values, _) in added.items()}
        routes = [*written.routes, *({"to": [t]} for t, (_, forward) in added.items() if forward)]
        try:
            values = dict(written) | {"peers": peers, "routes": routes}
            return Settings.model_validate(values, context=self.path and self.path.parent)
        except ValidationError as error:
            raise UsageError(explain(error, "The peer", {})) from None

    def _combine(self) -> None:
        """One added peer that the file has since contradicted must not cost the others."""
        self.unused = {}
        try:
            self.current = self.with_peers(self.added) if self.added else self.written
        except UsageError:
            fitting: AddedPeers = {}
            # One may name another, so those that failed get a second turn.
            for title in [*self.added] * 2:
                try:
                    self.with_peers(more := {**fitting, title: self.added[title]})
                    fitting = more
                    self.unused.pop(title, None)
                except UsageError as error:
                    self.unused[title] = str(error)
            self.current = self.with_peers(fitting)
            log.warning("added peers are not in use", reasons=self.unused)

    async def follow(self, on_change: Callable[[list[str]], None]) -> None:
        candidate = self._content
        while True:
            await asyncio.sleep(0.5)
            content = await asyncio.to_thread(self._read)
            # Only what reads the same twice is taken: an editor may be halfway through saving.
            if content == candidate != self._content:
                self._reload(content, on_change)
            candidate = content

    def _reload(self, content: bytes, on_change: Callable[[list[str]], None]) -> None:
        self._content = content
        try:
            fresh = self._parse(content)
        except UsageError as error:
            log.error("settings not reloaded; the earlier ones stay", reason=str(error))
            return
        if changes := _changes(self.written, fresh):
            on_change(changes)
        self.written = self.written.model_copy(update={k: getattr(fresh, k) for k in _RELOADED})
        self.read_at = time.time()
        self._combine()
        log.info("peers reloaded", peers=len(fresh.peers), routes=len(fresh.routes))
        if changed := [name for name, value in fresh if value != getattr(self.written, name)]:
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
            return Settings.model_validate(values, context=self.path and self.path.parent)
        except ValidationError as error:
            raise UsageError(explain(error, str(self.path), variables)) from None

    def _apply_variables(self, values: dict[str, Any]) -> dict[KeyPath, str]:
        """Lay the variables over the file's values, and return the name that set each key."""
        applied = {}
        for name, value in sorted(self._environ.items()):
            parts = name.removeprefix(_PREFIX).split("__")
            # DIMSEHUB_DATA and the like are for the command line, or Kubernetes has added them.
            if not name.startswith(_PREFIX) or (
                len(parts) == 1 and parts[0].lower() not in _RELOADED
            ):
                continue
            # An AE title keeps its case.
            by_title = parts[0].lower() in BY_TITLE
            keys = [p if i == 1 and by_title else p.lower() for i, p in enumerate(parts)]
            section = values
            for key in keys[:-1]:
                if not isinstance(section.get(key), dict):
                    section[key] = {}
                section = section[key]
            section[keys[-1]] = _structured(value)
            applied[tuple(keys)] = name
        return applied


def _changes(old: Settings, new: Settings) -> list[str]:
    """The keys that a reload changes. Their values may be secrets."""

    def differing(before: Any, after: Any, path: str) -> Iterator[str]:
        if isinstance(before, dict) and isinstance(after, dict):
            for key in before | after:
                yield from differing(before.get(key), after.get(key), f"{path}.{key}")
        elif before != after:
            yield path[1:] + (" added" if before is None else " removed" if after is None else "")

    return [*differing(old.model_dump(include=_RELOADED), new.model_dump(include=_RELOADED), "")]


def parse_toml(content: bytes, name: str) -> dict[str, Any]:
    try:
        return tomllib.loads(decode_text(content, name))
    except tomllib.TOMLDecodeError as error:
        raise UsageError(
            f"{name} is not valid TOML: {error}. "
            'Each line is a [section] or key = value, with text in "straight quotes".'
        ) from None


def _structured(value: str) -> object:
    try:
        return json.loads(value) if value.startswith(("[", "{")) else value
    except ValueError:
        return value  # such as [::1]
