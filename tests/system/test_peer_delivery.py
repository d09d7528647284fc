"""Sending hours, bandwidth, several associations, the fallback and the regular echo."""

import threading
from datetime import datetime, timedelta

import pytest

from tests.support import peers
from tests.support.audit_trail import audit_entries
from tests.support.commitment_peers import delivery_states, jobs
from tests.support.console_browser import ConsoleTab, chromium
from tests.support.custody.rig import StorageRig
from tests.support.hubs import TOKEN
from tests.support.instances import encoded, instance, study
from tests.support.peers import StorageScp
from tests.support.processes import free_port, wait_until
from tests.support.stow import WebPeer, stored


@pytest.fixture(scope="module")
def shared_rig(tmp_path_factory):
    started = StorageRig(tmp_path_factory.mktemp("rig"), {})
    yield started
    started.close()


@pytest.fixture
def rig(shared_rig):
    yield shared_rig
    shared_rig.configure({})


def configure(rig, peer_settings, *, routed=()):
    routes = [{"to": list(routed)}] if routed else []
    rig.configure({"peers": peer_settings, "routes": routes, "jobs": {"longest_pause": 0.1}})


def send(rig, images, peer, **request):
    """Store the images, and queue them in one job."""
    for image in images:
        rig.store(image, "CT1")
    return rig.call("send", peer=peer, study=images[0].StudyInstanceUID, **request)[0].id


def states(rig, image):
    (found,) = rig.call("study", study=image.StudyInstanceUID)
    return {peer: dict(each.counts) for peer, each in found.peers.items()}


def wait_for_hours(rig, job):
    wait_until(lambda: "sending hours" in rig.call("explain-job", id=job)[0].reason)


def later_today():
    start = datetime.now().astimezone() + timedelta(hours=6)
    return f"{start:%H}:00-{start:%H}:30"


def test_outside_its_hours_a_peer_gets_only_urgent_studies_and_its_fallback_nothing(rig):
    usual, urgent = instance(), instance()
    with StorageScp("NIGHT") as night, StorageScp("SPARE") as spare:
        settings = {"urgent_priority": 5, "fallback": {"to": "SPARE", "after": 0.01}}
        configure(rig, night.as_peer(hours=later_today(), **settings) | spare.as_peer())
        for image in (usual, urgent):
            wait_for_hours(rig, send(rig, [image], "NIGHT"))

        send(rig, [urgent], "NIGHT", priority=5)

        wait_until(lambda: states(rig, urgent) == {"NIGHT": {"sent": 1}})
        rig.run_fallback()
        assert states(rig, usual) == {"NIGHT": {"queued": 1}}
        configure(rig, night.as_peer())
        wait_until(lambda: night.uids() == [urgent.SOPInstanceUID, usual.SOPInstanceUID])


@pytest.mark.parametrize("protocol", ["DIMSE", "WEB"])
def test_a_transfer_stops_when_the_hours_end_and_continues_later(rig, protocol):
    images, arrived = study(6), []

    def accept(response):
        arrived.append(response)
        if len(arrived) == 1:
            configure(rig, {protocol: peer | {"hours": later_today()}})
        return response

    with (
        StorageScp("DIMSE", answer=lambda _: accept(0)) as scp,
        WebPeer(lambda request: accept(stored(request))) as web,
    ):
        peer = scp.as_peer().get(protocol, {"url": web.url, "associations": 1})
        configure(rig, {protocol: peer})

        wait_for_hours(rig, send(rig, images, protocol))

        assert states(rig, images[0]) == {protocol: {"sent": 1, "queued": 5}}
        configure(rig, {protocol: peer | {"hours": "00:00-24:00"}})
        wait_until(lambda: states(rig, images[0]) == {protocol: {"sent": 6}})
        assert len(arrived) == 6


def test_limited_transfers_use_several_associations_at_once_and_arrive_intact(rig):
    images = study(6, side=128)
    together = threading.Barrier(3, timeout=60)

    def answer(_):
        together.wait()
        return 0

    with StorageScp("WIDE", answer=answer) as wide, WebPeer() as web:
        limit = {"bandwidth": "500 kB/s", "associations": 3}
        configure(rig, wide.as_peer(**limit) | {"SLOW": {"url": web.url, **limit}})

        send(rig, images, "WIDE")
        send(rig, images, "SLOW")

        wait_until(lambda: states(rig, images[0]) == {"WIDE": {"sent": 6}, "SLOW": {"sent": 6}})
        assert sorted(each.data for each in wide.received) == sorted(map(encoded, images))
        assert sorted(map(encoded, web.images())) == sorted(map(encoded, images))


def test_a_peer_that_accepts_fewer_associations_gets_each_instance_once(rig):
    images = study(7)
    with StorageScp("NARROW") as narrow:
        narrow.ae.maximum_associations = 2
        configure(rig, narrow.as_peer(associations=3))

        send(rig, images, "NARROW")

        wait_until(lambda: states(rig, images[0]) == {"NARROW": {"sent": 7}})
        assert sorted(narrow.uids()) == sorted(each.SOPInstanceUID for each in images)


