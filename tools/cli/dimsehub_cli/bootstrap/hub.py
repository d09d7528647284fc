"""This module runs a process of the hub: all services in embedded mode, or one in a cluster."""

import asyncio
import resource
import shlex
import shutil
import socket
import sys
from collections.abc import Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path

import structlog
import uvloop

from dimsehub import __version__
from dimsehub.contracts.call import Empty
from dimsehub.contracts.calls.catalogue import SERVICES
from dimsehub.contracts.calls.console import SIGN_IN_LINK
from dimsehub.contracts.permissions import HUB_TOKEN_NAME
from dimsehub.platform.adapters.disk_reserve import ReserveFile
from dimsehub.platform.adapters.local_calls import LocalCalls
from dimsehub.platform.audit import Participant, acting
from dimsehub.platform.runtime.logs import configure_logging
from dimsehub.settings import Settings, SettingsSource
from dimsehub.util.sockets import connect_address, host_and_port, listen
from dimsehub_cli.bootstrap.services import build_host, open_sockets
from dimsehub_cli.bootstrap.wiring import (
    cluster_ports,
    embedded_ports,
    require_setting,
)
from dimsehub_cli.data_directory import (
    DataDirectory,
    RunningHub,
    token_from_environment,
)

log = structlog.get_logger()

_BLOB_THREADS = 32  # They mostly wait for the disk or for S3.


def run_embedded_hub(directory: DataDirectory) -> None:
    source = directory.settings()
    with directory.locked():
        # If the disk is full, release reserved space for the files that start-up must write.
        ReserveFile(directory.path).make_room()
        if not source.current.deidentification.secret:
            source.set_deidentification_secret(directory.secret("deidentification-secret"))
        _run_event_loop(source.current, _serve_embedded(directory, source))


def run_cluster_service(name: str, config: Path | None) -> None:
    source = SettingsSource(config)
    _run_event_loop(source.current, _serve_in_cluster(name, source))


async def _serve_embedded(directory: DataDirectory, source: SettingsSource) -> None:
    settings = source.current
    token = _configured_token(settings) or directory.secret("token")
    sockets = {name: open_sockets(name, settings) for name in SERVICES}
    http_socket = listen("http", settings.http.host, settings.http.port)
    # Read the ports from the sockets, because a setting of 0 lets the system choose.
    http_address = host_and_port(connect_address(settings.http.host), http_socket.getsockname()[1])
    dicom_ports = {key: listener.getsockname()[1] for key, listener in sockets["gateway"].items()}
    hub = RunningHub(
        url=f"{'https' if settings.http.tls else 'http'}://{http_address}",
        token=token,
        dicom_host=connect_address(settings.dicom.host),
        dicom_port=dicom_ports.get("port"),
        tls_port=dicom_ports.get("tls_port"),
        tls=settings.tls.model_dump(mode="json", exclude={"key_password"}),
        files=directory.file_locations(source),
    )
    directory.announce(hub)
    local_calls = LocalCalls()

    async def print_welcome() -> None:
        acting.set(
            Participant(name=HUB_TOKEN_NAME)
        )  # The link signs in with the rights of the hub's token.
        (link,) = [response async for response in local_calls.request(SIGN_IN_LINK, Empty())]
        acting.set(None)
        hl7_socket = sockets["worklist"].get("port")
        print(_welcome_text(directory, source, hub, hl7_socket, link.path), flush=True)

    async with embedded_ports(settings, directory.path, local_calls) as ports:
        host = build_host(sockets, ports, local_calls, source, token, directory.path)
        await host.run(http_socket, token, print_welcome)


async def _serve_in_cluster(name: str, source: SettingsSource) -> None:
    settings = source.current
    token = require_setting(
        _configured_token(settings), "http.token", "one long secret for all services"
    )
    structlog.contextvars.bind_contextvars(service=name)
    async with cluster_ports(settings, token) as ports:
        host = build_host({name: open_sockets(name, settings)}, ports, LocalCalls(), source, token)
        http_socket = listen("http", settings.http.host, settings.http.port)
        await host.run(http_socket, token, partial(log.ainfo, "started"))


def _run_event_loop(settings: Settings, main: Coroutine[None, None, None]) -> None:
    """Tune the process for a server's work, and run `main` in it."""
    configure_logging(settings.log)
    # By default, a thread that has flushed a file could wait 5 ms for the indexer to drop the GIL.
    sys.setswitchinterval(0.001)
    # Allow as many open files as possible. Each association needs a socket, and each store a file.
    with suppress(ValueError):
        _, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))
    with asyncio.Runner(loop_factory=uvloop.new_event_loop) as runner:
        runner.get_loop().set_default_executor(ThreadPoolExecutor(_BLOB_THREADS, "blobs"))
        runner.run(main)


def _configured_token(settings: Settings) -> str | None:
    if settings.http.token:
        return settings.http.token.get_secret_value()
    return token_from_environment()


def _welcome_text(
    directory: DataDirectory,
    source: SettingsSource,
    hub: RunningHub,
    hl7_socket: socket.socket | None,
    sign_in_path: str,
) -> str:
    dicom = source.current.dicom
    addresses = []
    peer = dicom.ae_title
    if hub.dicom_port:
        addresses.append(host_and_port(dicom.host, hub.dicom_port))
        peer += f"@{host_and_port(connect_address(dicom.host), hub.dicom_port)}"
    if hub.tls_port:
        addresses.append(f"{host_and_port(dicom.host, hub.tls_port)} with TLS")
    peer = shlex.quote(peer)
    callers = "any caller" if dicom.accepts_unknown_callers else "only the callers under [peers]"
    hl7 = "off; `hl7.port` turns it on"
    if hl7_socket:
        hl7 = host_and_port(*hl7_socket.getsockname()[:2])
    settings_file = str(source.path)
    if not (source.path and source.path.exists()):
        settings_file += " (this file is optional, and does not exist yet)"
    command = _own_command()
    return f"""dimsehub {__version__} is running. Ctrl-C stops it.

  Console   {hub.url}{sign_in_path}
            This link signs in for the next hour; `{command} console` prints another.
  DICOM     {dicom.ae_title} on {" and ".join(addresses)}, for {callers}
  HTTP      {hub.url} (/healthz, /readyz, /metrics)
  DICOMweb  {source.current.dicomweb.public_url or f"{hub.url}/dicom-web"}
  HL7       {hl7}
  Data      {directory.path}
  Settings  {settings_file}

Try, in another terminal:

  {command} echo {peer}
  {command} send {peer} FILE-OR-FOLDER
  {command} find {peer}
"""


def _own_command() -> str:
    """Return what the user must type to run this program: its path, if it is not on PATH."""
    program = sys.argv[0]
    if program.endswith("dimsehub") and shutil.which("dimsehub") != program:
        return shlex.quote(program)
    return "dimsehub"
