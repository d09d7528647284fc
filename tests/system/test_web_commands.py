"""`dimsehub echo`, `send`, `find` and `get` with a DICOMweb URL, and with a peer that has one."""

import json
import ssl

import pytest

from tests.support.certificates import Certificate
from tests.support.dicomweb import Web
from tests.support.hubs import TOKEN, dimsehub, toml
from tests.support.instances import data_set_bytes, dataset, encoded, instance, study, write
from tests.support.servers import Orthanc
from tests.support.stow import MULTIPART, WebPeer, multipart


@pytest.fixture(scope="module")
def orthanc(tmp_path_factory):
    with Orthanc(tmp_path_factory.mktemp("orthanc"), dicomweb=True) as server:
        yield server


def found(*arguments):
    result = dimsehub("find", *arguments, "--json")
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def test_files_go_to_orthanc_are_found_there_and_come_back_unchanged(orthanc, tmp_path):
    url, images = (
        orthanc.dicomweb_url,
        study(3, PatientName="Müller^Jo", SpecificCharacterSet="ISO_IR 192"),
    )
    first = images[0]
    write(tmp_path / "in", [*images, instance()])

    assert "answered in" in dimsehub("echo", url).stdout
    assert f"Stored 4 instances on {url}." in dimsehub("send", url, tmp_path / "in").stdout

    (match,) = found(url, "PatientName=M*ller*", "StudyID")
    assert (match["PatientName"], match["StudyID"]) == ("Müller^Jo", "1")
    assert match["NumberOfStudyRelatedInstances"] == "3"
    matches = found(url, "--level", "image", "--study", first.StudyInstanceUID)
    assert {each["SOPInstanceUID"] for each in matches} == {each.SOPInstanceUID for each in images}
    assert len(found(url, "--limit", "1")) == 1
    selections = {
        f"StudyInstanceUID={first.StudyInstanceUID}": images,
        f"PatientID={first.PatientID}": images,
        f"SOPInstanceUID={first.SOPInstanceUID}": [first],
    }
    for number, (key, expected) in enumerate(selections.items()):
        out = tmp_path / str(number)
        result = dimsehub("get", url, key, "--out", out)
        assert result.returncode == 0, result.stderr
        files = {path.stem: data_set_bytes(path) for path in out.iterdir()}
        assert files == {each.SOPInstanceUID: encoded(each) for each in expected}
    assert "Nothing matched" in dimsehub("get", url, "--study", "1.2", "--out", out).stderr


def test_send_needs_the_token_of_a_hub_and_reports_what_it_refuses(embedded, tmp_path):
    url = Web(embedded).url
    write(tmp_path, [instance(), instance(SeriesInstanceUID=None)])

    without_token = dimsehub("send", url, tmp_path)
    with_token = dimsehub("send", url, tmp_path, DIMSEHUB_PEER_TOKEN=TOKEN)

    assert (without_token.returncode, with_token.returncode) == (1, 1)
    assert "HTTP 401 (Unauthorized). It needs a token" in without_token.stderr
    assert "Stored 1 instance" in with_token.stdout
    assert "00001.dcm: status A900" in with_token.stderr
    assert "SeriesInstanceUID is missing" in with_token.stderr


def test_find_reads_every_page_of_a_peer_that_shortens_them_silently():
    studies = [dataset(StudyInstanceUID=f"1.{n}").to_json_dict() for n in range(250)]

    def answer(request):
        offset = int(request.query.get("offset", [0])[0])
        return 200, studies[offset : offset + 100], {"Warning": '299 pacs "StudyDate is ignored"'}

    with WebPeer(answer) as peer:
        result = dimsehub(
            "find", peer.url, "StudyDate=20260101-", "--study", "1.1", "--study", "1.2"
        )
        assert "Found 250 studies" in result.stdout, result.stderr
        assert result.stderr.count("StudyDate is ignored") == 1
        assert peer.requests[0].query["0020000D"] == ["1.1,1.2"]
        peer.answer = lambda _: (200, studies[:200])
        assert "ignores `offset`" in dimsehub("find", peer.url).stderr
        peer.answer = lambda _: (200, b"<html>Sign in</html>")
        assert "did not respond with DICOM JSON" in dimsehub("echo", peer.url).stderr


def test_get_saves_only_whole_files_of_the_patient_who_was_named(tmp_path):
    wanted, cut = study(2)
    other_patient = instance(StudyInstanceUID=wanted.StudyInstanceUID)
    body = multipart(wanted, other_patient, cut)[:-50]
    keys = [f"PatientID={wanted.PatientID}", "--study", wanted.StudyInstanceUID]

    with WebPeer(lambda _: (200, body, {"Content-Type": MULTIPART})) as peer:
        result = dimsehub("get", peer.url, *keys, "--out", tmp_path)

    assert result.returncode == 1 and "closing boundary" in result.stderr
    assert [path.stem for path in tmp_path.iterdir()] == [wanted.SOPInstanceUID]


def test_a_certificate_is_checked_before_the_token_is_sent(tmp_path):
    authority, stranger = Certificate(tmp_path, "ca"), Certificate(tmp_path, "stranger")
    server = authority.issue("pacs", subjectAltName="DNS:pacs")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(server.pem, server.key)
    cases = [
        ({"trust": str(authority.pem), "certificate_name": "pacs"}, ""),
        ({"thumbprints": [server.thumbprint()]}, ""),
        ({}, "is not trusted"),
        ({"trust": str(stranger.pem), "certificate_name": "pacs"}, "is not trusted"),
        ({"trust": str(authority.pem)}, "IP address mismatch"),
        ({"thumbprints": [stranger.thumbprint()]}, "not among its `thumbprints`"),
    ]
    with WebPeer(tls=context) as peer:
        for trust, error in cases:
            settings = {"peers": {"WEB": {"url": peer.url, "token": "secret", **trust}}}
            (config := tmp_path / "settings.toml").write_text(toml(settings))
            result = dimsehub("echo", "WEB", "--config", config)
            assert (result.returncode, error in result.stderr) == (1 if error else 0, True), result
    assert [each.headers["Authorization"] for each in peer.requests] == ["Bearer secret"] * 2


def test_what_dicomweb_cannot_do_is_refused_before_any_request():
    with WebPeer() as peer:
        refusals = {
            ("find", peer.url, "--worklist"): "needs DIMSE",
            ("move", peer.url, "--study", "1.2"): "needs DIMSE",
            ("find", peer.url, "--level", "patient"): "no patient level",
            ("echo", peer.url, "--calling-ae", "CT"): "no AE titles",
            ("find", peer.url, "--level", "series", "--study", ".."): "invalid UID",
            ("echo", peer.url.replace("//", "//user:hunter2@")): "no user name, password",
        }
        for arguments, reason in refusals.items():
            result = dimsehub(*arguments)
            assert result.returncode == 2 and reason in result.stderr, result
            assert "hunter2" not in result.stderr
    assert not peer.requests
