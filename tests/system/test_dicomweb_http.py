"""What all DICOMweb resources share: URLs, CORS, compression, outages, metrics and shutdown."""

import socket
from urllib.parse import urlsplit

import pytest

from tests.support import peers
from tests.support.dicomweb import Web, series_path, study_path
from tests.support.http_api import call_single
from tests.support.hubs import TOKEN
from tests.support.instances import instance, study
from tests.support.processes import wait_until
from tests.support.servers import http

VIEWER = "https://viewer.example.org"
PREFLIGHT = {
    "Access-Control-Request-Method": "GET",
    "Access-Control-Request-Headers": "accept, authorization, range",
}


@pytest.fixture(scope="module")
def hub_settings():
    return {"dicomweb": {"cors_origins": [VIEWER]}, "http": {"trusted_proxies": ["127.0.0.1"]}}


@pytest.fixture(scope="module")
def image(embedded):
    images = study(10)
    peers.store_ok(embedded, *images)
    return images[0]


def roots(web, image, headers=None):
    """Return how Retrieve URL and BulkDataURI start."""
    found = web.get(f"{study_path(image)}/series", headers).json()[0]["00081190"]["Value"][0]
    bulk = web.get(f"{study_path(image)}/metadata", headers).json()[0]["7FE00010"]["BulkDataURI"]
    return {url.partition("/studies/")[0] for url in (found, bulk)}


def test_urls_have_the_address_that_the_client_used(embedded_web, image):
    port = urlsplit(embedded_web.url).port
    proxied = {"Host": "pacs.example.org", "X-Forwarded-Proto": "https", "X-Forwarded-Prefix": "/a"}

    assert roots(embedded_web, image, {"Host": "hub"}) == {f"http://hub:{port}/dicom-web"}
    assert roots(embedded_web, image, {"Host": "[::1]"}) == {f"http://[::1]:{port}/dicom-web"}
    assert roots(embedded_web, image, {"Host": "hub:81"}) == {"http://hub:81/dicom-web"}
    assert roots(embedded_web, image, proxied) == {"https://pacs.example.org/a/dicom-web"}
    for host in ('a"b', "hub:port", "[", "a:99999", ""):
        assert all('"' not in each for each in roots(embedded_web, image, {"Host": host}))


def test_the_public_url_overrides_the_request(start_hub):
    web = Web(start_hub({"dicomweb": {"public_url": "https://pacs.example.org/web/"}}))
    peers.store_ok(web.hub, image := instance())

    assert roots(web, image) == {"https://pacs.example.org/web"}
    refused = http.options(f"{web.url}/studies", headers=PREFLIGHT | {"Origin": VIEWER})
    assert "Access-Control-Allow-Origin" not in refused.headers


def test_cors_is_only_for_the_listed_origins_and_only_for_dicomweb(embedded_web, image):
    url, api = f"{embedded_web.url}/studies", f"{embedded_web.hub.console.url}/api/v1/storage/find"
    origin, other = {"Origin": VIEWER}, {"Origin": "https://other.example.org"}

    allowed = [
        http.options(url, headers=PREFLIGHT | origin),
        embedded_web.get(url, origin),
        http.get(url, headers=origin),
    ]
    refused = [
        http.options(url, headers=PREFLIGHT | other),
        embedded_web.get(url, other),
        http.options(api, headers=PREFLIGHT | origin),
        embedded_web.request("POST", api, origin, json={"level": "STUDY", "keys": {}}),
    ]

    assert [each.status_code for each in allowed] == [200, 200, 401]
    assert {each.headers["Access-Control-Allow-Origin"] for each in allowed} == {VIEWER}
    assert not any("Access-Control-Allow-Credentials" in each.headers for each in allowed)
    assert "Warning" in allowed[1].headers["Access-Control-Expose-Headers"]
    assert not any("Access-Control-Allow-Origin" in each.headers for each in refused)


