"""STOW-RS as an origin server: what is stored, what is refused, and what the response says."""

import socket
import threading
from contextlib import suppress
from urllib.parse import urlsplit

import httpx
import pytest
from lxml import etree
from pydicom import dcmread, uid

from tests.support import peers
from tests.support.audit_trail import audit_entries
from tests.support.dicomweb import Web, instance_path, study_path
from tests.support.hubs import TOKEN
from tests.support.instances import data_set_bytes, encoded, instance, pydicom_instances, study
from tests.support.peers import StorageScp
from tests.support.processes import small_disk, wait_until
from tests.support.stow import CLOSING, MULTIPART, file_bytes, multipart, part, post, summary

CANNOT_UNDERSTAND, OUT_OF_RESOURCES = 0xC000, 0xA700


@pytest.fixture(scope="module")
def hub_settings():
    return {
        "dicom": {"timeouts": {"store": 10}},
        "limits": {"instance_size": "10MB", "upload_size": "30MB"},
    }


@pytest.fixture(scope="module")
def more_services():
    return ("dicomweb",)


def uids_of(images):
    return [image.SOPInstanceUID for image in images]


def kept(hub, image):
    """Return the data sets of the image's study, as a C-GET delivers them."""
    _, received = peers.get(hub, StudyInstanceUID=image.StudyInstanceUID)
    return {each.uid: each.data for each in received}


def as_sent(images):
    return {image.SOPInstanceUID: encoded(image) for image in images}


def web_with_token(hub, name, role="operate"):
    (made,) = hub.console.call("console/add-token", {"name": name, "role": role})
    return Web(hub, made["token"])


def test_instances_from_dicomweb_client_are_stored_unchanged_and_found_at_once(hub, web):
    images = study(20)
    images.append(
        instance(side=1200, **{k: images[0].get(k) for k in ("StudyInstanceUID", "PatientID")})
    )
    for image in images:
        image.preamble = bytes(128)

    response = web.client.store_instances(images)

    assert kept(hub, images[0]) == as_sent(images)
    assert response.RetrieveURL == web.url + study_path(images[0])
    assert [
        (item.ReferencedSOPClassUID, item.ReferencedSOPInstanceUID, item.RetrieveURL)
        for item in response.ReferencedSOPSequence
    ] == [(each.SOPClassUID, each.SOPInstanceUID, web.url + instance_path(each)) for each in images]
    assert "FailedSOPSequence" not in response


def test_the_sample_files_are_stored_with_their_own_bytes(embedded, embedded_web):
    paths = [path for path in pydicom_instances() if path.read_bytes()[128:132] == b"DICM"]
    paths = [path for path in paths if "StudyInstanceUID" in dcmread(path)][::3]
    before = set(embedded.blob_files())

    response = post(embedded_web, multipart(*(path.read_bytes() for path in paths)))

    assert summary(response) == (200, uids_of(map(dcmread, paths)), {}, [])
    originals = {data_set_bytes(path) for path in paths}
    new = set(embedded.blob_files()) - before
    assert new
    for path in new:
        with suppress(FileNotFoundError):  # the indexer deletes a duplicate
            assert data_set_bytes(path) in originals


def test_each_failure_is_listed_with_its_reason_and_the_rest_is_stored(embedded, embedded_web):
    first, truncated, no_series, unknown_syntax, not_storage, too_large, last = study(7)
    del no_series.SeriesInstanceUID
    not_storage.SOPClassUID = "1.2.840.10008.1.1"
    too_large.PixelData = bytes(11_000_000)
    other_study = instance()
    body = multipart(
        first,
        file_bytes(truncated)[:-10],
        no_series,
        file_bytes(unknown_syntax).replace(b"1.2.840.10008.1.2.1\0", b"1.2.840.99999.1.2.1\0"),
        not_storage,
        too_large,
        other_study,
        b"This is not a DICOM file.",
        last,
    )

    response = post(embedded_web, part(b"{}", "application/json") + body, study_path(first))

    assert summary(response) == (
        202,
        uids_of([first, last]),
        {
            truncated.SOPInstanceUID: CANNOT_UNDERSTAND,
            no_series.SOPInstanceUID: 0xA900,
            unknown_syntax.SOPInstanceUID: 0xC122,
            not_storage.SOPInstanceUID: 0x0122,
            too_large.SOPInstanceUID: CANNOT_UNDERSTAND,
            other_study.SOPInstanceUID: 0xA901,
        },
        [CANNOT_UNDERSTAND, CANNOT_UNDERSTAND],
    )
    assert "`limits.instance_size`" in response.headers["warning"]
    assert kept(embedded, first) == as_sent([first, last])
    assert not peers.find(embedded, PatientID=other_study.PatientID)
    wait_until(lambda: not any((embedded.blobs / "incoming").iterdir()))


