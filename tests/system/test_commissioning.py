"""These tests run the emulator against Orthanc, DCMTK and storage SCPs with different behaviour."""

import socket
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
from pynetdicom import evt

from dimsehub.dicom.uids import IMPLEMENTATION_CLASS_UID
from dimsehub_emulator.profiles.loader import load_profile
from tests.support import dcmtk, peers, programs, workflow
from tests.support.emulated_exams import (
    DEVICES,
    TODAY,
    EmulatedExam,
    proposed_contexts,
    run_together,
)
from tests.support.media import dciodvfy_errors
from tests.support.peers import StorageScp
from tests.support.print_peers import Dcmprscp
from tests.support.processes import free_port
from tests.support.servers import Orthanc
from tests.support.workflow import Wlmscpfs, write_worklist_file


def write_orders(folder):
    folder.mkdir(exist_ok=True)
    for device in DEVICES:
        own = {"Modality": load_profile(device).worklist.performs[0], workflow.DATE: TODAY}
        write_worklist_file(folder / f"{device}.wl", workflow.order(PatientID=device, **own))


@pytest.mark.orthanc
def test_orthanc_passes_its_services_and_fails_mpps_and_print(tmp_path):
    ports = {device: free_port() for device in DEVICES}
    services = ("storage", "commitment", "worklist", "query")
    known = {load_profile(d).ae_title_for(s): ports[d] for d in DEVICES for s in services}
    plugin = programs.need(programs.orthanc_worklist_plugin(), "Orthanc's worklist plugin")
    worklists = {"Enable": True, "Database": str(tmp_path / "orders")}
    write_orders(tmp_path / "orders")

    with Orthanc(tmp_path, known, Plugins=[str(plugin)], Worklists=worklists) as orthanc:
        runs = [
            EmulatedExam(tmp_path, d, orthanc, port=ports[d], patient={"PatientID": d}).play()
            for d in DEVICES
        ]
        held = len(orthanc.get("/instances").json())

    for run in runs:
        others = {s: o for s, o in run.outcomes.items() if o not in ("passed", "warning")}
        assert others == {"mpps": "lacking", "print": "lacking"}, run.findings
        assert run.outcomes["commitment"] == run.outcomes["worklist"] == "passed"
    assert held == sum(len(run.objects()) for run in runs)


def test_dcmtks_servers_each_pass_their_own_service(tmp_path):
    write_orders(tmp_path / "RIS")
    with (
        dcmtk.StoreScp(tmp_path / "in") as archive,
        Wlmscpfs(tmp_path / "RIS") as ris,
        Dcmprscp(tmp_path / "printer") as printer,
    ):
        named = {"worklist": ris, "print": printer}
        runs = {d: EmulatedExam(tmp_path, d, archive, peers=named).play() for d in DEVICES}

    for device, run in runs.items():
        lacking = {service for service, outcome in run.outcomes.items() if outcome == "lacking"}
        assert lacking == {"mpps", "commitment"} | ({"query"} if run.profile.query else set())
        # Of the syntaxes in ARTIS's one context, `storescp +xa` chooses lossy JPEG 2000.
        assert run.outcomes["storage"] == ("warning" if device == "artis" else "passed")
        assert "The device selects" in run.steps("worklist")[0].summary
        # dcmprscp refuses to say its name and make, and knows no medium called CURRENT.
        refused = {"duet": "N-GET of Printer", "veradius": "N-CREATE of Basic Film Session"}
        said = [each.what for each in run.steps("print")[0].findings]
        assert [refused[device] in each for each in said] == [True] * (device in refused)
    assert len(archive.files()) == sum(len(run.objects()) for run in runs.values())
    assert len(printer.films()) == 3


class Watching(StorageScp):
    """This SCP records each association request."""

    def more_handlers(self):
        self.requests = []
        return [(evt.EVT_REQUESTED, lambda event: self.requests.append(event.assoc.requestor))]


def test_each_device_associates_in_its_own_way(tmp_path):
    def seen(device, **options):
        with Watching(accepts=proposed_contexts(device)) as peer:
            EmulatedExam(tmp_path, device, peer, only=["storage"], **options).play()
        return peer.requests

    artis, duet, luminos, pet, veradius = map(seen, DEVICES)
    (disguised,) = seen("artis", as_device=True)

    assert list(map(len, (artis, duet, luminos, pet, veradius))) == [1, 7, 4, 1, 1]
    firsts = [each[0] for each in (artis, duet, luminos, pet, veradius)]
    assert [each.maximum_length for each in firsts] == [32768, 262144, 64234, 32768, 28672]
    assert [each.asynchronous_operations for each in firsts] == [
        (0, 0),
        (1, 1),
        (1, 1),
        (0, 0),
        (1, 1),
    ]
    assert [each.primitive.calling_ae_title for each in firsts[2::2]] == [
        "FLC_STORE_SCU",
        "No Name",
    ]
    assert {len(each.transfer_syntax) for each in pet[0].requested_contexts} == {1}
    assert {each.implementation_class_uid for each in firsts} == {IMPLEMENTATION_CLASS_UID}
    assert (disguised.implementation_class_uid, disguised.implementation_version_name) == (
        "1.3.12.2.1107.5.4.5",
        "SHC_ARTIS_VE30",
    )


