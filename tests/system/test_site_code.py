"""Run the hooks and the client scripts of the docs against whole hubs, with DCMTK as the device."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from dimsehub.client import Client, DimsehubError, JobFailed, Unavailable, UsageError
from tests.support import dcmtk, instances, peers, workflow
from tests.support.ai_service import Receiver, ct_series
from tests.support.audit_trail import audit_entries
from tests.support.http_api import new_token
from tests.support.hubs import TOKEN, dimsehub, environment
from tests.support.processes import free_port, wait_until

DOCS = Path(__file__).parents[2] / "docs"
KINDS = {
    "triage": "instance",
    "shorten_worklist": "worklist",
    "read_fasting": "order",
    "ignore_laboratory": "hl7",
}


@pytest.fixture(scope="module")
def receivers():
    with Receiver("PACS") as pacs, Receiver("STROKE") as stroke:
        yield pacs, stroke


@pytest.fixture(scope="module")
def more_services():
    return ("console", "worklist")


@pytest.fixture(scope="module")
def hub_settings(receivers, mode):
    """Depending on the mode gives each hub an HL7 port of its own."""
    pacs, stroke = receivers
    file = str(DOCS / "examples/site_hooks.py")
    return {
        "peers": pacs.as_peer() | stroke.as_peer(),
        "hl7": {"port": free_port()},
        "storage": {"index_wait": 60},
        "hooks": {name: {"on": kind, "file": file} for name, kind in KINDS.items()},
    }


def run_python(hub, *arguments):
    variables = environment(DIMSEHUB_URL=hub.console.url, DIMSEHUB_TOKEN=TOKEN)
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=variables, capture_output=True, text=True, check=True).stdout


def test_the_example_hook_tags_routes_changes_and_holds(hub, receivers, tmp_path):
    pacs, stroke = receivers
    (image,), (nameless,) = ct_series(1, StudyDescription="CT Stroke"), ct_series(1, PatientID="")
    study_uid = image.StudyInstanceUID

    dcmtk.storescu(hub, instances.write(tmp_path, [image, nameless]))

    assert peers.find(hub, StudyInstanceUID=study_uid)
    (routed,) = wait_until(lambda: stroke.of_study(study_uid))
    assert routed.InstitutionName == "General Hospital"
    with Client(hub.console.url, TOKEN) as client:
        assert any("as stroke" in each.what for each in client.timeline(study_uid).moments)
        (hold,) = client.holds()
        assert hold.details == "The image has no Patient ID."
        assert hold.id in [each.hold for each in client.overview().attention]
        assert client.resolve_hold(hold, "release").resolved == 1
        assert client.exams(nameless.StudyInstanceUID)
    printed = run_python(hub, DOCS / "examples/send_tagged.py", "stroke", "PACS")
    assert printed == f"Sent {study_uid} to PACS.\n" and pacs.of_study(study_uid)
    changed = "the hook triage changed InstitutionName"
    wait_until(lambda: changed in str(audit_entries(hub, patient_id=image.PatientID)))


def test_the_example_hooks_adapt_hl7_messages_and_the_worklist(hub):
    patient_id = workflow.unique_number()

    def order(description, sender="RIS"):
        number = workflow.unique_number()
        text = workflow.orm(number, patient=patient_id).replace("CT head", description)
        return text.replace("|CT\r", "|MRI\r").replace("|RIS|", f"|{sender}|") + "ZPR|Fasting\r"

    wanted = order("Head with and without contrast")
    for message in (wanted, wanted, order("Research protocol"), order("Blood", sender="LAB")):
        workflow.send_accepted_hl7(hub, message)

    keys = {"RequestedProcedureDescription": "", "PatientState": ""}
    (item,) = workflow.worklist(hub, {"Modality": "MR"}, PatientID=patient_id, **keys)
    assert (item.RequestedProcedureDescription, item.PatientState) == (
        "Head with and wi",
        "Fasting",
    )
    with Client(hub.console.url, TOKEN) as client:
        assert len(client.orders({"PatientID": patient_id})) == 2
        log = client.call("worklist/hl7-messages", patient_id=patient_id)
    assert [each["outcome"] for each in log] == ["ignored", "applied", "duplicate", "applied"]
    assert "The hook read_fasting changed it." in log[-1]["effect"]


@pytest.mark.parametrize("mode", ["embedded"], indirect=True)
def test_the_client_raises_an_error_for_each_kind_of_failure(hub, receivers):
    pacs, _ = receivers
    (image,) = ct_series(1, PatientName="Doe^Jane")
    peers.store_ok(hub, image)
    (script,) = re.findall(
        r"```python\n(.*?)```", (DOCS / "guides/python-client.md").read_text(), re.S
    )
    run_python(hub, "-c", script)
    assert pacs.of_study(image.StudyInstanceUID)

    with Client(hub.console.url, TOKEN) as client:
        (added,) = client.add_orders([workflow.order()])
        assert client.orders({"PatientID": added.attributes["PatientID"]})[0].id == added.id
        with pytest.raises(UsageError, match="Invalid limit"):
            client.exams(limit=0)
        with pytest.raises(UsageError, match="storage/deletions"):
            client.call("storage/deletion")
        client.call("storage/pause-queue", queue="PACS")
        job = client.send(image.StudyInstanceUID, "PACS")
        with pytest.raises(TimeoutError):
            client.wait(job, timeout=0)
        client.call("storage/cancel-job", id=job.id)
        with pytest.raises(JobFailed, match="cancelled"):
            client.wait(job)
        client.call("storage/pause-queue", queue="PACS", is_paused=False)
    with Client(hub.console.url, new_token(hub, "read")[1]) as reader:
        assert reader.round_trips() == []
        with pytest.raises(DimsehubError, match="needs the role operate"):
            reader.send(image.StudyInstanceUID, "PACS")
    with Client(f"http://127.0.0.1:{free_port()}", TOKEN) as lost, pytest.raises(Unavailable):
        lost.overview()


def test_the_commands_check_and_try_the_hook_of_the_guide(tmp_path):
    guide = (DOCS / "guides/hooks.md").read_text()
    for language, name in (("python", "site_hooks.py"), ("toml", "dimsehub.toml")):
        (tmp_path / name).write_text(re.findall(f"```{language}\n(.*?)```", guide, re.S)[0])
    (image,) = instances.write(tmp_path, ct_series(1, StudyDescription="Stroke"))
    config = "--config", tmp_path / "dimsehub.toml"

    tried = dimsehub("hooks", "test", "triage", image, *config)
    (tmp_path / "site_hooks.py").write_text("import nothing_like_this")
    checked = dimsehub("hooks", "check", *config)

    assert tried.returncode == 0 and "Tags:     stroke" in tried.stdout and "STROKE" in tried.stdout
    assert checked.returncode == 1 and "No module named 'nothing_like_this'" in checked.stdout
