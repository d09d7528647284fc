"""This module reads and writes the manifest, which identifies a directory as a hub's backup."""

import json
from dataclasses import dataclass, field
from pathlib import Path

from dimsehub.util.files import whole_file

FORMAT_VERSION = 1
DAMAGED_FOLDER = "damaged"

_FILE_NAME = "backup.json"


@dataclass(frozen=True)
class Manifest:
    """The manifest describes the latest finished backup. Before the first one, it has no tables."""

    hub: str | None  # the random ID in the file `id` of the hub's data directory
    format: int | None = FORMAT_VERSION
    time: str = ""  # in ISO 8601, and in UTC
    tables: str | None = None  # the name of the folder with the databases
    damaged: list[str] = field(default_factory=list)  # the keys of the hub's damaged blobs


def read_manifest(folder: Path) -> Manifest | None:
    """Return the manifest of a backup directory, or None if it is missing or unreadable."""
    try:
        values = dict(json.loads((folder / _FILE_NAME).read_bytes()))
    except (OSError, ValueError, TypeError):
        return None
    return Manifest(
        hub=values.get("hub"),
        format=values.get("format"),
        time=str(values.get("time", "")),
        tables=str(values["tables"]) if "tables" in values else None,
        damaged=values.get("damaged", []),
    )


def write_manifest(folder: Path, manifest: Manifest) -> None:
    values: dict[str, object] = {"format": manifest.format, "hub": manifest.hub}
    if manifest.tables:
        values |= {"time": manifest.time, "tables": manifest.tables, "damaged": manifest.damaged}
    with whole_file(folder / _FILE_NAME) as file:
        file.write(json.dumps(values).encode())
