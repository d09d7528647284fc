"""This module has fixtures that open the console of `make demo` in a browser."""

import re
import signal
import sys
from types import SimpleNamespace

import pytest

from tests.support import dcmtk
from tests.support.console_browser import ConsoleTab, chromium
from tests.support.hubs import dimsehub, environment
from tests.support.instances import write
from tests.support.processes import Process

PAGES = {  # Each page, with a text that it shows on an empty hub.
    "Overview": "Nothing needs attention.",
    "Exams": "There are no exams yet.",
    "Worklist": "No order matches.",
    "HL7": "No message matches.",
    "Queues": "There are no queues yet.",
    "Films": "Nothing has been printed.",
    "Media": "There are no discs or downloads yet.",
    "Research": "You have no exports yet.",
    "Dose": "No dose report",
    "Peers": "There are no peers yet.",
    "Audit": "login",
}


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """Run the hub of `make demo`, and check afterwards that it stops cleanly."""
    data = tmp_path_factory.mktemp("demo") / "data"
    command, log = [sys.executable, "-m", "dimsehub_cli.demo", data], data.with_name("log")
    process = Process(command, log, lambda: "Try, in" in log.read_text(), env=environment())
    with process:
        yield SimpleNamespace(
            data=data,
            link=re.search(r"http\S+/sign-in\S+", process.log)[0],
            title="DIMSEHUB",
            host="127.0.0.1",
            port=re.search(r"running as \S+:(\d+)", process.log)[1],
            cli=lambda *arguments: dimsehub(*arguments, DIMSEHUB_DATA=str(data)).stdout,
        )
        process.popen.send_signal(signal.SIGTERM)
        assert process.popen.wait(60) == 0
    assert not (data / "hub.json").exists()


@pytest.fixture(scope="module")
def tab(browser, demo):
    """Yield a browser tab that has signed in with the demo's link."""
    with ConsoleTab(browser, demo.link.partition("sign-in")[0]) as signed_in:
        signed_in.page.goto(demo.link)
        yield signed_in


@pytest.fixture
def admin(tab):
    """Yield the signed-in tab, on the overview page."""
    tab.page.goto(tab.url)
    tab.expect_text("Needs attention")
    yield tab
    assert not tab.faults


@pytest.fixture
def stored(demo, tmp_path):
    """Return a function that stores a study in the demo hub, and returns its first instance."""

    def store(instances):
        dcmtk.storescu(demo, write(tmp_path / "sent", instances))
        assert dcmtk.findscu(demo, "STUDY", StudyInstanceUID=instances[0].StudyInstanceUID)
        return instances[0]

    return store
