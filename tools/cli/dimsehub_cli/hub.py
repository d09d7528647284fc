"""`dimsehub up` and `dimsehub serve`."""

import asyncio
import gc
import resource
import shlex
import shutil
import socket
import sys
from collections.abc import Collection, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path

import sqlalchemy as sa
import structlog
import uvloop

from dimsehub import __version__
from dimsehub.archive.blob_store_check import GatewayStoreCheck, Index, IndexedStoreCheck
from dimsehub.contracts.call import Nothing
from dimsehub.contracts.calls.catalogue import SERVICES
from dimsehub.contracts.calls.console import LINK
from dimsehub.platform.adapters.disk_reserve import ReserveFile
from dimsehub.platform.adapters.local_calls import LocalCalls
from dimsehub.platform.added_peers import AddedPeers
from dimsehub.platform.audit import Party, acting
from dimsehub.platform.audit.recorder import start_buffering
from dimsehub.platform.event_log.service import Events
from dimsehub.platform.ports import Ports
from dimsehub.platform.runtime.audit_publisher import AuditPublisher
from dimsehub.platform.runtime.authentication import OWN_TOKEN
from dimsehub.platform.runtime.host import Host
from dimsehub.platform.runtime.logs import configure_logging
from dimsehub.platform.service import Service
from dimsehub.settings import Settings, SettingsSource
from dimsehub.util.sockets import host_and_port, listen, reachable
from dimsehub_cli.place import Place, RunningHub, token_from_variables
from dimsehub_cli.wiring import cluster_ports, embedded_ports, film_folder, required

log = structlog.get_logger()


def up(place: Place) -> None:
    source = place.settings()
    with place.claimed():
        ReserveFile(place.data).make_room()  # for the files that a start writes
        if not source.current.deidentification.secret:
            source.supply_secret(place.secret("deidentification-secret"))
        _run(source.current, _up(place, source))


def serve(name: str, config: Path | None) -> None:
    source = SettingsSource(config)
    _run(source.current, _serve(name, source))


async def _up(place: Place, source: SettingsSource) -> None:
    settings, calls = source.current, LocalCalls()
    token = _given_token(settings) or place.secret("token")
    sockets = {name: _sockets(name, settings) for name in SERVICES}
    http = listen("http", settings.http.host, settings.http.port)
    address = host_and_port(reachable(settings.http.host), http.getsockname()[1])
    dicom = {key: each.getsockname()[1] for key, each in sockets["gateway"].items()}
    hl7 = sockets["worklist"].get("port")
    hub = RunningHub(
        url=f"{'https' if settings.http.tls else 'http'}://{address}",
        token=token,
        dicom_host=reachable(settings.dicom.host),
        dicom_port=dicom.get("port"),
        files=place.files(source),
        tls_port=dicom.get("tls_port"),
        tls=settings.tls.model_dump(mode="json", exclude={"key_password"}),
    )
    place.announce(hub)

    async def welcome() -> None:
        acting.set(Party(name=OWN_TOKEN))
        (link,) = [each async for each in calls.ask(LINK, Nothing())]
        acting.set(None)
        print(_welcome(place, source, hub, hl7, link.path), flush=True)

    async with embedded_ports(settings, place.data, calls) as ports:
        await _host(sockets, ports, calls, source, token, place.data).run(http, token, welcome)


async def _serve(name: str, source: SettingsSource) -> None:
    settings = source.current
    token = required(_given_token(settings), "http.token", "one long secret for all services")
    structlog.contextvars.bind_contextvars(service=name)
    async with cluster_ports(settings, token) as ports:
        host = _host({name: _sockets(name, settings)}, ports, LocalCalls(), source, token)
        http = listen("http", settings.http.host, settings.http.port)
        await host.run(http, token, partial(log.ainfo, "started"))


def _host(
    sockets: dict[str, dict[str, socket.socket]],
    ports: Ports,
    calls: LocalCalls,
    source: SettingsSource,
    token: str,
    data: Path | None = None,
) -> Host:
    """Of the services that `sockets` names, which start in that order."""
    auditing = AuditPublisher(ports, "dimsehub" if data else " ".join(sockets), start_buffering())
    services = _blob_store_check(sockets.keys(), ports, source.current, in_cluster=not data)
    services |= {"peers": AddedPeers(source, ports), "audit": auditing}
    console, site = ports.calls("console") if source.current.services.console else None, None
    for name, listening in sockets.items():
        if name == "console":
            from dimsehub_console.service import Console

            services[name] = own = Console(source, ports, calls, [*sockets], auditing.flush, token)
            console, site = calls, own.site
        else:
            services[name] = _service(name, source, ports, listening, data)
    gc.freeze()  # the libraries' objects are here to stay; a collection need not walk them
    return Host({"events": Events(ports.log()), **services}, calls, source, console, site)


