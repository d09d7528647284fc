"""This module creates the services of one process, and the host that runs them.

Each service is imported only when it is created, so that a process loads only the code it runs.
"""

import gc
import socket
from collections.abc import Collection
from pathlib import Path

import sqlalchemy as sa

from dimsehub.archive.blob_store_check import BlobIndex, GatewayStoreCheck, IndexedStoreCheck
from dimsehub.platform.adapters.local_calls import LocalCalls
from dimsehub.platform.added_peers import AddedPeerLoader
from dimsehub.platform.audit.recorder import start_buffering
from dimsehub.platform.event_log.service import EventLogService
from dimsehub.platform.ports import Ports
from dimsehub.platform.runtime.audit_publisher import AuditPublisher
from dimsehub.platform.runtime.host import ServiceHost
from dimsehub.platform.service import Service
from dimsehub.settings import Settings, SettingsSource
from dimsehub.util.sockets import listen
from dimsehub_cli.bootstrap.wiring import film_folder_opener

Sockets = dict[str, socket.socket]  # the listening sockets of a service, by the port's setting


def open_sockets(service: str, settings: Settings) -> Sockets:
    """Listen on the DICOM or HL7 ports of a service. The HTTP port belongs to the host."""
    if service == "gateway":
        host = settings.dicom.host
        return {key: listen("dicom", host, port, key) for key, port in settings.dicom.ports.items()}
    if service == "worklist" and settings.hl7.port is not None:
        return {"port": listen("hl7", settings.hl7.host, settings.hl7.port)}
    return {}


def build_host(
    sockets_by_service: dict[str, Sockets],
    ports: Ports,
    local_calls: LocalCalls,
    source: SettingsSource,
    token: str,
    data: Path | None = None,
) -> ServiceHost:
    """Return a host for the services that `sockets_by_service` names. They start in that order.

    `data` is the data directory of an embedded hub, and None in a cluster.
    """
    names = list(sockets_by_service)
    in_cluster = data is None
    audit_source = " ".join(names) if in_cluster else "dimsehub"
    audit_publisher = AuditPublisher(ports, audit_source, start_buffering())

    services: dict[str, Service] = {}
    if check := _blob_store_check(names, ports, source.current, in_cluster=in_cluster):
        services["blob store"] = check
    services["peers"] = AddedPeerLoader(source, ports)
    services["audit"] = audit_publisher
    # The host uses the console service to check named tokens, and serves the console's web site.
    console_calls = ports.calls("console") if source.current.services.console else None
    site = None
    for name, sockets in sockets_by_service.items():
        if name == "console":
            from dimsehub_console.service import Console

            console = Console(source, ports, local_calls, names, audit_publisher.flush, token)
            services[name] = console
            console_calls = local_calls
            site = console.site
        else:
            services[name] = _create_service(name, source, ports, sockets, data)
    gc.freeze()  # The objects that exist now are permanent, so collections need not visit them.
    all_services = {"events": EventLogService(ports.log()), **services}
    return ServiceHost(all_services, local_calls, source, console_calls, site)


def _blob_store_check(
    names: Collection[str], ports: Ports, settings: Settings, *, in_cluster: bool
) -> Service | None:
    """Return the check that this process uses the right blob store, if it needs one."""
    if "storage" not in names:
        return GatewayStoreCheck(ports) if {"gateway", "dicomweb"} & {*names} else None
    from dimsehub_storage import service, tables

    keys = sa.select(tables.versions.c.blob_key).where(tables.versions.c.discarded_at.is_(None))
    index = BlobIndex(service.NAME, service.MIGRATIONS, keys, tables.marks)
    return IndexedStoreCheck(ports, index, settings.blobs.allow_missing, announces=in_cluster)


def _create_service(
    name: str, source: SettingsSource, ports: Ports, sockets: Sockets, data: Path | None
) -> Service:
    if name == "gateway":
        from dimsehub_gateway.service import Gateway

        return Gateway(source, ports, sockets)
    if name == "dicomweb":
        from dimsehub_dicomweb.service import DicomWeb

        return DicomWeb(source, ports)
    if name == "storage":
        from dimsehub_storage.service import Storage

        return Storage(source, ports)
    if name == "commitment":
        from dimsehub_commitment.service import Commitment

        return Commitment(source, ports)
    if name == "worklist":
        from dimsehub_worklist.service import Worklist

        return Worklist(source, ports, sockets.get("port"))
    if name == "print":
        from dimsehub_print.service import PrintService

        folder = source.current.print.folder
        if folder is None and data is not None:
            folder = data / "films"
        return PrintService(source, ports, film_folder_opener(folder) if folder else None)
    from dimsehub_media.service import Media

    return Media(source, ports)
