"""These benchmarks compare a send job with storescu, and storage commitment with Orthanc."""

import time
from functools import partial
from pathlib import Path
from typing import Any

import pydicom

from benchmarks.comparison import compare, print_heading
from benchmarks.ingest import write_study
from tests.support import dcmtk
from tests.support.commitment_peers import Modality, reference
from tests.support.hubs import EmbeddedHub
from tests.support.processes import free_port
from tests.support.servers import Orthanc

FORWARDED, COMMITTED = 2000, 1000


def forward(folder: Path, runs: int) -> None:
    print_heading(
        f"Sending {FORWARDED} instances to storescp, instances per second", "Images", "storescu"
    )
    for side in (512, 128):
        study, port = write_study(folder / str(side), side, FORWARDED), free_port()
        (home := folder / f"hub-{side}").mkdir()
        with EmbeddedHub(home, {"peers": {"STORESCP": {"host": "127.0.0.1", "port": port}}}) as hub:
            dcmtk.run("storescu", "+sd", *dcmtk.to(hub), study)
            (found,) = dcmtk.findscu(hub, "STUDY", StudyInstanceUID="")
            theirs = partial(_send_rate, port, partial(_storescu, study))
            ours = partial(_send_rate, port, partial(_send_job, hub, found.StudyInstanceUID))
            compare(f"CT {side}²", theirs, ours, folder, runs)


def commit(folder: Path, runs: int) -> None:
    print_heading(f"Committing {COMMITTED} instances, instances per second", "Images", "Orthanc")
    for side in (512, 128):
        study, device = write_study(folder / str(side), side, COMMITTED), Modality()
        (home := folder / f"servers-{side}").mkdir()
        with (
            device,
            Orthanc(home, {device.title: device.port}) as orthanc,
            EmbeddedHub(home, {"peers": device.as_peer()}) as hub,
        ):
            for archive in (orthanc, hub):
                dcmtk.run("storescu", "+sd", *dcmtk.to(archive), study)
            references = [
                reference(pydicom.dcmread(path, stop_before_pixels=True))
                for path in study.iterdir()
            ]
            theirs, ours = (
                partial(_commitment_rate, device, archive, references) for archive in (orthanc, hub)
            )
            compare(f"CT {side}²", theirs, ours, folder, runs)


def _send_rate(port: int, send: Any, scratch: Path) -> float:
    with dcmtk.StoreScp(scratch / "in", port=port) as receiver:
        began = time.perf_counter()
        send(receiver)
        rate = FORWARDED / (time.perf_counter() - began)
    if len(list(receiver.folder.iterdir())) != FORWARDED:
        raise SystemExit("Not every instance arrived.")
    return rate


def _storescu(study: Path, receiver: Any) -> None:
    dcmtk.run("storescu", "+sd", *dcmtk.to(receiver), study)


def _send_job(hub: Any, study_uid: str, receiver: Any) -> None:
    hub.storage.call("storage/send", {"peer": receiver.title, "study": study_uid})
    while hub.storage.call("storage/jobs", {"states": ["queued", "running"]}):
        time.sleep(0.05)


def _commitment_rate(device: Modality, archive: Any, references: list[Any], _: Path) -> float:
    device.request_and_release(archive, references)
    if len(device.report().committed) != COMMITTED:
        raise SystemExit("Not every instance was committed.")
    return COMMITTED / (device.reported_at - device.requested_at)
