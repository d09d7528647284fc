"""This module backs up an embedded hub, which may be running and receiving images."""

import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from dimsehub.errors import DimsehubError, UsageError
from dimsehub.platform.adapters.sqlite_damage import advice, is_damaged, means_damage
from dimsehub.util.files import whole_file
from dimsehub_cli.backup.copier import FileCopier, explaining_io_errors
from dimsehub_cli.backup.manifest import DAMAGED_FOLDER, Manifest, read_manifest, write_manifest
from dimsehub_cli.data_directory import SETTINGS_FILE, DataDirectory

_SECRET_FILES = ("token", "deidentification-secret")
_DATABASE_LOCK_TIMEOUT = 30.0  # seconds


@dataclass(frozen=True)
class BackupResult:
    """The result says what a backup did. Each set holds blob keys."""

    folder: Path
    copied: int  # the number of new files
    includes_blobs: bool  # False if the blobs are in S3
    damaged: set[str]  # damaged in the hub
    repaired: set[str]  # damaged in the backup, and copied again from the hub
    lost: set[str]  # damaged in the backup, and no longer in the hub

    @property
    def damaged_folder(self) -> Path:
        return self.folder / DAMAGED_FOLDER


def create_backup(directory: DataDirectory, folder: Path, *, quick: bool = False) -> BackupResult:
    """Back up the hub to `folder`. Unless `quick`, first verify the blobs that are there."""
    if not (directory.path / "events.db").exists():
        raise UsageError(
            f"{directory.path} holds no embedded hub. Give the hub's data directory with --data."
        )
    hub = directory.running_hub()
    # A running hub may have been started with another settings file, so use the paths it announced.
    locations = hub.files if hub and hub.files else directory.file_locations(directory.settings())
    blobs = Path(locations["blobs"]) if "blobs" in locations else None
    folder = folder.expanduser().resolve()
    if any(folder.is_relative_to(path.resolve()) for path in (directory.path, blobs) if path):
        raise UsageError("A backup must be outside the hub's data directory and its blob folder.")

    now = datetime.now(UTC)
    tables = folder / f"tables-{now:%Y%m%dT%H%M%S%f}"
    blob_copies = folder / "blobs"
    copier = FileCopier(quarantine=folder / DAMAGED_FOLDER)
    with explaining_io_errors(folder), nullcontext() if hub else directory.locked():
        hub_id = directory.secret("id")
        _claim_backup_folder(folder, hub_id)
        tables.mkdir(0o700)
        bad_copies = set() if quick else copier.quarantine_damaged_copies(blob_copies)
        # The blobs are copied twice. The first pass gets those that the hub may delete while the
        # copied databases still name them. The second gets those that arrived in the meantime.
        if blobs:
            copier.copy_tree(blobs, blob_copies)
        with _removed_on_failure(tables), ExitStack() as connections:
            with ExitStack() as write_locks:
                snapshots = _open_snapshots(directory.path, connections, write_locks)
                if blobs:  # The hub deletes an event's attachment as soon as it is handled.
                    copier.copy_tree(blobs, blob_copies, subfolder="attachments")
            for original, snapshot in snapshots.items():
                _copy_database(original, snapshot, tables / original.name)
        if blobs:
            copier.copy_tree(blobs, blob_copies)
        copier.copy_tree(directory.path / "films", folder / "films")
        _copy_settings_and_secrets(directory.path, Path(locations["settings"]), tables)
        manifest = Manifest(
            hub=hub_id, time=now.isoformat(), tables=tables.name, damaged=sorted(copier.damaged)
        )
        write_manifest(folder, manifest)
        for earlier_tables in set(folder.glob("tables-*")) - {tables}:
            shutil.rmtree(earlier_tables)

    repaired = {key for key in bad_copies if (blob_copies / key).exists()}
    return BackupResult(
        folder=folder,
        copied=copier.copied,
        includes_blobs=blobs is not None,
        damaged=copier.damaged,
        repaired=repaired,
        lost=bad_copies - repaired - copier.damaged,
    )


def _claim_backup_folder(folder: Path, hub_id: str) -> None:
    """Mark an empty folder as this hub's backup. Refuse a folder that holds anything else."""
    folder.mkdir(0o700, parents=True, exist_ok=True)
    if all(entry.name == "lost+found" for entry in folder.iterdir()):
        write_manifest(folder, Manifest(hub=hub_id))
    manifest = read_manifest(folder)
    if manifest is None or manifest.hub != hub_id:
        raise UsageError(
            f"{folder} is neither empty nor a backup of this hub. Choose another directory."
        )


def _open_snapshots(
    data: Path, connections: ExitStack, write_locks: ExitStack
) -> dict[Path, sqlite3.Connection]:
    """Return a read transaction on each database. All of them show the same instant.

    The hub's writers wait until `write_locks` is closed. The snapshots stay valid after that, until
    `connections` is closed.
    """

    def connect(path: Path) -> closing[sqlite3.Connection]:
        return closing(sqlite3.connect(path, _DATABASE_LOCK_TIMEOUT, isolation_level=None))

    snapshots = {}
    for path in sorted(data.glob("*.db")):
        with _explaining_damage(path):
            write_locks.enter_context(connect(path)).execute("BEGIN IMMEDIATE")
            snapshot = connections.enter_context(connect(path))
            snapshot.execute("BEGIN")
            # SQLite takes the snapshot at the first read, not at BEGIN.
            snapshot.execute("SELECT count(*) FROM sqlite_master").fetchall()
            snapshots[path] = snapshot
    return snapshots


def _copy_database(original: Path, snapshot: sqlite3.Connection, target: Path) -> None:
    with _explaining_damage(original), closing(sqlite3.connect(target)) as copy:
        snapshot.backup(copy)
        if is_damaged(copy):
            raise _damaged_database_error(original)


def _copy_settings_and_secrets(data: Path, settings_file: Path, target: Path) -> None:
    originals = {name: data / name for name in _SECRET_FILES} | {SETTINGS_FILE: settings_file}
    for name, original in originals.items():
        with suppress(FileNotFoundError), whole_file(target / name, mode=0o600) as copy:
            copy.write(original.read_bytes())


@contextmanager
def _removed_on_failure(tables: Path) -> Iterator[None]:
    """Remove an unfinished copy of the databases, because an operator might restore from it."""
    try:
        yield
    except BaseException:
        shutil.rmtree(tables, ignore_errors=True)
        raise


@contextmanager
def _explaining_damage(database: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        if means_damage(error):
            raise _damaged_database_error(database) from None
        raise


def _damaged_database_error(database: Path) -> DimsehubError:
    return DimsehubError(f"No database was backed up; the earlier copies stay. {advice(database)}")