def test_stores_are_pipelined_up_to_the_devices_own_limit(tmp_path):
    listener, ahead = socket.create_server(("127.0.0.1", 0)), []

    def serve():
        with peers.RawAssociation.accepted_on(listener, peers.window(0, 0)) as wire:
            requests = [wire.message() for _ in range(10)]
            wire.socket.settimeout(0.5)
            with pytest.raises(TimeoutError):
                wire.message()
            ahead.append(len(requests))

    (thread := threading.Thread(target=serve)).start()
    peer = SimpleNamespace(title="WIRE", host="127.0.0.1", port=listener.getsockname()[1])
    series = [
        {"kind": "CT", "description": "CT", "rows": 16, "columns": 16, "bits": 16, "count": 12}
    ]

    run = EmulatedExam(
        tmp_path, "petsyngo", peer, ["storage"], changes={"series": series}, small=False
    ).play()

    thread.join()
    listener.close()
    assert ahead == [10] and run.findings == {("association", "failed")}


@pytest.mark.parametrize(
    ("device", "status", "outcome", "arrive", "reaction"),
    [
        ("artis", 0xB000, "failed", 4, "logs an error"),
        ("duet", 0xB000, "warning", 7, "ignores"),
        ("duet", 0xA700, "failed", 1, "resumes"),
        ("luminos", 0x0111, "failed", 2, "aborts"),
        ("veradius", 0xC000, "failed", 1, "all images"),
    ],
)
def test_each_device_reacts_to_a_status_in_its_own_way(
    tmp_path, device, status, outcome, arrive, reaction
):
    with StorageScp(accepts=proposed_contexts(device), answer=lambda _: status) as peer:
        run = EmulatedExam(tmp_path, device, peer, only=["storage"]).play()

    assert (run.outcomes["storage"], len(peer.received)) == (outcome, arrive)
    assert (
        reaction in run.finding("status").device and f"{status:04X}" in run.finding("status").what
    )


def test_a_peer_that_accepts_only_jpeg_2000_gets_lossy_copies(tmp_path):
    accepts = [(kind, ["1.2.840.10008.1.2.4.91"]) for kind, _ in proposed_contexts("artis")]

    with StorageScp(accepts=accepts) as peer:
        (run,) = run_together([EmulatedExam(tmp_path, "artis", peer, ["storage"])])

    assert ("lossy", "warning") in run.findings
    assert any(b"ISO_15444_1" in each.data for each in peer.received)


def test_a_refused_class_a_slow_response_and_a_lossy_only_peer_are_reported(tmp_path):
    images = [each for each in proposed_contexts("artis") if not each[0].endswith("88.67")]
    lossy = [(kind, ["1.2.840.10008.1.2.4.50"]) for kind, _ in images]
    with (
        StorageScp(accepts=images) as partial,
        StorageScp(accepts=lossy) as compressing,
        StorageScp(accepts=images, answer=lambda _: time.sleep(1) or 0) as slow,
    ):
        hasty = {"network": {"response": 0.2}}
        runs = [
            EmulatedExam(tmp_path, "artis", peer, ["storage"]) for peer in (partial, compressing)
        ]
        runs = run_together(
            [*runs, EmulatedExam(tmp_path, "artis", slow, ["storage"], changes=hasty)]
        )

    assert (
        "Radiation Dose SR" in runs[0].finding("class-refused").what and len(partial.received) == 3
    )
    assert {("lossy", "warning"), ("syntax", "failed")} <= runs[1].findings
    assert "did not respond to a C-STORE within 0.2 s" in runs[2].finding("association").what


def test_the_sixth_device_of_the_docs_needs_no_code(tmp_path):
    page = (Path(__file__).parents[2] / "docs/reference/device-profiles.md").read_text()
    (path := tmp_path / "mobile.toml").write_text(page.split("```")[1].removeprefix("toml"))

    with dcmtk.StoreScp(tmp_path / "in") as archive:
        run = EmulatedExam(tmp_path, str(path), archive).play()

    assert run.report.passed and [dciodvfy_errors(each) for each in archive.files().values()] == [
        []
    ]
