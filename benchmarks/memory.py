"""This benchmark measures the extra memory for storing, moving and transcoding a 2 GiB instance."""

from pathlib import Path
from typing import Any

from tests.support import dcmtk
from tests.support.hubs import EmbeddedHub
from tests.support.instances import write_large_multiframe
from tests.support.servers import Orthanc

SIZE = 2 << 30


def run(folder: Path, runs: int) -> None:
    print("\nExtra peak memory for one 2 GiB instance, MB\n")
    print("| Program | Stored | Then moved out | Then transcoded |\n|---|---|---|---|")
    path, study_uid = write_large_multiframe(folder / "run", SIZE)
    with (
        dcmtk.StoreScp(folder / "same", "--ignore") as same,
        dcmtk.StoreScp(folder / "implicit", "--ignore", "+xi") as implicit,
    ):
        ports = {"SAME": same.port, "IMPLICIT": implicit.port}
        peers = {title: {"host": "127.0.0.1", "port": port} for title, port in ports.items()}
        with Orthanc(folder, ports) as orthanc:
            _measure("Orthanc", orthanc, orthanc, path, study_uid)
        with EmbeddedHub(folder, {"peers": peers}) as hub:
            _measure("dimsehub", hub, hub.gateway, path, study_uid)


def _measure(name: str, receiver: Any, process: Any, path: Path, study_uid: str) -> None:
    move = ["movescu", "-S", *dcmtk.keys("STUDY", StudyInstanceUID=study_uid), "-aem"]
    commands = [["storescu", *dcmtk.to(receiver), path]]
    commands += [[*move, title, *dcmtk.to(receiver)] for title in ("SAME", "IMPLICIT")]
    idle, cells = process.memory("VmRSS"), []
    for command in commands:
        failed = dcmtk.run(*command, check=False).returncode
        cells.append("failed" if failed else f"{(process.memory('VmHWM') - idle) / 1e6:.0f}")
    print(f"| {name} | {' | '.join(cells)} |", flush=True)
