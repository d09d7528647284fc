"""`dimsehub backup` backs up an embedded hub."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from dimsehub.errors import DimsehubError
from dimsehub.util.wording import count
from dimsehub_cli import output
from dimsehub_cli.data_directory import DataDirectory
from dimsehub_cli.options import Config, Data


def backup(
    folder: Annotated[
        Path,
        Argument(metavar="DIR", help="A new or empty directory, or an earlier backup of this hub."),
    ],
    quick: Annotated[
        bool,
        Option("--quick", help="Do not verify the files that are already in the backup."),
    ] = False,
    config: Config = None,
    data: Data = None,
) -> None:
    """Back up an embedded hub to a directory.

    The hub may be running. The backup holds the databases, the stored files (blobs), the films, the
    settings and the secrets. If the directory has an earlier backup, only new files are copied.

    Examples:
        dimsehub backup /mnt/backup/dimsehub
    """
    from dimsehub_cli.backup.copier import describe_damage
    from dimsehub_cli.backup.create import create_backup

    result = create_backup(DataDirectory(data, config), folder, quick=quick)
    new_files = count(result.copied, "new file")
    output.info(f"Backed up to {result.folder}: the databases, and {new_files}.")
    if not result.includes_blobs:
        output.warn(
            "The blobs are in S3, so this backup does not contain them. Copy the bucket now: "
            "its copy must be newer than the copy of the databases."
        )
    if result.repaired:
        output.warn(f"Replaced {count(len(result.repaired), 'damaged file')} in the backup.")
    if result.lost:
        output.warn(
            f"Moved {count(len(result.lost), 'damaged file')} that the hub no longer has "
            f"to {result.damaged_folder}."
        )
    if result.damaged:
        raise DimsehubError(
            f"{describe_damage(result.damaged)} The rest is backed up. `dimsehub verify` lists the "
            "damage. Put back an intact file, or have the instance sent again."
        )
