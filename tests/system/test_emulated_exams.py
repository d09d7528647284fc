"""These tests run each scenario of each emulated device against the hub."""

import json
import os
import signal
import socket
import subprocess
import sys
from datetime import datetime, timedelta

import pydicom
import pytest

from dimsehub_emulator.plan import Scenario
from dimsehub_emulator.profiles.loader import load_profile
from tests.support import dcmtk, peers, workflow
from tests.support.emulated_exams import DEVICES, EmulatedExam, run_together
from tests.support.hubs import dimsehub
from tests.support.instances import PYDICOM_FILES, instance
from tests.support.processes import free_port

PROFILES = {name: load_profile(name) for name in (*DEVICES, "veradius-workstation")}
PORTS = {name: free_port() for name in PROFILES}
CODE = [{"CodeValue": "X1", "CodingSchemeDesignator": "99T", "CodeMeaning": "Chest"}]


@pytest.fixture(scope="module")
def more_services():
    return ("worklist", "print")


@pytest.fixture(scope="module")
def hub_settings():
    known = {
        profile.ae_title_for(service): {
            "host": "127.0.0.1",
            "port": PORTS[name],
            "worklist_character_sets": profile.character_sets,
        }
        for name, profile in PROFILES.items()
        for service in ("storage", "commitment", "worklist")
    }
    return {"peers": known, "printers": {"DIMSEHUB": {"dpi": 50}}, "jobs": {"longest_pause": 1}}


def scheduled(hub, device, **values):
    today, modality = f"{datetime.now().astimezone():%Y%m%d}", PROFILES[device].worklist.performs[0]
    usual = {workflow.DATE: today, "Modality": modality, workflow.STATION: "ROOM"}
    return workflow.place_orders(hub, workflow.order(**usual | values))[0]


def run_of(hub, folder, device, order=None, **options):
    patient = {"AccessionNumber": order["AccessionNumber"]} if order else {}
    return EmulatedExam(
        folder, device, hub, **{"port": PORTS[device], "patient": patient} | options
    )


@pytest.mark.parametrize("scenario", [each for each in Scenario if each != "tls"])
def test_all_devices_pass_each_scenario_side_by_side(hub, scenario, tmp_path):
    is_foreign, has_order = scenario == "non-latin", scenario != "unscheduled"
    names = {d: PROFILES[d].non_latin_name if is_foreign else "Müller^Zoë" for d in DEVICES}
    orders = {d: scheduled(hub, d, PatientName=names[d]) if has_order else None for d in DEVICES}

    runs = run_together([run_of(hub, tmp_path, d, orders[d], scenario=scenario) for d in DEVICES])

    for device, run in zip(DEVICES, runs, strict=True):
        assert (device, run.findings, {*run.outcomes.values()}) == (device, set(), {"passed"})
        steps = [
            s for u in run.report.studies for s in hub.worklist.call("worklist/steps", {"study": u})
        ]
        results = {"offline": ["complete", "unscheduled"], "append": ["complete"] * 2}
        results |= {"unscheduled": ["unscheduled"], "corrected": ["differs"]}
        assert sorted(f for each in steps for f in each["findings"]) == results.get(
            scenario, ["complete"]
        )
        found = peers.find(hub, "IMAGE", StudyInstanceUID=run.report.studies, SOPInstanceUID="")
        assert len(found) == len(run.objects())
        if has_order:
            state = "discontinued" if scenario == "discontinued" else "completed"
            assert workflow.order_states(
                hub, AccessionNumber=orders[device]["AccessionNumber"]
            ) == [state]
        if scenario == "discontinued":
            assert bool(found) == (device not in ("petsyngo", "luminos"))
        elif has_order:
            (study,) = peers.find(hub, StudyInstanceUID=run.report.studies[0], PatientName="")
            corrected = names[device].replace("^", "-Corrected^", 1)
            assert study.PatientName == (corrected if scenario == "corrected" else names[device])
        if scenario == "offline":
            first = run.objects()[0]
            made = datetime.fromisoformat(f"{first.StudyDate}T{first.StudyTime}").astimezone()
            assert run.report.started - made > timedelta(minutes=59)
            assert "new association" in run.steps("commitment")[0].summary


def test_worklist_values_are_copied_into_images_and_mpps_as_each_statement_says(embedded, tmp_path):
    values = {"RequestedProcedureID": "RP1", workflow.STEP_ID: "SPS1", "PatientWeight": "70"}
    values |= {"RequestedProcedureDescription": "Procedure", "RequestedProcedureCodeSequence": CODE}
    values |= {
        "ScheduledProcedureStepDescription": "Step",
        "ScheduledPerformingPhysicianName": "A^B",
    }
    only = ("worklist", "mpps")

    runs = run_together(
        [
            run_of(embedded, tmp_path, d, scheduled(embedded, d, **values), only=only)
            for d in DEVICES
        ]
    )

    def seen(run):
        image = next(each for each in run.objects() if "PixelData" in each)
        (step,) = embedded.worklist.call("worklist/steps", {"study": run.report.studies[0]})
        step = workflow.explain_mpps(embedded, step["uid"])["attributes"]
        request = image.get("RequestAttributesSequence", [{}])[0]
        return (
            (image.StudyID == "RP1", step["StudyID"], request.get(workflow.STEP_ID)),
            (image.get("PerformingPhysicianName"), image.get("PatientWeight")),
            ("ProcedureCodeSequence" in image, "ReferencedPerformedProcedureStepSequence" in image),
            (
                image.get("StudyDescription") == "Procedure",
                step["Modality"],
                step["PerformedProcedureStepID"] == "SPS1",
            ),
        )

    physician = "Emulator^Physician"  # DUET's operator types it in
    assert dict(zip(DEVICES, map(seen, runs), strict=True)) == {
        "artis": ((True, "RP1", "SPS1"), ("A^B", 70), (True, True), (False, "XA", False)),
        "duet": ((False, "", "SPS1"), (physician, None), (False, False), (False, "RF", True)),
        "luminos": ((True, "RP1", "SPS1"), ("A^B", 70), (True, True), (True, "RF", False)),
        "petsyngo": ((True, "RP1", "SPS1"), ("A^B", 70), (True, True), (True, "CT", False)),
        "veradius": ((False, "", None), ("A^B", 70), (False, False), (True, "OT", False)),
    }


