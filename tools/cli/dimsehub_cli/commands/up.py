"""`dimsehub up` runs the hub in embedded mode."""

from dimsehub_cli.data_directory import DataDirectory
from dimsehub_cli.options import Config, Data


def up(config: Config = None, data: Data = None) -> None:
    """Run the whole hub in one process (embedded mode).

    The hub needs no other server and no settings. It keeps its images and databases in the data
    directory. Ctrl-C or SIGTERM lets the work in progress finish, and then stops the hub.

    Examples:
        dimsehub up
        dimsehub up --data /srv/dimsehub --config /etc/dimsehub.toml
    """
    from dimsehub_cli.bootstrap.hub import run_embedded_hub

    run_embedded_hub(DataDirectory(data, config))
