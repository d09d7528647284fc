"""`dimsehub serve` runs one service of a cluster."""

from enum import StrEnum
from typing import Annotated

from typer import Argument

from dimsehub_cli.options import ClusterConfig


class ServiceName(StrEnum):
    """These are the services that can run in a process of their own."""

    GATEWAY = "gateway"
    DICOMWEB = "dicomweb"
    STORAGE = "storage"
    COMMITMENT = "commitment"
    WORKLIST = "worklist"
    PRINT = "print"
    MEDIA = "media"
    CONSOLE = "console"


def serve(
    name: Annotated[
        ServiceName, Argument(metavar="NAME", help=f"The service: {', '.join(ServiceName)}.")
    ],
    config: ClusterConfig = None,
) -> None:
    """Run one service of a cluster (cluster mode).

    The services of a cluster share Kafka, Redis, PostgreSQL and a blob store.

    Examples:
        dimsehub serve gateway --config cluster.toml
    """
    from dimsehub_cli.bootstrap.hub import run_cluster_service

    run_cluster_service(name.value, config)
