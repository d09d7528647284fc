"""Peers that are DICOMweb URLs: routes, send and retrieve jobs, and the console."""

import base64
from contextlib import contextmanager
from io import BytesIO
from urllib.parse import parse_qs

import httpx
import pytest
from pydicom import dcmread, uid

from tests.support import peers
from tests.support.audit_trail import audit_entries
from tests.support.commitment_peers import delivery_states, jobs
from tests.support.console_browser import ConsoleTab, chromium
from tests.support.hubs import TOKEN
from tests.support.instances import encoded, instance, study
from tests.support.processes import wait_until
from tests.support.servers import Orthanc, http, unique_name
from tests.support.stow import MULTIPART, WebPeer, file_bytes, listing, multipart, stored

SECRET = "a-secret-of-the-peer"


@pytest.fixture(scope="module")
def hub_settings():
    return {"jobs": {"longest_pause": 0.2}}


@pytest.fixture(scope="module")
def orthanc(tmp_path_factory):
    with Orthanc(tmp_path_factory.mktemp("orthanc"), dicomweb=True) as server:
        yield server


def add_peer(hub, url, *, routed=False, **settings):
    """Add a peer under a new AE title. If it is `routed`, it gets everything that arrives."""
    title = unique_name()
    routes = [{"to": [title]}] if routed else []
    hub.reconfigure({"peers": {title: {"url": url, **settings}}, "routes": routes})
    return title


@contextmanager
def routed_peer(hub, answer=stored, **settings):
    with WebPeer(answer) as peer:
        peer.title = add_peer(hub, peer.url, routed=True, **settings)
        yield peer


def deliveries(hub, image, title):
    """Return the state and the reason of each instance of the image's study at the peer."""
    (found,) = hub.storage.call("storage/study", {"study": image.StudyInstanceUID})
    return [tuple(each["peers"][title].values()) for each in found["instances"]]


def job_with(hub, title, text, state):
    """Wait for a job of the peer that has this state, and this text in its reason."""

    def find():
        listed = [each for each in jobs(hub, limit=1000) if each["queue"] == title]
        return [each for each in listed if each["state"] == state and text in each["reason"]]

    return wait_until(find)[0]


def refusal(process, path, request):
    with pytest.raises(httpx.HTTPStatusError) as error:
        process.call(path, request)
    return error.value.response.json()["error"]


def in_orthanc(orthanc, image):
    (found,) = orthanc.post("/tools/find", {"Level": "Instance", "Query": image})
    return dcmread(BytesIO(orthanc.get(f"/instances/{found}/file").content))


def test_a_route_sends_to_orthanc_with_the_rules_of_the_peer(hub, orthanc):
    rule = {"set": "InstitutionName", "to": "Hub"}
    title = add_peer(hub, orthanc.dicomweb_url, routed=True, rules_out=[rule])
    images = study(6)
    images[0].file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    images[1].Rows, images[1].Columns, images[1].PixelData = 1024, 1024, bytes(2 << 20)

    peers.store_ok(hub, *images)

    wait_until(lambda: deliveries(hub, images[0], title) == [("sent", "")] * 6)
    for image in images:
        copy = in_orthanc(orthanc, {"SOPInstanceUID": image.SOPInstanceUID})
        assert (copy.InstitutionName, copy.PixelData) == ("Hub", image.PixelData)
        assert copy.file_meta.TransferSyntaxUID == uid.ExplicitVRLittleEndian


