"""`dimsehub restore` restores an embedded hub from a backup."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from dimsehub.errors import DimsehubError
from dimsehub_cli import output
from dimsehub_cli.data_directory import DataDirectory
from dimsehub_cli.options import Config, Data


def restore(
    folder: Annotated[
        Path, Argument(metavar="DIR", help="The directory that `dimsehub backup` wrote.")
    ],
    config: Config = None,
    data: Data = None,
) -> None:
    """Restore a backup into an empty data directory.

    The command refuses a data directory that already holds a hub. It verifies the checksum of every
    stored file while it copies.

    Examples:
        dimsehub restore /mnt/backup/dimsehub --data /srv/dimsehub
    """
    from dimsehub_cli.backup.copier import describe_damage
    from dimsehub_cli.backup.restore import restore_backup

    directory = DataDirectory(data, config)
    result = restore_backup(directory, folder)
    output.info(f"Restored the hub as of {result.backup_time[:19]} UTC into {directory.path}.")
    output.info(
        "The hub resumes its queued jobs when it starts. You can run `dimsehub verify` before that."
    )
    if result.damaged:
        raise DimsehubError(f"{describe_damage(result.damaged)} The rest is restored.")
