"""These tests add, change and use peers through the console's API."""

from tests.support import console_hub, dcmtk, peers
from tests.support.audit_trail import audit_entries
from tests.support.commitment_peers import delivery_states
from tests.support.console_hub import OPEN, only_in, saved
from tests.support.http_api import (
    attention_items,
    call_api,
    call_single,
    error_message,
    post,
    wait_for_attention,
)
from tests.support.hubs import TOKEN, dimsehub
from tests.support.instances import instance, write
from tests.support.peers import CT, EXPLICIT, FIND, IMPLICIT, StorageScp
from tests.support.processes import free_port, wait_until
from tests.support.servers import unique_name

# These fixtures are shared with related test modules.
more_services = console_hub.more_services
archive = console_hub.archive
modality = console_hub.modality
hub_settings = console_hub.hub_settings


def test_a_refused_caller_becomes_a_peer_with_one_call_and_has_a_history(hub, tmp_path):
    title, paths = unique_name(), write(tmp_path, [instance()])
    sending = "storescu", "-R", "-aet", title, *dcmtk.to(hub), *paths
    assert "Not Recognized" in dcmtk.run(*sending, check=False).stdout

    (remedy, _) = wait_for_attention(hub, kind="caller", peer=title)["remedies"]
    saved(hub, remedy["route"].removeprefix("console/"), **remedy["question"])
    dcmtk.run(*sending)

    assert attention_items(hub, peer=title) == []
    saved(hub, "save-peer", title=title, settings={"services": ["store"]})
    offers = [(CT, [IMPLICIT, EXPLICIT]), FIND, "1.2.840.10008.5.1.4.34.6.1"]
    with peers.associated(hub, offers, title):
        pass
    wait_until(lambda: len(call_api(hub, "console/past-associations", peer=title)) == 3)
    latest, stored, refused = call_api(hub, "console/past-associations", peer=title)
    assert (refused["outcome"], refused["host"]) == ("rejected", "127.0.0.1")
    assert (stored["outcome"], sum(stored["requests"].values())) == ("released", 1)
    image, query, unknown = call_single(hub, "console/explain-association", id=latest["id"])[
        "contexts"
    ]
    assert (latest["accepted"], latest["refused"]) == (1, 2)
    assert image["sop_class"] == "CT Image Storage" and image["accepted"] in image["proposed"]
    assert (query["accepted"], unknown["accepted"]) == (None, None)
    assert "`services`" in query["reason"] and "not supported" in unknown["reason"]

    saved(hub, "remove-peer", title=title)
    assert dcmtk.run(*sending, check=False).returncode
    assert f"peers.{title} added" in [
        r["detail"] for r in audit_entries(hub, kinds=["settings-changed"])
    ]


def test_an_added_peer_is_echoed_queried_and_forwarded_to(hub):
    pacs = StorageScp(unique_name(), accepts=[(CT, [EXPLICIT]), (peers.VERIFICATION, [IMPLICIT])])
    saved(hub, "save-peer", title=pacs.title, settings=pacs.as_peer()[pacs.title], forward=True)
    saved(hub, "save-peer", title=hub.title, settings={"host": hub.host, "port": hub.port})
    assert str(pacs.port) in post(hub, "console/echo", title=pacs.title).json()["error"]

    with pacs:
        assert call_single(hub, "console/echo", title=pacs.title)["seconds"] > 0
        remote = {"DIMSEHUB_URL": hub.console.url, "DIMSEHUB_TOKEN": TOKEN}
        assert dimsehub("echo", pacs.title, **remote).returncode == 0
        peers.store_ok(hub, image := instance())
        wait_until(lambda: delivery_states(hub, image) == {pacs.title: "sent"})
        wait_until(lambda: not call_api(hub, "storage/jobs", queue=pacs.title, states=OPEN))
    saved(hub, "remove-peer", title=pacs.title)

    keys = {"PatientID": image.PatientID, "StudyInstanceUID": ""}
    match = call_single(hub, "console/remote-find", title=hub.title, keys=keys)
    assert match["attributes"]["StudyInstanceUID"] == image.StudyInstanceUID
    assert "Nonsense" in error_message(
        hub, "console/remote-find", title=hub.title, keys={"Nonsense": ""}
    )
    past = call_api(hub, "console/past-associations", peer=pacs.title)
    assert {(each["outcome"], each["is_incoming"]) for each in past} == {
        ("failed", False),
        ("accepted", False),
    }


@only_in("embedded")
def test_peers_from_the_settings_file_are_read_only_and_invalid_settings_change_nothing(hub):
    title, before = unique_name(), call_api(hub, "console/peers")
    wrong = [
        ("save-peer", {"title": "ARCHIVE"}, "settings file"),
        ("remove-peer", {"title": "ARCHIVE"}, "settings file"),
        ("remove-peer", {"title": title}, "no peer"),
        ("save-peer", {"title": "a\\b"}, "AE title"),
        ("save-peer", {"title": title, "settings": {"hots": "pacs"}}, "host"),
        ("save-peer", {"title": title, "settings": {"host": "pacs", "port": 0}}, "port"),
        ("save-peer", {"title": title, "settings": {"commit_after": "NOBODY"}}, "NOBODY"),
        ("save-peer", {"title": title, "forward": True}, "a host and a port"),
        ("echo", {"title": title}, "no address"),
    ]
    for name, question, cause in wrong:
        assert cause in error_message(hub, f"console/{name}", **question)

    assert call_api(hub, "console/peers") == before
    (fixed,) = (each for each in before if each["title"] == "ARCHIVE")
    assert (fixed["is_editable"], fixed["settings"]["commitment"]) == (False, True)

    saved(hub, "save-peer", title=title)
    hub.reconfigure({"peers": {title: {"host": "127.0.0.1", "port": free_port()}}})
    twins = [each for each in call_api(hub, "console/peers") if each["title"] == title]
    assert {(each["is_editable"], "settings file" in each["trouble"]) for each in twins} == {
        (True, True),
        (False, False),
    }
