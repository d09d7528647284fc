"""These tests run a hub whose wall clock is wrong, or is changed while it runs."""

import base64
from datetime import UTC, datetime

import pytest

from tests.support import peers, workflow
from tests.support.clocks import HOUR
from tests.support.commitment_peers import Archive, Modality, delivery_states, jobs, transaction
from tests.support.http_api import WebhookReceiver
from tests.support.instances import instance
from tests.support.peers import StorageScp
from tests.support.processes import wait_until
from tests.support.servers import unique_name

SECRET = "whsec_" + base64.b64encode(bytes(32)).decode()


@pytest.fixture(scope="module")
def hub(start_shared_hub, mode):
    """Start a hub whose clock is an hour fast. Each test sets it back by another hour."""
    settings = {"jobs": {"longest_pause": 2, "lease": 3}}
    return start_shared_hub(settings, mode, ("console", "media", "worklist"), clock=HOUR)


def hours_fast(hub, name):
    (token,) = hub.console.call("console/add-token", {"name": name, "role": "read"})
    ahead = datetime.fromisoformat(token["created"]) - datetime.now(UTC)
    return round(ahead.total_seconds() / HOUR)


def test_a_test_can_change_the_clock_of_a_hub(hub):
    before = hours_fast(hub, "first")

    hub.clock.step(-HOUR)

    assert (before, hours_fast(hub, "second")) == (hub.clock.offset / HOUR + 1, before - 1)


@pytest.mark.parametrize("restarts", [False, True])
def test_a_queue_keeps_its_order_when_the_clock_goes_back(hub, restarts):
    pacs, earlier, later = StorageScp(unique_name()), instance(), instance()
    route = {"to": [pacs.title], "wait_for": "study", "quiet": 0.5}
    hub.reconfigure({"peers": pacs.as_peer(), "routes": [route]})
    peers.store_ok(hub, earlier)
    wait_until(lambda: any(job["attempts"] for job in jobs(hub, queue=pacs.title)))

    if restarts:
        with hub.storage.down():
            hub.clock.step(-HOUR)
    else:
        hub.clock.step(-HOUR)
    peers.store_ok(hub, later)
    wait_until(lambda: len(jobs(hub, queue=pacs.title)) == 2)

    with pacs:
        wait_until(lambda: len(jobs(hub, queue=pacs.title, states=["done"])) == 2)
    assert pacs.uids() == [earlier.SOPInstanceUID, later.SOPInstanceUID]


def test_a_commitment_timeout_still_expires_when_the_clock_goes_back(start_hub, mode):
    device, image = Modality(), instance()
    with Archive(reports="never") as archive, device:
        known = archive.as_peer(commitment=True, commitment_resends=0, commitment_expiry=4)
        known |= device.as_peer(commit_after=archive.title)
        unrouted = instance(Modality="MR")
        routes = [{"to": [archive.title], "when": {"Modality": "CT"}}]
        settings = {"peers": known, "routes": routes, "commitment": {"archive_wait": 4}}
        hub = start_hub(settings, mode, clock=0)
        peers.store_ok(hub, image, unrouted)
        asked = device.request_and_release(hub, [unrouted])
        wait_until(lambda: archive.requests and transaction(hub, asked))

        hub.clock.step(-HOUR)

        assert device.report().failed == {unrouted.SOPInstanceUID: 0x0213}
        wait_until(lambda: delivery_states(hub, image) == {archive.title: "failed"})
    assert transaction(hub, archive.requests[0].TransactionUID)["state"] == "expired"


def test_webhooks_burners_and_polls_continue_when_the_clock_goes_back(hub, tmp_path):
    provider, patient, image = (
        workflow.Wlmscpfs(tmp_path / "RIS"),
        workflow.unique_number(),
        instance(),
    )
    with provider, WebhookReceiver() as receiver:
        hub.reconfigure(
            {
                "peers": {"RIS": {"host": provider.host, "port": provider.port}},
                "worklist": {"upstream": [{"peer": "RIS", "interval": 0.5}]},
                "webhooks": {"HOOK": {"url": receiver.url, "secret": SECRET, "quiet": 0.2}},
                "burners": {"DISCS": {"folder": str(tmp_path / "discs"), "quiet": 0.2}},
                "routes": [{"to": ["DISCS"], "when": {"PatientID": image.PatientID}}],
            }
        )
        peers.store_ok(hub, before := instance())
        wait_until(lambda: receiver.about(before.StudyInstanceUID))
        wait_until(lambda: hub.worklist.call("worklist/upstream")[0]["answered"])

        hub.clock.step(-HOUR)
        peers.store_ok(hub, image)
        workflow.write_worklist_file(tmp_path / "new.wl", workflow.order(PatientID=patient))
        (tmp_path / "new.wl").rename(provider.folder / "new.wl")

        wait_until(lambda: receiver.about(image.StudyInstanceUID))
        wait_until(lambda: workflow.order_states(hub, PatientID=patient) == ["scheduled"])
        wait_until(lambda: [each["state"] for each in hub.media.call("media/list")] == ["done"])