def test_a_retrieve_job_fetches_from_orthanc_and_no_route_sends_it_back(hub, orthanc):
    images = study(3)
    images[2].SeriesInstanceUID = uid.generate_uid()
    for image in images:
        http.post(f"{orthanc.url}/instances", content=file_bytes(image)).raise_for_status()
    title = add_peer(hub, orthanc.dicomweb_url, routed=True)
    request = {"peer": title, "study": images[0].StudyInstanceUID}

    def in_the_hub():
        _, received = peers.get(hub, StudyInstanceUID=images[0].StudyInstanceUID)
        return {each.data for each in received}

    hub.storage.call("storage/retrieve", request | {"series": images[2].SeriesInstanceUID})
    job_with(hub, title, "", "done")
    assert in_the_hub() == {encoded(images[2])}
    hub.storage.call("storage/retrieve", request)
    wait_until(lambda: in_the_hub() == set(map(encoded, images)))
    hub.storage.call("storage/retrieve", request | {"study": "1.2.3"})
    job_with(hub, title, "has nothing with that UID", "failed")
    assert {each["kind"] for each in jobs(hub) if each["queue"] == title} == {"retrieve"}


def test_a_peer_gets_de_identified_copies_in_its_transfer_syntax_and_this_is_audited(embedded):
    image = instance(PatientName="Secret^Name")
    settings = {"deidentify": "basic", "transfer_syntaxes": ["JPEGLSLossless"]}
    with routed_peer(embedded, **settings) as peer:
        peers.store_ok(embedded, image)
        wait_until(lambda: delivery_states(embedded, image) == {peer.title: "sent"})

    (request,) = peer.requests
    assert b"Secret" not in request.body and image.SOPInstanceUID.encode() not in request.body
    assert request.image.file_meta.TransferSyntaxUID == uid.JPEGLSLossless
    assert (request.image.pixel_array == image.pixel_array).all()
    sent = wait_until(lambda: audit_entries(embedded, patient_id=image.PatientID, kinds=["sent"]))
    assert [each["peer"] for each in sent] == [peer.title]
    assert embedded.storage.metric("dimsehub_outgoing_requests_total", operation="STOW-RS")


def test_the_custody_records_say_what_each_response_said(embedded):
    images = study(8)
    answers = [
        lambda image: (200, listing("ReferencedSOPSequence", image)),
        lambda image: (202, listing("ReferencedSOPSequence", image, WarningReason=0xB006)),
        lambda image: (202, listing("FailedSOPSequence", image, FailureReason=0xA900)),
        lambda image: (409, listing("FailedSOPSequence", image, FailureReason=0xB006)),
        lambda image: (200, listing("ReferencedSOPSequence", images[0])),
        lambda image: (413, b"Phantom^Water is too large."),
        lambda image: (202, listing("FailedSOPSequence", image, FailureReason=0xA700)),
        lambda image: (500, b""),
    ]

    def answer(request):
        return answers[request.image.InstanceNumber - 1](request.image)

    with routed_peer(embedded, answer) as peer:
        peers.store_ok(embedded, *images)
        expected = ["sent"] * 2 + ["failed"] * 4 + ["queued"] * 2
        wait_until(lambda: [s for s, _ in deliveries(embedded, images[0], peer.title)] == expected)
        reasons = [reason for _, reason in deliveries(embedded, images[0], peer.title)]
        peer.answer = stored
        wait_until(lambda: deliveries(embedded, images[0], peer.title)[6:] == [("sent", "")] * 2)

    told = ["", "B006", "A900", "0110", "did not list the instance", "HTTP 413", "A700", "HTTP 500"]
    assert [text for text, reason in zip(told, reasons, strict=True) if text not in reason] == []
    job_with(embedded, peer.title, "not sent", "failed")
    assert "Phantom" not in embedded.log + str(reasons)


