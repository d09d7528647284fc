"""`dimsehub backup` and `dimsehub restore`, for an embedded hub."""

import json
import shutil
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from dimsehub.archive.blob_names import checksum_in
from dimsehub.errors import DimsehubError, UsageError, describe
from dimsehub.platform.adapters.sqlite_damage import advice, is_damaged, means_damage
from dimsehub.util.files import flush_folder, make_durable_folder, whole_file
from dimsehub_cli import output
from dimsehub_cli.backup.copier import Copier
from dimsehub_cli.data_directory import DataDirectory

_MANIFEST, _FORMAT = "backup.json", 1
_SETTINGS, _SECRETS = "dimsehub.toml", ("token", "deidentification-secret")
_DAMAGED = "damaged"  # the folder for copies that fail their checksum
_PATIENCE = 30.0


def backup(place: DataDirectory, folder: Path, *, quick: bool = False) -> None:
    if not (place.data / "events.db").exists():
        raise UsageError(f"{place.data} holds no embedded hub. Name its data folder with --data.")
    hub, folder = place.running_hub(), folder.expanduser().resolve()
    copier = Copier(folder / _DAMAGED)
    files = (hub and hub.files) or place.files(place.settings())
    blobs = Path(files["blobs"]) if "blobs" in files else None
    if any(folder.is_relative_to(each.resolve()) for each in (place.data, blobs) if each):
        raise UsageError("A backup must lie outside the hub's own folders.")
    now = datetime.now(UTC)
    tables = folder / f"tables-{now:%Y%m%dT%H%M%S%f}"
    with _disk(folder), nullcontext() if hub else place.claimed():
        _check_target(folder, own := place.secret("id"))
        tables.mkdir(0o700)
        spoilt = [] if quick else copier.set_damaged_copies_aside(folder / "blobs")
        if blobs:  # first, since the hub deletes some that the tables still name
            copier.tree(blobs, folder / "blobs")
        with _removed_on_failure(tables), _one_moment(place.data) as (databases, let_go):
            if blobs:
                copier.tree(blobs, folder / "blobs", "attachments")
            let_go()
            for name, database in databases.items():
                original = place.data / name
                with _named_if_damaged(original), closing(sqlite3.connect(tables / name)) as copy:
                    database.backup(copy)
                    if is_damaged(copy):
                        raise _not_backed_up(original)
        if blobs:
            copier.tree(blobs, folder / "blobs")
        copier.tree(place.data / "films", folder / "films")
        kept = {name: place.data / name for name in _SECRETS} | {_SETTINGS: Path(files["settings"])}
        for name, path in kept.items():
            with suppress(FileNotFoundError), whole_file(tables / name, mode=0o600) as copy:
                copy.write(path.read_bytes())
        damaged = sorted(copier.damaged)
        _write_manifest(folder, own, time=now.isoformat(), tables=tables.name, damaged=damaged)
        for earlier in {*folder.glob("tables-*")} - {tables}:
            shutil.rmtree(earlier)
    output.say(f"Backed up to {folder}: the tables, and {output.count(copier.copied, 'new file')}.")
    if not blobs:
        output.note("The blobs are in S3, and not in it. Copy the bucket now, after the tables.")
    if replaced := [key for key in spoilt if (folder / "blobs" / key).exists()]:
        output.note(f"Replaced {output.count(len(replaced), 'damaged file')} in the backup.")
    if gone := {*spoilt} - {*replaced} - copier.damaged:
        output.note(
            f"Moved {output.count(len(gone), 'damaged file')} that the hub no longer has "
            f"to {folder / _DAMAGED}."
        )
    _complain(
        copier.damaged,
        "The rest is backed up. `dimsehub verify` lists the damage. Put back an intact file, "
        "or have the instance sent again.",
    )