@pytest.mark.parametrize("resource", ["instances", "metadata"])
def test_json_is_compressed_if_the_client_accepts_that(embedded_web, image, resource):
    def get(coding):
        return embedded_web.get(f"{series_path(image)}/{resource}", {"Accept-Encoding": coding})

    plain, compressed = get("br, gzip;q=0.0"), get("deflate, GZIP;q=0.5")

    assert "Content-Encoding" not in plain.headers and plain.json() == compressed.json()
    assert compressed.num_bytes_downloaded < plain.num_bytes_downloaded / 3
    assert "Accept-Encoding" in compressed.headers["Vary"]
    assert compressed.headers["Cache-Control"] == "private, no-cache"


def test_requests_are_counted_by_transaction_and_status(embedded_web, image):
    def count(name, **labels):
        return embedded_web.hub.dicomweb.metric(f"dimsehub_dicomweb_{name}", **labels)

    before = count("sent_bytes_total", transaction="metadata")
    response = embedded_web.get(f"{study_path(image)}/metadata")
    embedded_web.get("/studies", limit="x")

    wait_until(lambda: count("requests_total", transaction="search", status="400") == 1)
    assert (
        count("sent_bytes_total", transaction="metadata") - before == response.num_bytes_downloaded
    )
    assert count("requests_in_progress") == 0


def test_a_download_in_progress_outlasts_a_stop(start_hub):
    web = Web(start_hub())
    images = study(30, ImageComments="x" * 10_000, TextValue="y" * 60_000)
    for each in images:
        block = each.private_block(0x0011, "A TEST", create=True)
        for number in range(5):
            block.add_new(number, "UT", "z" * 60_000)
    peers.store_ok(web.hub, *images)
    request = (
        f"GET /dicom-web{study_path(images[0])}/metadata HTTP/1.0\r\n"
        f"Authorization: Bearer {TOKEN}\r\n\r\n"
    )

    with socket.create_connection(("127.0.0.1", urlsplit(web.url).port), 60) as connection:
        connection.sendall(request.encode())
        assert connection.recv(12) == b"HTTP/1.1 200"
        web.hub.dicomweb.popen.terminate()
        wait_until(lambda: "stopping" in web.hub.log)
        received = connection.makefile("rb").read()

    assert received.count(b'"00080018"') == len(images) and received.endswith(b"]")
    assert web.hub.dicomweb.popen.wait(60) == 0


@pytest.mark.cluster
def test_a_cluster_says_when_its_index_is_behind_or_unavailable(start_hub):
    hub = start_hub({"storage": {"index_wait": 3}}, "cluster", ("dicomweb",))
    web, (indexed, waiting) = Web(hub), study(2)
    peers.store_ok(hub, indexed)
    wait_until(lambda: web.get(f"{study_path(indexed)}/metadata").is_success)
    # A storage service that cannot read a new file keeps retrying it, so its index falls behind.
    hub.storage.stop()
    assert web.get("/studies").status_code == 503
    peers.store_ok(hub, waiting)
    file = hub.blob_files()[-1]
    file.rename(aside := hub.folder / "aside")
    file.symlink_to(file.name)
    hub.storage.launch()
    hub.storage.wait_until_ready()

    for path in (f"{series_path(indexed)}/instances", f"{study_path(indexed)}/metadata"):
        partial = web.get(path)
        assert len(partial.json()) == 1 and "index is behind" in partial.headers["Warning"]
    unknown = web.get("/instances", SOPInstanceUID=waiting.SOPInstanceUID)
    assert unknown.status_code == 503 and "Retry-After" in unknown.headers

    aside.replace(file)
    wait_until(lambda: len(web.get(f"{study_path(indexed)}/metadata").json()) == 2)


@pytest.mark.cluster
def test_a_cluster_without_the_service_raises_no_alarm(start_hub):
    hub = start_hub({}, "cluster", ("console",))

    overview = call_single(hub, "console/overview")

    assert "dicomweb" not in [each["service"] for each in overview["services"]]
    assert overview["attention"] == []
