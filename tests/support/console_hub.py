"""This module has the hub settings, peers and helpers for the tests of the console's API."""

import pytest

from tests.support.commitment_peers import Archive, Modality
from tests.support.http_api import call_single
from tests.support.hubs import MORE_SERVICES
from tests.support.processes import wait_until

OPEN = ["queued", "running"]


@pytest.fixture(scope="module")
def more_services():
    return MORE_SERVICES


@pytest.fixture(scope="module")
def archive():
    with Archive() as started:
        yield started


@pytest.fixture(scope="module")
def modality():
    with Modality() as started:
        yield started


@pytest.fixture(scope="module")
def hub_settings(archive, modality):
    return {
        "dicom": {"allow_unknown_callers": False},
        "peers": archive.as_peer(commitment=True) | modality.as_peer(),
        "routes": [{"to": [archive.title], "when": {"StationName": "ROUTED"}}],
        "jobs": {"longest_pause": 0.3},
    }


def only_in(mode):
    """Return a mark that runs a test in one mode only."""
    return pytest.mark.parametrize("mode", [mode], indirect=True)


def saved(hub, name, **request):
    """Change the peers, and wait until every process has loaded the change."""
    before = [each.log.count("added peers loaded") for each in hub.processes]
    view = call_single(hub, f"console/{name}", **request)
    for process, count in zip(hub.processes, before, strict=True):
        wait_until(lambda: process.log.count("added peers loaded") > count)  # noqa: B023
    return view
