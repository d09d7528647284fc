"""`make demo` runs this module. It starts a hub, and fills it with exams from emulated devices."""

import asyncio
import json
import os
import shlex
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from itertools import cycle
from pathlib import Path

from dimsehub.contracts.calls.worklist import ADD
from dimsehub.dicom.attributes import Attributes
from dimsehub.errors import DimsehubError, UsageError
from dimsehub.platform.peers.address import Address
from dimsehub.platform.runtime.logs import configure_logging
from dimsehub.settings import LogSettings
from dimsehub_cli import output
from dimsehub_cli.api_client import HubApi
from dimsehub_cli.commands.emulate.run import print_step, save_report
from dimsehub_cli.data_directory import SETTINGS_FILE, DataDirectory, RunningHub
from dimsehub_emulator.exam import serial_number
from dimsehub_emulator.plan import USUAL_PORT, Plan
from dimsehub_emulator.playing import play
from dimsehub_emulator.profiles.loading import BUILT_IN, load_profile
from dimsehub_emulator.profiles.schema import CALLED, Profile

# The demo overwrites a settings file only if it starts with this line.
_SETTINGS_MARKER = "# Written anew by each `make demo`."
_LOG_FILE = "hub.log"
_PATIENT_NAMES = ("Phantom^Ada", "Phantom^Björn", "Phantom^Chloé", "Phantom^Dario", "Phantom^Eve")


def run_demo(folder: Path) -> None:
    """Run one exam on each built-in device that uses a worklist, and leave the hub running."""
    directory = DataDirectory(folder)
    profiles = {name: load_profile(name) for name in BUILT_IN}
    devices = {name: profile for name, profile in profiles.items() if profile.worklist}
    device_ports = _write_settings(directory, devices)
    command = [sys.executable, "-m", "dimsehub_cli", "up", "--data", str(directory.path)]
    command += ["--config", str(directory.path / SETTINGS_FILE)]
    with (directory.path / _LOG_FILE).open("w") as log:
        process = subprocess.Popen(command, stdout=log, stderr=log)
    try:
        hub = _wait_until_ready(directory, process)
        address = Address("DIMSEHUB", hub.dicom_host or "", hub.dicom_port or 0)
        for name, patient_name in zip(devices, cycle(_PATIENT_NAMES), strict=False):
            _run_exam(directory, address, name, devices[name], device_ports[name], patient_name)
        print(_welcome_text(directory, address), flush=True)
        process.wait()
    finally:
        process.terminate()
        process.wait()


def _write_settings(directory: DataDirectory, devices: dict[str, Profile]) -> dict[str, int]:
    """Write the settings file of the demo's hub, and return the port of each device."""
    path = directory.path / SETTINGS_FILE
    has_foreign_settings = path.exists() and not path.read_text().startswith(_SETTINGS_MARKER)
    if directory.running_hub() or has_foreign_settings:
        raise UsageError(f"{directory.path} is in use by another hub. Stop that hub first.")
    with ExitStack() as sockets:  # The sockets stay open, so that no port is chosen twice.
        dicom_port = _reserve_port(sockets, 11112)
        http_port = _reserve_port(sockets, 8080)
        device_ports = {
            name: _reserve_port(sockets, USUAL_PORT + number)
            for number, name in enumerate(devices, 1)
        }
    lines = [_SETTINGS_MARKER, f"[dicom]\nport = {dicom_port}", f"[http]\nport = {http_port}"]
    for name, profile in devices.items():
        for ae_title in {profile.ae_title, profile.title("commitment")}:
            lines.append(f"[peers.{json.dumps(ae_title)}]")
            lines.append(f'host = "127.0.0.1"\nport = {device_ports[name]}')
    discs = directory.path / "discs"
    lines.append(f"[burners.DISCS]\nfolder = {json.dumps(str(discs), ensure_ascii=False)}")
    directory.path.mkdir(0o700, parents=True, exist_ok=True)
    discs.mkdir(exist_ok=True)
    path.write_text("\n".join(lines) + "\n")
    return device_ports


def _reserve_port(sockets: ExitStack, preferred: int) -> int:
    """Bind the preferred port, or any free one if that is in use, and return its number."""
    try:
        server = socket.create_server(("127.0.0.1", preferred))
    except OSError:
        server = socket.create_server(("127.0.0.1", 0))
    sockets.enter_context(server)
    return int(server.getsockname()[1])


def _wait_until_ready(directory: DataDirectory, process: subprocess.Popen[bytes]) -> RunningHub:
    log = directory.path / _LOG_FILE
    while process.poll() is None:
        # The hub prints "is running" in its welcome text, once all services have started.
        if "is running" in log.read_text() and (hub := directory.running_hub()):
            return hub
        time.sleep(0.1)
    raise DimsehubError(f"The hub did not start: {log.read_text()}")


def _run_exam(
    directory: DataDirectory,
    hub_address: Address,
    device_name: str,
    profile: Profile,
    port: int,
    patient_name: str,
) -> None:
    """Add an order for the device, and have the emulator perform it."""
    order = _build_order(profile, patient_name)
    HubApi(directory.path).request(ADD, orders=[order])
    output.info(f"\n{profile.manufacturer} {profile.model}")
    report_folder = directory.path / "reports" / device_name
    report_folder.mkdir(parents=True, exist_ok=True)
    plan = Plan(
        report_folder,
        dict.fromkeys(CALLED, hub_address),
        port=port,
        patient={"AccessionNumber": order["AccessionNumber"]},
    )
    report = asyncio.run(play(profile, plan, print_step))
    save_report(report, report_folder)
    if not report.passed:
        raise DimsehubError(f"{report.verdict} See {directory.path / _LOG_FILE}")


def _build_order(profile: Profile, patient_name: str) -> Attributes:
    assert profile.worklist
    return {
        "PatientName": patient_name,
        "PatientID": f"DEMO{serial_number()}",
        "PatientBirthDate": "19700101",
        "PatientSex": "O",
        "AccessionNumber": serial_number(),
        "Modality": profile.worklist.performs[0],
        "ScheduledStationAETitle": profile.title("worklist"),
        "RequestedProcedureDescription": f"Phantom on the {profile.model}",
    }


def _welcome_text(directory: DataDirectory, address: Address) -> str:
    command = shlex.quote(str(Path(sys.executable).with_name("dimsehub")))
    return f"""
The hub is running as {address}. Ctrl-C stops it.

  Console   {HubApi(directory.path).sign_in_link()}
  Reports   {directory.path / "reports"}, with each device's objects and medium
  Films     {directory.path / "films"}

Try, in another terminal:

  export DIMSEHUB_DATA={shlex.quote(str(directory.path))}
  {command} steps
  {command} find DIMSEHUB
  {command} commitments
  {command} emulate artis --to DIMSEHUB --scenario non-latin
"""


def main() -> None:
    configure_logging(LogSettings(level="error", format="text"))
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # Stop as for Ctrl-C.
    # The user's variables may point to a real hub, which the demo must never touch.
    for variable in [name for name in os.environ if name.startswith("DIMSEHUB_")]:
        del os.environ[variable]
    try:
        with suppress(KeyboardInterrupt):
            run_demo(Path(sys.argv[1]))
    except DimsehubError as error:
        output.error(str(error))
        sys.exit(1)


if __name__ == "__main__":
    main()