def test_a_fallback_gets_only_what_a_working_peer_refuses_with_its_own_rules(rig):
    refused, _ = images = study(2)

    def answer(event):
        return 0xC000 if event.request.AffectedSOPInstanceUID == refused.SOPInstanceUID else 0

    with StorageScp("PICKY", answer=answer) as picky, WebPeer() as web:
        spare = {"url": web.url, "rules_out": [{"set": "StudyID", "to": "SPARE"}]}
        spare["fallback"] = {"to": "PICKY", "after": 0.01}
        configure(rig, picky.as_peer(fallback={"to": "WEB2", "after": 3600}) | {"WEB2": spare})
        send(rig, images, "PICKY")
        wait_until(lambda: rig.call("jobs", queue="PICKY", states=["failed"]))
        rig.run_fallback()
        assert "WEB2" not in states(rig, refused)

        configure(rig, picky.as_peer(fallback={"to": "WEB2", "after": 0.01}) | {"WEB2": spare})

        expected = {"PICKY": {"sent": 1, "failed": 1}, "WEB2": {"sent": 1}}
        wait_until(lambda: states(rig, refused) == expected)
        assert [(each.SOPInstanceUID, each.StudyID) for each in web.images()] == [
            (refused.SOPInstanceUID, "SPARE")
        ]


def test_two_peers_that_are_each_others_fallback_are_each_owed_one_copy(rig):
    down = {"host": "127.0.0.1", "port": free_port()}
    pair = {a: down | {"fallback": {"to": b, "after": 0.01}} for a, b in (("X", "Y"), ("Y", "X"))}
    configure(rig, pair)
    send(rig, [image := instance()], "X")

    wait_until(lambda: len([each for each in rig.call("attention") if each.kind == "peer"]) == 2)
    rig.run_fallback()

    assert states(rig, image) == {"X": {"queued": 1}, "Y": {"queued": 1}}
    assert len(rig.call("jobs", subject=image.StudyInstanceUID)) == 2


def test_a_web_peer_is_down_only_if_it_cannot_serve_the_hub(rig):
    codes = {"/web/OK/studies": 204, "/web/STOW/studies": 403, "/web/PROXY/studies": 503}
    with WebPeer(lambda request: (codes[request.path], b"")) as web:
        titles = ("OK", "STOW", "PROXY")
        configure(rig, {each: {"url": f"{web.url}/{each}"} for each in titles}, routed=titles)

        assert [rig.call("check-peer", title=each)[0].is_up for each in titles] == [1, 1, 0]


@pytest.fixture(scope="module")
def more_services():
    return ("console",)


@pytest.fixture(scope="module")
def hub_settings():
    return {"jobs": {"longest_pause": 0.2}}


def peer_items(hub):
    return [each["what"] for each in hub.storage.call("storage/attention")]


def test_an_outage_is_noticed_early_and_the_primary_gets_its_copy_after_the_fallback(hub):
    image, pacs = instance(), StorageScp("PACS")
    with StorageScp("PACS2") as spare:
        settings = pacs.as_peer(echo_interval=0.2, fallback={"to": "PACS2", "after": 0.5})
        hub.reconfigure({"peers": settings | spare.as_peer(), "routes": [{"to": ["PACS"]}]})
        wait_until(lambda: "PACS does not respond" in peer_items(hub))
        assert hub.console.call("console/past-associations", {"peer": "PACS"}) == []

        peers.store_ok(hub, image)

        wait_until(lambda: delivery_states(hub, image) == {"PACS": "queued", "PACS2": "sent"})
        assert "PACS2 is standing in for PACS" in peer_items(hub)
        with pacs:
            wait_until(lambda: delivery_states(hub, image) == {"PACS": "sent", "PACS2": "sent"})
            wait_until(lambda: not any("PACS" in each for each in peer_items(hub)))
    assert pacs.uids() == spare.uids() == [image.SOPInstanceUID]
    assert len(jobs(hub, subject=image.StudyInstanceUID)) == 2
    wait_until(
        lambda: "as the fallback for PACS" in str(audit_entries(hub, kinds=["begin-transfer"]))
    )


@pytest.mark.browser
@pytest.mark.parametrize("mode", ["embedded"], indirect=True)
def test_the_console_edits_the_delivery_and_shows_a_peer_that_is_down(hub):
    down = {"host": "127.0.0.1", "port": free_port(), "echo_interval": 0.2}
    hub.reconfigure({"peers": {"DOWN": down}})
    with chromium() as browser, ConsoleTab(browser, hub.console.url) as tab:
        wait_until(lambda: "DOWN does not respond" in peer_items(hub))
        tab.sign_in(TOKEN)
        tab.expect_text("DOWN does not respond")
        tab.screenshot("peer-down")
        tab.open("Peers")
        tab.press("Add a peer")
        tab.top.get_by_text("Hours, speed and fallback").click()
        tab.fill({"AE title": "OFFSITE", "Host": "127.0.0.1", "Port": free_port()})
        tab.fill({"Sending hours": "19:00-07:00", "Bandwidth": "20 Mbit/s"})
        tab.fill({"Associations at once": 4, "Fallback peer": "DOWN"})
        tab.screenshot("peer-delivery")
        tab.press("Save")
        for text in ("19:00-07:00", "20 Mbit/s", "4 at once", "fallback: DOWN"):
            tab.expect_text(text)
        tab.screenshot("peers-status")