def test_an_outage_keeps_the_instances_queued_and_names_its_cause(embedded):
    peer, image = WebPeer(), instance()
    title = add_peer(embedded, peer.url, routed=True, token=SECRET)
    peers.store_ok(embedded, image)
    job_with(embedded, title, "Connection refused", "queued")
    outages = {
        "HTTP 503": lambda _: (503, b""),
        "HTTP 401 (Unauthorized). It does not accept the token": lambda _: (401, b""),
        "HTTP 403": lambda _: (403, b""),
        "Check that the URL": lambda _: (404, b""),
        "follows no redirect": lambda _: (307, b"", {"Location": f"{peer.url}/elsewhere"}),
        "broke before its response": lambda _: None,
    }
    peer.answer = outages["HTTP 503"]
    with peer:
        for reason, peer.answer in outages.items():
            job_with(embedded, title, reason, "queued")
            assert delivery_states(embedded, image) == {title: "queued"}
        peer.answer = stored
        wait_until(lambda: delivery_states(embedded, image) == {title: "sent"})

    assert {each.path for each in peer.requests} == {"/web/studies"}
    assert {each.headers["Authorization"] for each in peer.requests} == {f"Bearer {SECRET}"}
    assert SECRET not in embedded.log + str(embedded.console.call("console/peers"))
    assert SECRET not in str(embedded.gateway.call("gateway/peers"))


def test_a_refused_transfer_syntax_is_followed_by_explicit_vr_little_endian(embedded):
    image = instance()
    pixels = image.PixelData
    image.compress(uid.RLELossless, generate_instance_uid=False)

    def answer(request):
        if request.image.file_meta.TransferSyntaxUID.is_compressed:
            return 409, listing("FailedSOPSequence", request.image, FailureReason=0xC122)
        return stored(request)

    with routed_peer(embedded, answer) as peer:
        peers.store_ok(embedded, image)
        wait_until(lambda: delivery_states(embedded, image) == {peer.title: "sent"})

    syntaxes = [each.file_meta.TransferSyntaxUID for each in peer.images()]
    assert syntaxes == [uid.RLELossless, uid.ExplicitVRLittleEndian]
    assert peer.images()[1].PixelData == pixels


def test_a_damaged_file_never_reaches_the_peer_in_full(embedded):
    image = instance(side=1200)
    with WebPeer() as peer:
        title = add_peer(embedded, peer.url)
        peers.store_ok(embedded, image)
        assert peers.find(embedded, PatientID=image.PatientID)
        path = embedded.blob_files()[-1]
        path.write_bytes(path.read_bytes()[:-4] + b"flip")
        embedded.storage.call("storage/send", {"peer": title, "study": image.StudyInstanceUID})
        job_with(embedded, title, "checksum", "failed")
    assert not peer.requests


def test_an_oauth_token_is_shared_by_jobs_and_renewed_when_it_is_refused(embedded, tmp_path):
    (secret_file := tmp_path / "secret").write_text("p@ss word\n")
    issued = []

    def answer(request):
        if request.path == "/web/token":
            issued.append(request)
            return 200, {"access_token": f"token-{len(issued)}", "expires_in": 3600}
        return stored(request) if request.headers["Authorization"] == valid else (401, b"")

    with WebPeer(answer) as peer:
        oauth = {"token_url": f"{peer.url}/token", "client_id": "hub", "scope": "dicom"}
        oauth["client_secret_file"] = str(secret_file)
        title = add_peer(embedded, peer.url, routed=True, oauth=oauth)
        for valid in ("Bearer token-1", "Bearer token-1", "Bearer token-2"):  # noqa: B007
            peers.store_ok(embedded, image := instance(side=1200))
            wait_until(lambda: delivery_states(embedded, image) == {title: "sent"})
            assert peer.images()[-1].PixelData == image.PixelData

    assert len(issued) == 2
    assert parse_qs(issued[0].body.decode()) == {
        "grant_type": ["client_credentials"],
        "scope": ["dicom"],
    }
    basic = issued[0].headers["Authorization"].removeprefix("Basic ")
    assert base64.b64decode(basic) == b"hub:p%40ss+word"
    assert job_with(embedded, title, "", "done")["attempts"] == 1
    assert "token-1" not in embedded.log


