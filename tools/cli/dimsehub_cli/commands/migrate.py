"""`dimsehub migrate` upgrades the tables of a cluster."""

from typing import Annotated

from typer import Option

from dimsehub_cli.options import ClusterConfig


def migrate(
    wait: Annotated[
        int,
        Option(min=0, metavar="SECONDS", help="Wait up to this long if PostgreSQL is unavailable."),
    ] = 0,
    config: ClusterConfig = None,
) -> None:
    """Upgrade the PostgreSQL tables of a cluster to this release.

    An embedded hub does not need this command, because `dimsehub up` upgrades its own tables.

    Examples:
        dimsehub migrate --config cluster.toml --wait 60
    """
    from dimsehub_cli.bootstrap.migration import migrate_cluster

    migrate_cluster(config, wait)