def _blob_store_check(
    names: Collection[str], ports: Ports, settings: Settings, *, in_cluster: bool
) -> dict[str, Service]:
    if "storage" not in names:
        return {"blob store": GatewayStoreCheck(ports)} if "gateway" in names else {}
    from dimsehub_storage import service, tables

    keys = sa.select(tables.versions.c.blob_key).where(tables.versions.c.discarded_at.is_(None))
    index = Index(service.NAME, service.MIGRATIONS, keys, tables.marks)
    allowed = settings.blobs.allow_missing
    return {"blob store": IndexedStoreCheck(ports, index, allowed, announces=in_cluster)}


def _service(
    name: str,
    source: SettingsSource,
    ports: Ports,
    listening: dict[str, socket.socket],
    data: Path | None,
) -> Service:
    """Each is imported here, so that a process loads only the code that it runs."""
    if name == "gateway":
        from dimsehub_gateway.service import Gateway

        return Gateway(source, ports, listening)
    if name == "storage":
        from dimsehub_storage.service import Storage

        return Storage(source, ports)
    if name == "commitment":
        from dimsehub_commitment.service import Commitment

        return Commitment(source, ports)
    if name == "worklist":
        from dimsehub_worklist.service import Worklist

        return Worklist(source, ports, listening.get("port"))
    if name == "print":
        from dimsehub_print.service import Printing

        folder = source.current.print.folder or (data and data / "films")
        return Printing(source, ports, film_folder(folder) if folder else None)
    from dimsehub_media.service import Media

    return Media(source, ports)


def _sockets(service: str, settings: Settings) -> dict[str, socket.socket]:
    dicom, hl7 = settings.dicom, settings.hl7
    if service == "gateway":
        return {key: listen("dicom", dicom.host, port, key) for key, port in dicom.ports.items()}
    if service == "worklist" and hl7.port is not None:
        return {"port": listen("hl7", hl7.host, hl7.port)}
    return {}


def _run(settings: Settings, main: Coroutine[None, None, None]) -> None:
    configure_logging(settings.log)
    # A thread that has flushed a file must not wait 5 ms for the indexer to let go of the GIL.
    sys.setswitchinterval(0.001)
    with suppress(ValueError):  # each association takes a socket, and a file for each open store
        _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    with asyncio.Runner(loop_factory=uvloop.new_event_loop) as runner:
        runner.get_loop().set_default_executor(ThreadPoolExecutor(32, "blobs"))  # they mostly wait
        runner.run(main)


def _given_token(settings: Settings) -> str | None:
    if settings.http.token:
        return settings.http.token.get_secret_value()
    return token_from_variables()


def _welcome(
    place: Place, source: SettingsSource, hub: RunningHub, hl7: socket.socket | None, link: str
) -> str:
    dicom = source.current.dicom
    ports = {"": hub.dicom_port, " with TLS": hub.tls_port}
    where = " and ".join(host_and_port(dicom.host, p) + how for how, p in ports.items() if p)
    on_path = shutil.which("dimsehub") == sys.argv[0] or not sys.argv[0].endswith("dimsehub")
    command = "dimsehub" if on_path else shlex.quote(sys.argv[0])
    at = f"@{host_and_port(reachable(dicom.host), hub.dicom_port)}" if hub.dicom_port else ""
    peer = shlex.quote(dicom.ae_title + at)
    callers = "any caller" if dicom.takes_unknown_callers else "only the callers under [peers]"
    exists = "" if source.path and source.path.exists() else " (not there yet; none are needed)"
    orders = host_and_port(*hl7.getsockname()[:2]) if hl7 else "off; `hl7.port` turns it on"
    return f"""dimsehub {__version__} is running. Ctrl-C stops it.

  Console   {hub.url}{link}
            This link signs in for the next hour; `{command} console` prints another.
  DICOM     {dicom.ae_title} on {where}, for {callers}
  HTTP      {hub.url} (/healthz, /readyz, /metrics)
  HL7       {orders}
  Data      {place.data}
  Settings  {source.path}{exists}

Try, in another terminal:

  {command} echo {peer}
  {command} send {peer} FILE-OR-FOLDER
  {command} find {peer}
"""