def test_an_incomplete_or_foreign_retrieve_is_never_done(embedded):
    first, second = study(2)
    foreign = instance()
    headers = {"Content-Type": MULTIPART}
    with WebPeer(lambda _: (200, multipart(first, second)[:-50], headers)) as peer:
        title = add_peer(embedded, peer.url)
        request = {"peer": title, "study": first.StudyInstanceUID}
        embedded.storage.call("storage/retrieve", request)
        job_with(embedded, title, "closing boundary. The hub has stored 1 instance.", "queued")
        peer.answer = lambda _: (206, multipart(first), headers)
        job_with(embedded, title, "sent only some of the instances", "failed")
        peer.answer = lambda _: (200, multipart(first, foreign, second), headers)
        embedded.storage.call("storage/retrieve", request)
        job_with(embedded, title, "but not 1 more. The instance belongs to another", "failed")

    assert len(peers.get(embedded, StudyInstanceUID=first.StudyInstanceUID)[1]) == 2
    assert not peers.find(embedded, PatientID=foreign.PatientID)
    received = wait_until(
        lambda: audit_entries(embedded, patient_id=first.PatientID, kinds=["received"])
    )
    assert {each["by"] for each in received} == {title}


def test_what_needs_dimse_is_refused(embedded):
    image = instance()
    with routed_peer(embedded) as peer:
        peers.store_ok(embedded, image)
        wait_until(lambda: delivery_states(embedded, image) == {peer.title: "sent"})

        ((status, _),) = peers.move(embedded, peer.title, StudyInstanceUID=image.StudyInstanceUID)
        printed = embedded.cli("print", "--study", image.StudyInstanceUID, "--to", peer.title)
        deleted = embedded.cli("studies", "delete", image.StudyInstanceUID, "--yes")

    assert status.Status == 0xA801 and "DICOMweb peer" in status.ErrorComment
    assert "printing needs DIMSE" in printed.stderr
    assert deleted.returncode and peers.find(embedded, PatientID=image.PatientID)


def test_the_api_never_returns_a_secret_or_sends_it_to_another_url(embedded, tmp_path):
    console = embedded.console
    with WebPeer() as peer:
        request = {"title": "ADDED", "settings": {"url": peer.url, "token": SECRET}}
        (saved,) = console.call("console/save-peer", request)
        assert SECRET not in str([saved, console.call("console/peers")])
        console.call("console/save-peer", request | {"settings": saved["settings"]})
        console.call("console/echo", {"title": "ADDED"})
    assert [each.headers["Authorization"] for each in peer.requests] == [f"Bearer {SECRET}"]

    moved = saved["settings"] | {"url": f"{peer.url}/other"}
    assert "Enter `token` again" in refusal(
        console, "console/save-peer", request | {"settings": moved}
    )
    (tmp_path / "token").write_text(SECRET)
    from_file = {"url": peer.url, "token_file": str(tmp_path / "token")}
    reason = refusal(console, "console/save-peer", request | {"settings": from_file})
    assert "only in the settings file" in reason


@pytest.mark.browser
def test_an_operator_adds_tests_and_searches_orthanc_in_the_console(embedded, orthanc):
    image = instance(PatientName="Remote^Rita")
    http.post(f"{orthanc.url}/instances", content=file_bytes(image)).raise_for_status()
    with chromium() as browser, ConsoleTab(browser, embedded.console.url) as visitor:
        visitor.sign_in(TOKEN)
        visitor.open("Peers")
        visitor.press("Add a peer")
        visitor.top.get_by_text("DICOMweb", exact=True).click()
        visitor.fill({"AE title": "CLOUD", "URL": orthanc.dicomweb_url, "Token": SECRET})
        visitor.press("Save")
        visitor.press("Test", visitor.row("CLOUD"))
        visitor.expect_text("CLOUD responded to a QIDO-RS search")
        assert SECRET not in visitor.page.content()
        visitor.page.goto(f"{embedded.console.url}/#/remote?peer=CLOUD&name=Remote")
        visitor.press("Retrieve", visitor.row("Rita"))
        wait_until(lambda: peers.find(embedded, PatientID=image.PatientID))