def test_the_workstation_finds_retrieves_and_writes_a_study(embedded, tmp_path):
    peers.store_ok(embedded, image := instance())

    run = run_of(
        embedded, tmp_path, "veradius-workstation", patient={"PatientID": image.PatientID}
    ).play()

    assert run.outcomes == dict.fromkeys(("query", "retrieve", "media"), "passed")
    assert len(run.steps("query")[0].associations) == 1
    assert [pydicom.dcmread(path) for path in run.folder.glob("received/*")] == [image]


def test_a_users_own_images_never_go_to_an_unintended_patient(embedded, tmp_path):
    scheduled(embedded, "artis"), scheduled(embedded, "artis")
    images = [PYDICOM_FILES / "CT_small.dcm"]
    absent = {"AccessionNumber": "ABSENT"}

    runs = [
        run_of(embedded, tmp_path, "artis", order, images=images).play() for order in (None, absent)
    ]
    runs += [run_of(embedded, tmp_path, "artis", absent, images=images, only=["storage"]).play()]

    assert [r.findings for r in runs] == [
        {("which-patient", "failed")},
        {("no-such-order", "failed")},
        {("which-patient", "failed")},
    ]
    assert [r.objects() for r in runs] == [[], [], []]


def test_the_command_reports_in_three_formats_and_tolerates_a_port_in_use(embedded, tmp_path):
    scheduled(embedded, "duet", PatientName="<b>^[red]", AccessionNumber="MARKUP")
    emulate = ["emulate", "DUET", "--to", "DIMSEHUB", "--small", "--skip", "mpps, media"]

    with socket.create_server(("127.0.0.1", PORTS["duet"])):
        result = embedded.cli(*emulate, "--accession", "MARKUP", "--out", tmp_path)

    assert result.returncode == 0 and "<b>, [red]" in result.stdout and "--port" in result.stdout
    report = json.loads((tmp_path / "report.json").read_text())
    outcomes = {step["service"]: step["outcome"] for step in report["steps"]}
    assert [outcomes[s] for s in ("mpps", "commitment", "print")] == [
        "skipped",
        "untested",
        "passed",
    ]
    page = (tmp_path / "report.html").read_text()
    assert "&lt;b&gt;, [red]" in page and "X-Ray Radiofluoroscopic Image Storage" in page


def test_the_command_needs_no_hub_and_exits_1_if_the_device_would_fail(tmp_path):
    with dcmtk.StoreScp(tmp_path / "in") as peer:
        emulate = ["emulate", "veradius", "--to", peer.address, "--small", "--port", 0, "--json"]
        whole = dimsehub(*emulate, TMPDIR=str(tmp_path))
        part = dimsehub(*emulate, "--only", "echo,storage", TMPDIR=str(tmp_path))

    assert (whole.returncode, part.returncode) == (1, 0)
    assert (
        json.loads(whole.stdout)["verdict"]
        == "The peer does not offer worklist, mpps, commitment, print."
    )
    assert len(peer.files()) == 8
    assert dimsehub("emulate", "artiss", "--to", peer.address).returncode == 2


def test_a_key_may_be_named_with_its_sequence(embedded, tmp_path):
    scheduled(embedded, "duet", AccessionNumber="NESTED", ScheduledProcedureStepLocation="CELLAR")
    key = "ScheduledProcedureStepSequence.ScheduledProcedureStepLocation=CELLAR"
    only = ["--only", "worklist", "--small", "--out", tmp_path, "--json"]

    result = embedded.cli("emulate", "duet", "--to", "DIMSEHUB", "--key", key, *only)

    (step,) = (s for s in json.loads(result.stdout)["steps"] if s["service"] == "worklist")
    assert (step["outcome"], step["summary"]) == ("passed", "1 item. The device selects NESTED.")


def test_an_interrupted_workflow_step_does_not_count_as_passed(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        peer = f"PACS@127.0.0.1:{silent.getsockname()[1]}"
        command = [sys.executable, "-m", "dimsehub_cli", "emulate", "duet", "--to", peer]
        environment = os.environ | {"TMPDIR": str(tmp_path), "DIMSEHUB_DATA": str(tmp_path / "no")}
        command = ["env", "--default-signal=INT", *command]  # a background job ignores it
        emulator = subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)
        silent.settimeout(60)
        with silent.accept()[0]:
            emulator.send_signal(signal.SIGINT)
            said, _ = emulator.communicate(timeout=60)

    assert "untested" in said and "passed" not in said
    assert emulator.returncode == 130 and not any(tmp_path.iterdir())
