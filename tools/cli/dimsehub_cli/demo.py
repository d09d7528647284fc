"""`make demo`: a hub in a folder of its own, with an exam from each device that takes orders."""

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
from dimsehub_cli.asking import ask, sign_in_link
from dimsehub_cli.emulating import save_report, show_step
from dimsehub_cli.place import Place, RunningHub
from dimsehub_emulator.exam import serial_number
from dimsehub_emulator.plan import USUAL_PORT, Plan
from dimsehub_emulator.playing import play
from dimsehub_emulator.profiles.loading import BUILT_IN, load_profile
from dimsehub_emulator.profiles.schema import CALLED, Profile

_HEADING = "# Written anew by each `make demo`."
_NAMES = ("Phantom^Ada", "Phantom^Björn", "Phantom^Chloé", "Phantom^Dario", "Phantom^Eve")


def main(folder: Path) -> None:
    place = Place(folder, None)
    devices = {name: found for name in BUILT_IN if (found := load_profile(name)).worklist}
    ports = _configure(place, devices)
    command = [sys.executable, "-m", "dimsehub_cli", "up", "--data", str(place.data)]
    command += ["--config", str(place.data / "dimsehub.toml")]
    with (place.data / "hub.log").open("w") as log:
        process = subprocess.Popen(command, stdout=log, stderr=log)
    try:
        hub = _when_ready(place, process)
        address = Address("DIMSEHUB", hub.dicom_host or "", hub.dicom_port or 0)
        for (name, profile), patient in zip(devices.items(), cycle(_NAMES), strict=False):
            ask(place, ADD, orders=[order := _order(profile, patient)])
            output.say(f"\n{profile.manufacturer} {profile.model}")
            (reports := place.data / "reports" / name).mkdir(parents=True, exist_ok=True)
            named = {"AccessionNumber": order["AccessionNumber"]}
            plan = Plan(reports, dict.fromkeys(CALLED, address), port=ports[name], patient=named)
            save_report(report := asyncio.run(play(profile, plan, show_step)), reports)
            if not report.passed:
                raise DimsehubError(f"{report.verdict} See {place.data / 'hub.log'}")
        print(_invitation(place, address), flush=True)
        process.wait()
    finally:
        process.terminate()
        process.wait()


def _configure(place: Place, devices: dict[str, Profile]) -> dict[str, int]:
    """Returns the port of each device."""
    path = place.data / "dimsehub.toml"
    if place.running_hub() or (path.exists() and not path.read_text().startswith(_HEADING)):
        raise UsageError(f"{place.data} is in use by another hub. Stop that one first")
    with ExitStack() as held:  # so that no two are given the same

        def free(wanted: int = 0) -> int:
            for port in (wanted, 0):
                with suppress(OSError):
                    server = held.enter_context(socket.create_server(("127.0.0.1", port)))
                    break
            return int(server.getsockname()[1])

        lines = [_HEADING, f"[dicom]\nport = {free(11112)}", f"[http]\nport = {free(8080)}"]
        ports = {name: free(USUAL_PORT + 1 + index) for index, name in enumerate(devices)}
    for name, profile in devices.items():
        for title in {profile.ae_title, profile.title("commitment")}:
            lines.append(f'[peers.{json.dumps(title)}]\nhost = "127.0.0.1"\nport = {ports[name]}')
    discs = json.dumps(str(place.data / "discs"), ensure_ascii=False)
    lines.append(f"[burners.DISCS]\nfolder = {discs}")
    place.data.mkdir(0o700, parents=True, exist_ok=True)
    (place.data / "discs").mkdir(exist_ok=True)
    path.write_text("\n".join(lines) + "\n")
    return ports


def _when_ready(place: Place, process: subprocess.Popen[bytes]) -> RunningHub:
    log = place.data / "hub.log"
    while process.poll() is None:
        if "is running" in log.read_text() and (hub := place.running_hub()):
            return hub
        time.sleep(0.1)
    raise DimsehubError(f"The hub did not start: {log.read_text()}")


def _order(profile: Profile, patient: str) -> Attributes:
    assert profile.worklist
    return {
        "PatientName": patient,
        "PatientID": f"DEMO{serial_number()}",
        "PatientBirthDate": "19700101",
        "PatientSex": "O",
        "AccessionNumber": serial_number(),
        "Modality": profile.worklist.performs[0],
        "ScheduledStationAETitle": profile.title("worklist"),
        "RequestedProcedureDescription": f"Phantom on the {profile.model}",
    }


def _invitation(place: Place, address: Address) -> str:
    command = shlex.quote(str(Path(sys.executable).with_name("dimsehub")))
    return f"""
The hub is running as {address}. Ctrl-C stops it.

  Console   {sign_in_link(place)}
  Reports   {place.data / "reports"}, with each device's objects and medium
  Films     {place.data / "films"}

Try, in another terminal:

  export DIMSEHUB_DATA={shlex.quote(str(place.data))}
  {command} steps
  {command} find DIMSEHUB
  {command} commitments
  {command} emulate artis --to DIMSEHUB --scenario non-latin
"""


if __name__ == "__main__":
    configure_logging(LogSettings(level="error", format="text"))
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # The demo's hub is its own, whatever the shell says of another.
    for variable in [name for name in os.environ if name.startswith("DIMSEHUB_")]:
        del os.environ[variable]
    try:
        with suppress(KeyboardInterrupt):
            main(Path(sys.argv[1]))
    except DimsehubError as error:
        output.complain(str(error))
        sys.exit(1)
