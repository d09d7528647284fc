"""This module runs one exam through a rehearsed deployment, from the order to the disc."""

import json
import time
import zipfile
from types import SimpleNamespace

from dimsehub_cli.commands.serve import ServiceName
from tests.support import workflow
from tests.support.processes import wait_until
from tests.support.servers import http


def call_console(deployment, console, call, **request):
    """Call the console's API, with the token that its container has for commands."""
    host, port = deployment.address(console, 8080)
    token = deployment.execute(
        console, "sh", "-c", "echo ${DIMSEHUB_TOKEN:-$(cat $DIMSEHUB_TOKEN_FILE)}"
    )
    headers = {"Authorization": f"Bearer {token.stdout.strip()}"}
    response = http.post(f"http://{host}:{port}/api/v1/{call}", json=request, headers=headers)
    return [json.loads(line) for line in response.raise_for_status().text.splitlines()]


def run_exam(deployment, console, dicom, hl7):
    """Run an exam from the `console` container. `dicom` and `hl7` are the hub's addresses."""

    def run(*arguments):
        result = deployment.execute(console, "dimsehub", *arguments)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    order = workflow.orm("7", start=time.strftime("%Y%m%d%H%M")).replace("|CT", "|XA")
    workflow.send_accepted_hl7(
        SimpleNamespace(host=hl7[0], settings={"hl7": {"port": hl7[1]}}), order
    )
    options = ["--small", "--json", "--host", "0.0.0.0", "--wait", 60, "--accession", "A7"]
    options += ["--out", "/tmp/exam"]

    report = json.loads(run("emulate", "artis", "--to", f"DIMSEHUB@{dicom}", *options))

    outcomes = {step["service"]: step["outcome"] for step in report["steps"]}
    assert {outcomes[each] for each in ("worklist", "mpps", "storage", "commitment")} == {"passed"}
    (study,) = report["studies"]
    wait_until(
        lambda: (
            [
                s["findings"]
                for s in call_console(deployment, console, "worklist/steps", study=study)
            ]
            == [["complete"]]
        )
    )
    wait_until(
        lambda: (
            {each["state"] for each in call_console(deployment, console, "print/films")} == {"done"}
        )
    )
    run("media", "export", "--study", study, "--out", "/tmp/disc.zip")
    scratch = deployment.path(console, "/tmp")
    on_disc = [
        name
        for name in zipfile.ZipFile(scratch / "disc.zip").namelist()
        if name.startswith("DICOM/")
    ]
    assert len(on_disc) == len([*scratch.glob("exam/objects/*.dcm")]) > 2
    (overview,) = call_console(deployment, console, "console/overview")
    health = {each["service"]: {*each["checks"].values()} for each in overview["services"]}
    assert health == {name: {"ok"} for name in ServiceName}