def restore(place: DataDirectory, folder: Path) -> None:
    folder, copier = folder.expanduser().resolve(), Copier()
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
        if blobs := place.files(DataDirectory(place.data, own).settings()).get("blobs"):
            if not Path(blobs).is_relative_to(place.data) and any(Path(blobs).glob("*")):
                raise UsageError(
                    f"The settings put blobs in {blobs}, which is in use. "
                    "Empty it, or give other settings with --config."
                )
            copier.tree(folder / "blobs", Path(blobs))
            _restore_damaged(copier, folder, Path(blobs), manifest.get("damaged", []))
        copier.tree(folder / "films", place.data / "films")
        for path in sorted(tables.iterdir(), key=lambda each: each.suffix == ".db"):
            if not (path.name == _SETTINGS and (place.data / _SETTINGS).exists()):
                copier.file(tables, place.data, path.name)
        flush_folder(place.data)
    output.say(f"Restored the hub as of {str(manifest['time'])[:19]} UTC into {place.data}.")
    output.say(
        "It goes on with its queues when it starts. `dimsehub verify` checks it before that."
    )
    _complain(copier.damaged, "The rest is restored.")


def _restore_damaged(copier: Copier, folder: Path, blobs: Path, keys: list[str]) -> None:
    """The restored index names these blobs, and a damaged image may still be of use."""
    for key in filter(checksum_in, keys):
        if not (blobs / key).exists():
            make_durable_folder((blobs / key).parent)
            with suppress(FileNotFoundError):
                copier.file(folder / _DAMAGED, blobs, key)
            copier.damaged.add(key)


def _not_backed_up(database: Path) -> DimsehubError:
    return DimsehubError(f"No database was backed up; the earlier copies stay. {advice(database)}")


@contextmanager
def _named_if_damaged(database: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        if means_damage(error):
            raise _not_backed_up(database) from None
        raise


@contextmanager
def _removed_on_failure(tables: Path) -> Iterator[None]:
    """Only a finished copy may stay, since an operator takes single files from it."""
    try:
        yield
    except BaseException:
        shutil.rmtree(tables, ignore_errors=True)
        raise


@contextmanager
def _one_moment(data: Path) -> Iterator[tuple[dict[str, sqlite3.Connection], Callable[[], None]]]:
    """Every database as of the same instant. Writers wait until they are let go."""

    def opened(path: Path) -> closing[sqlite3.Connection]:
        return closing(sqlite3.connect(path, _PATIENCE, isolation_level=None))

    with ExitStack() as reading, ExitStack() as holding:
        databases = {}
        for path in sorted(data.glob("*.db")):
            with _named_if_damaged(path):
                holding.enter_context(opened(path)).execute("BEGIN IMMEDIATE")
                databases[path.name] = database = reading.enter_context(opened(path))
                database.execute("BEGIN")
                database.execute("SELECT count(*) FROM sqlite_master").fetchall()  # the snapshot
        yield databases, holding.close


def _check_target(folder: Path, own: str) -> None:
    folder.mkdir(0o700, parents=True, exist_ok=True)
    if not any(each.name != "lost+found" for each in folder.iterdir()):
        _write_manifest(folder, own)
    if _manifest(folder).get("hub") != own:
        raise UsageError(f"{folder} is neither empty nor a backup of this hub. Name another.")


def _manifest(folder: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((folder / _MANIFEST).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def _write_manifest(folder: Path, own: str, **values: object) -> None:
    with whole_file(folder / _MANIFEST) as file:
        file.write(json.dumps({"format": _FORMAT, "hub": own, **values}).encode())


def _complain(damaged: set[str], remedy: str) -> None:
    if damaged:
        amount = output.count(len(damaged), "blob")
        raise DimsehubError(f"{amount} failed the checksum, such as {min(damaged)}. {remedy}")


@contextmanager
def _disk(folder: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, sqlite3.Error) as error:
        where = getattr(error, "filename", None) or folder
        why = describe(error) if isinstance(error, OSError) else error
        raise DimsehubError(f"It failed at {where}: {why}. Mend that and run it again.") from None