def test_a_request_for_another_study_is_a_conflict_in_xml_too(embedded_web):
    image = instance()

    response = post(
        embedded_web, multipart(image), "/studies/1.2.3", Accept="application/dicom+xml"
    )

    assert (response.status_code, response.headers["content-type"]) == (
        409,
        "application/dicom+xml",
    )
    (item,) = etree.fromstring(response.content).iterfind("*[@tag='00081198']/{*}Item")
    assert {each.get("keyword"): each[0].text for each in item} == {
        "ReferencedSOPClassUID": image.SOPClassUID,
        "ReferencedSOPInstanceUID": image.SOPInstanceUID,
        "FailureReason": str(0xA901),
    }


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Content-Type": "application/zip"}, 415),
        ({"Content-Type": "multipart/form-data; boundary=XYZ"}, 415),
        ({"Content-Type": MULTIPART.replace("dicom", "dicom+json")}, 415),
        ({"Content-Type": ""}, 415),
        ({"Content-Encoding": "gzip"}, 415),
        ({"Content-Type": 'multipart/related; type="application/dicom"'}, 400),
        ({"Content-Type": MULTIPART + "-another"}, 400),
        ({"Accept": "image/png"}, 406),
        ({"Authorization": "Bearer wrong"}, 401),
    ],
)
def test_a_request_with_a_wrong_header_stores_nothing(embedded, embedded_web, headers, status):
    image = instance()
    assert post(embedded_web, multipart(image), **headers).status_code == status
    assert not peers.find(embedded, PatientID=image.PatientID)


@pytest.mark.parametrize(
    ("body", "status"),
    [
        (b"", 400),
        (CLOSING, 400),
        (multipart(b""), 400),
        (part(b"text", "text/plain") + CLOSING, 415),
    ],
)
def test_a_body_with_no_instance_is_refused(embedded_web, body, status):
    assert post(embedded_web, body).status_code == status


def test_one_file_can_be_the_whole_body_and_a_non_patient_object_has_no_url(embedded_web):
    palette = instance(
        SOPClassUID=uid.ColorPaletteStorage, StudyInstanceUID=None, SeriesInstanceUID=None
    )
    response = post(embedded_web, file_bytes(palette), **{"Content-Type": "application/dicom"})
    assert summary(response) == (200, uids_of([palette]), {}, [])
    assert response.json()["00081190"] == {"vr": "UR"}


def test_a_body_that_is_cut_between_two_elements_keeps_only_its_whole_parts(embedded, embedded_web):
    whole, cut = study(2)
    without_pixels = part(cut)[: -len(cut.PixelData) - 14]

    response = post(embedded_web, part(whole) + without_pixels)

    failed = {cut.SOPInstanceUID: CANNOT_UNDERSTAND}
    assert summary(response) == (202, uids_of([whole]), failed, [CANNOT_UNDERSTAND])
    assert summary(post(embedded_web, without_pixels))[:3] == (400, [], failed)
    assert kept(embedded, whole) == as_sent([whole])


def test_a_connection_that_breaks_leaves_no_partial_file(embedded, embedded_web):
    whole, cut = study(2, side=1500)
    body = multipart(whole, cut)
    url = urlsplit(embedded_web.url)
    head = (
        f"POST {url.path}/studies HTTP/1.1\r\nHost: hub\r\nAuthorization: Bearer {TOKEN}\r\n"
        f"Content-Type: {MULTIPART}\r\nContent-Length: {len(body)}\r\n\r\n"
    )
    drafts = embedded.blobs / "incoming"

    with socket.create_connection((url.hostname, url.port)) as connection:
        connection.sendall(head.encode() + body[:-100_000])
        wait_until(lambda: peers.find(embedded, PatientID=whole.PatientID))
        wait_until(lambda: any(drafts.iterdir()))

    wait_until(lambda: not any(drafts.iterdir()))
    assert kept(embedded, whole) == as_sent([whole])


def test_a_request_over_the_upload_limit_says_how_far_it_got(embedded_web):
    images = study(4, side=2100)
    assert post(embedded_web, multipart(*images)).status_code == 413

    response = post(embedded_web, iter([*map(part, images), CLOSING]))

    assert summary(response)[:2] == (202, uids_of(images[:3]))
    assert "`limits.upload_size`" in response.headers["warning"]


def test_the_later_of_two_copies_in_a_request_becomes_current(embedded, embedded_web):
    large = instance(side=1500)
    identity = ("SOPInstanceUID", "SeriesInstanceUID", "StudyInstanceUID", "PatientID")
    small = instance(**{keyword: large.get(keyword) for keyword in identity})
    small.AccessionNumber = large.AccessionNumber
    assert post(embedded_web, multipart(large, small)).status_code == 200
    assert kept(embedded, small) == as_sent([small])


