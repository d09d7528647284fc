"""This module restores a backup into an empty data directory."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from dimsehub.archive.blob_names import checksum_in
from dimsehub.errors import UsageError
from dimsehub.util.files import flush_folder, make_durable_folder
from dimsehub_cli.backup.copier import FileCopier, explaining_io_errors
from dimsehub_cli.backup.manifest import DAMAGED_FOLDER, FORMAT_VERSION, read_manifest
from dimsehub_cli.data_directory import SETTINGS_FILE, DataDirectory


@dataclass(frozen=True)
class RestoreResult:
    """The result says which backup was restored, and which of its blobs are damaged."""

    backup_time: str  # in ISO 8601, and in UTC
    damaged: set[str]  # blob keys


def restore_backup(directory: DataDirectory, folder: Path) -> RestoreResult:
    """Copy the backup in `folder` to the data directory. A settings file that is there stays."""
    folder = folder.expanduser().resolve()
    manifest = read_manifest(folder)
    if manifest is None or manifest.tables is None:
        raise UsageError(
            f"{folder} holds no finished backup. Give the directory that `dimsehub backup` wrote."
        )
    if manifest.format != FORMAT_VERSION:
        raise UsageError("A later release made this backup. Restore it with that release.")
    tables = folder / Path(manifest.tables).name  # The name must not lead out of the backup.

    copier = FileCopier()
    with explaining_io_errors(directory.path), directory.locked():
        if any(directory.path.glob("*.db")):
            raise UsageError(f"{directory.path} holds a hub. Give an empty directory with --data.")
        if blobs := _blob_folder(directory, tables):
            copier.copy_tree(folder / "blobs", blobs)
            _restore_damaged_blobs(copier, folder / DAMAGED_FOLDER, blobs, manifest.damaged)
        copier.copy_tree(folder / "films", directory.path / "films")
        has_own_settings = (directory.path / SETTINGS_FILE).exists()
        # The databases come last, because they mark the directory as holding a hub.
        for path in sorted(tables.iterdir(), key=lambda path: path.suffix == ".db"):
            if not (path.name == SETTINGS_FILE and has_own_settings):
                copier.copy_file(tables, directory.path, path.name)
        flush_folder(directory.path)
    return RestoreResult(manifest.time, copier.damaged)


def _blob_folder(directory: DataDirectory, tables: Path) -> Path | None:
    """Return where the restored hub will keep its blobs, or None if they are in S3.

    The settings come from `--config`, or else from the data directory, or else from the backup.
    """
    candidates = (directory.path / SETTINGS_FILE, tables / SETTINGS_FILE)
    settings_file = directory.config or next(filter(Path.exists, candidates), None)
    locations = directory.file_locations(DataDirectory(directory.path, settings_file).settings())
    if "blobs" not in locations:
        return None
    blobs = Path(locations["blobs"])
    if not blobs.is_relative_to(directory.path) and any(blobs.glob("*")):
        raise UsageError(
            f"The settings put blobs in {blobs}, which is in use. "
            "Empty it, or give other settings with --config."
        )
    return blobs


def _restore_damaged_blobs(
    copier: FileCopier, quarantine: Path, blobs: Path, keys: list[str]
) -> None:
    """Restore the damaged blobs too: the index names them, and they may still be of some use."""
    for key in keys:
        if checksum_in(key) and not (blobs / key).exists():
            make_durable_folder((blobs / key).parent)
            with suppress(FileNotFoundError):
                copier.copy_file(quarantine, blobs, key)
            copier.damaged.add(key)
