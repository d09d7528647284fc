"""`dimsehub backup` and `dimsehub restore`, for an embedded hub."""

import hashlib
import json
import os
import shutil
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext, suppress
from datetime import UTC, datetime
from pathlib import Path

from dimsehub.archive import checksum_in
from dimsehub.errors import DimsehubError, UsageError, describe
from dimsehub.files import flush_folder, make_durable_folder, whole_file
from dimsehub_cli import output
from dimsehub_cli.place import Place

_MANIFEST, _FORMAT = "backup.json", 1
_SETTINGS, _SECRETS = "dimsehub.toml", ("token", "deidentification-secret")
_DRAFTS = ("incoming", ".incoming")
_PATIENCE = 30.0


class _Copier:
    """A stored file never changes, so one that is there already is left."""

    def __init__(self) -> None:
        self.copied = 0
        self.damaged: set[str] = set()

    def tree(self, source: Path, target: Path, under: str = "") -> None:
        for folder, folders, names in os.walk(source / under, True, _unless_gone, followlinks=True):
            folders[:] = [name for name in folders if name not in _DRAFTS]
            place = Path(folder).relative_to(source)
            fresh = [
                name for name in names if name[0] != "." and not (target / place / name).exists()
            ]
            if fresh:
                make_durable_folder(target / place)
                for name in fresh:
                    with suppress(FileNotFoundError):  # the hub has finished with it
                        self.file(source, target, (place / name).as_posix())
                flush_folder(target / place)

    def file(self, source: Path, target: Path, key: str) -> None:
        digest = hashlib.sha256()
        with (
            (source / key).open("rb") as original,
            whole_file(target / key, mode=0o600, flush_name=False) as copy,
        ):
            while piece := original.read(1 << 20):
                digest.update(piece)
                copy.write(piece)
        self.copied += 1
        if checksum_in(key) not in (None, digest.hexdigest()):
            self.damaged.add(key)

    def complain(self, remedy: str) -> None:
        if self.damaged:
            amount = output.count(len(self.damaged), "blob")
            raise DimsehubError(
                f"{amount} failed the checksum, such as {min(self.damaged)}. {remedy}"
            )


def backup(place: Place, folder: Path) -> None:
    if not (place.data / "events.db").exists():
        raise UsageError(f"{place.data} holds no embedded hub. Name its data folder with --data.")
    hub, folder, copier = place.running_hub(), folder.expanduser().resolve(), _Copier()
    files = (hub and hub.files) or place.files(place.settings())
    blobs = Path(files["blobs"]) if "blobs" in files else None
    if any(folder.is_relative_to(each.resolve()) for each in (place.data, blobs) if each):
        raise UsageError("A backup must lie outside the hub's own folders.")
    now = datetime.now(UTC)
    tables = folder / f"tables-{now:%Y%m%dT%H%M%S%f}"
    with _disk(folder), nullcontext() if hub else place.claimed():
        _check_target(folder, own := place.secret("id"))
        tables.mkdir(0o700)
        if blobs:  # first, since the hub deletes some that the tables still name
            copier.tree(blobs, folder / "blobs")
        with _one_moment(place.data) as (databases, let_go):
            if blobs:
                copier.tree(blobs, folder / "blobs", "attachments")
            let_go()
            for name, database in databases.items():
                with closing(sqlite3.connect(tables / name)) as copy:
                    database.backup(copy)
        if blobs:
            copier.tree(blobs, folder / "blobs")
        copier.tree(place.data / "films", folder / "films")
        kept = {name: place.data / name for name in _SECRETS} | {_SETTINGS: Path(files["settings"])}
        for name, path in kept.items():
            with suppress(FileNotFoundError), whole_file(tables / name, mode=0o600) as copy:
                copy.write(path.read_bytes())
        _write_manifest(folder, own, time=now.isoformat(), tables=tables.name)
        for earlier in {*folder.glob("tables-*")} - {tables}:
            shutil.rmtree(earlier)
    output.say(f"Backed up to {folder}: the tables, and {output.count(copier.copied, 'new file')}.")
    if not blobs:
        output.note("The blobs are in S3, and not in it. Copy the bucket now, after the tables.")
    copier.complain("The rest is backed up. `dimsehub verify` lists the damage.")