def test_routes_header_rules_and_the_audit_trail_know_the_sender(embedded, embedded_web):
    senders = {
        "BY_TOKEN": web_with_token(embedded, "ai-results"),
        "BY_PEER": web_with_token(embedded, "a-name-that-is-too-long-for-an-ae-title"),
        "BY_DEFAULT": embedded_web,
    }
    calling = {"BY_TOKEN": "ai-results", "BY_PEER": "PORTAL", "BY_DEFAULT": "DICOMWEB"}
    portal = {
        "http_callers": ["a-name-that-is-too-long-for-an-ae-title"],
        "rules_in": [{"set": "InstitutionName", "to": "Outside"}],
    }
    images = {title: instance() for title in senders}
    with StorageScp("BY_TOKEN") as a, StorageScp("BY_PEER") as b, StorageScp("BY_DEFAULT") as c:
        known = a.as_peer() | b.as_peer() | c.as_peer() | {"PORTAL": portal}
        routes = [{"to": [title], "calling": [name]} for title, name in calling.items()]
        embedded.reconfigure({"peers": known, "routes": routes})
        for title, web in senders.items():
            assert post(web, multipart(images[title])).status_code == 200
        wait_until(lambda: a.received and b.received and c.received)
        embedded.reconfigure({"routes": []})

    assert [each.uids() for each in (a, b, c)] == [
        [each.SOPInstanceUID] for each in images.values()
    ]
    assert [b"Outside" in each.received[0].data for each in (a, b, c)] == [False, True, False]
    patient = images["BY_TOKEN"].PatientID
    records = wait_until(lambda: audit_entries(embedded, patient_id=patient, kinds=["received"]))
    assert [each["by"] for each in records] == ["ai-results"]


def test_roles_and_peer_settings_limit_who_stores_what(embedded):
    limited = {
        "reader": {"services": ["query"]},
        "elsewhere": {"addresses": ["192.0.2.0/24"]},
        "explicit": {"refused_syntaxes": ["ExplicitVRLittleEndian"]},
    }
    embedded.reconfigure({"peers": limited})
    image = instance()
    webs = [web_with_token(embedded, name) for name in limited]
    webs.append(web_with_token(embedded, "doctor", "clinician"))

    responses = [post(web, multipart(image)) for web in webs]

    assert [each.status_code for each in responses] == [403, 403, 409, 403]
    assert summary(responses[2])[2] == {image.SOPInstanceUID: 0xC122}
    assert not peers.find(embedded, PatientID=image.PatientID)


def test_a_full_disk_is_reported_for_each_instance_and_loses_nothing(start_hub, tmp_path):
    hub = start_hub({"blobs": {"folder": str(tmp_path)}}, wrapper=small_disk(tmp_path, "3m"))
    web, small, large = Web(hub), instance(), instance(side=2000)
    refused = {large.SOPInstanceUID: OUT_OF_RESOURCES}

    response = post(web, multipart(large))

    assert summary(response) == (503, [], refused, [])
    assert "disk for blobs is full" in response.headers["warning"]
    assert response.headers["retry-after"]
    expected = (202, uids_of([small]), refused, [])
    wait_until(lambda: summary(post(web, multipart(small, large))) == expected)
    assert kept(hub, small) == as_sent([small])


def test_nothing_is_acknowledged_while_the_event_log_is_unavailable(start_hub, kafka):
    hub = start_hub({"dicom": {"timeouts": {"store": 2}}}, "cluster", ["dicomweb"])
    web, images = Web(hub), study(30)

    with kafka.frozen():
        response = post(web, multipart(*images))

    assert summary(response) == (503, [], dict.fromkeys(uids_of(images), OUT_OF_RESOURCES), [])
    hub.storage.stop()  # a store does not need it
    wait_until(lambda: post(web, multipart(*images)).status_code == 200)


def test_every_acknowledged_instance_survives_a_kill(start_hub):
    hub = start_hub()
    web, images, acknowledged = Web(hub), study(400), []

    def send(share):
        with suppress(httpx.TransportError):
            for start in range(0, len(share), 5):
                acknowledged.extend(summary(post(web, multipart(*share[start : start + 5])))[1])

    senders = [threading.Thread(target=send, args=[images[n::2]]) for n in range(2)]
    for sender in senders:
        sender.start()
    wait_until(lambda: len(acknowledged) >= 30)
    hub.dicomweb.kill()
    for sender in senders:
        sender.join()
    hub.start()

    found = kept(hub, images[0])
    assert found.keys() >= set(acknowledged)
    assert found.items() <= as_sent(images).items()