def restore(place: Place, folder: Path) -> None:
    folder, copier = folder.expanduser().resolve(), _Copier()
    manifest = _manifest(folder)
    if "tables" not in manifest:
        raise UsageError(f"{folder} holds no finished backup. Name the folder that `backup` wrote.")
    if manifest["format"] != _FORMAT:
        raise UsageError("A later release made this backup. Restore it with that one.")
    tables = folder / Path(str(manifest["tables"])).name
    with _disk(place.data), place.claimed():
        if any(place.data.glob("*.db")):
            raise UsageError(f"{place.data} holds a hub. Name an empty folder with --data.")
        candidates = (each / _SETTINGS for each in (place.data, tables))
        own = place.config or next(filter(Path.exists, candidates), None)
        if blobs := place.files(Place(place.data, own).settings()).get("blobs"):
            if not Path(blobs).is_relative_to(place.data) and any(Path(blobs).glob("*")):
                raise UsageError(
                    f"The settings put blobs in {blobs}, which is in use. "
                    "Empty it, or give other settings with --config."
                )
            copier.tree(folder / "blobs", Path(blobs))
        copier.tree(folder / "films", place.data / "films")
        for path in sorted(tables.iterdir(), key=lambda each: each.suffix == ".db"):
            if not (path.name == _SETTINGS and (place.data / _SETTINGS).exists()):
                copier.file(tables, place.data, path.name)
        flush_folder(place.data)
    output.say(f"Restored the hub as of {str(manifest['time'])[:19]} UTC into {place.data}.")
    output.say(
        "It goes on with its queues when it starts. `dimsehub verify` checks it before that."
    )
    copier.complain("The rest is restored.")


@contextmanager
def _one_moment(data: Path) -> Iterator[tuple[dict[str, sqlite3.Connection], Callable[[], None]]]:
    """Every database as of the same instant. Writers wait until they are let go."""

    def opened(path: Path) -> closing[sqlite3.Connection]:
        return closing(sqlite3.connect(path, _PATIENCE, isolation_level=None))

    with ExitStack() as reading, ExitStack() as holding:
        databases = {}
        for path in sorted(data.glob("*.db")):
            holding.enter_context(opened(path)).execute("BEGIN IMMEDIATE")
            databases[path.name] = database = reading.enter_context(opened(path))
            database.execute("BEGIN")
            database.execute("SELECT count(*) FROM sqlite_master").fetchall()  # takes the snapshot
        yield databases, holding.close


def _check_target(folder: Path, own: str) -> None:
    folder.mkdir(0o700, parents=True, exist_ok=True)
    if not any(each.name != "lost+found" for each in folder.iterdir()):
        _write_manifest(folder, own)
    if _manifest(folder).get("hub") != own:
        raise UsageError(f"{folder} is neither empty nor a backup of this hub. Name another.")


def _manifest(folder: Path) -> dict[str, object]:
    try:
        return dict(json.loads((folder / _MANIFEST).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def _write_manifest(folder: Path, own: str, **values: str) -> None:
    with whole_file(folder / _MANIFEST) as file:
        file.write(json.dumps({"format": _FORMAT, "hub": own, **values}).encode())


def _unless_gone(error: OSError) -> None:
    if not isinstance(error, FileNotFoundError):
        raise error


@contextmanager
def _disk(folder: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, sqlite3.Error) as error:
        where = getattr(error, "filename", None) or folder
        why = describe(error) if isinstance(error, OSError) else error
        raise DimsehubError(f"It failed at {where}: {why}. Mend that and run it again.") from None
