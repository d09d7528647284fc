"""OHIF as the hub serves it: the installation, the pages, the links of an EHR, and real pixels."""

import re
from urllib.parse import parse_qs, urlsplit

import numpy as np
import pytest
from playwright.sync_api import expect

from dimsehub_console.ohif.package import BUILD
from tests.support import peers
from tests.support.audit_trail import audit_entries
from tests.support.console_browser import ConsoleTab, chromium
from tests.support.http_api import auth_header, call_single, new_token
from tests.support.hubs import TOKEN
from tests.support.instances import instance, new_uid
from tests.support.npm_registry import Registry
from tests.support.ohif_viewer import TIMEOUT, wait_for_pixels
from tests.support.processes import wait_until
from tests.support.programs import OHIF_TARBALL, need
from tests.support.servers import http


@pytest.fixture(scope="module")
def hub(embedded):
    """A hub into which OHIF was installed while it ran."""
    need(OHIF_TARBALL.exists(), "OHIF's package")
    assert not call_single(embedded, "console/session")["has_ohif"]
    for path in ("/ohif/", "/ohif/open?PatientID=1"):
        response = get(embedded, path)
        assert response.status_code == 404 and "dimsehub ohif install" in response.text
    with Registry(OHIF_TARBALL.read_bytes()) as registry:
        result = embedded.cli("ohif", "install", "--registry", registry.url)
    assert result.returncode == 0, result.stderr
    return embedded


def get(hub, path, token=TOKEN, headers=None, **query):
    headers = auth_header(token) | (headers or {})
    return http.get(hub.console.url + path, params=query or None, headers=headers)


def study_and_patient(url):
    query = parse_qs(urlsplit(url).query)
    return query["StudyInstanceUIDs"][0], query["PatientID"][0]


def test_the_viewer_has_its_own_policy_and_needs_a_role_that_may_view(hub):
    paths = ["/ohif/viewer", "/ohif/config.js", f"/ohif/{BUILD}/app.bundle.css"]
    tokens = ["wrong", new_token(hub, "researcher")[1], new_token(hub, "clinician")[1]]

    for path in paths:
        assert [get(hub, path, token).status_code for token in tokens] == [401, 403, 200]
    sources = get(hub, "/ohif/").headers["content-security-policy"].replace(";", "").split()
    allowed = {"'self'", "'none'", "'unsafe-eval'", "'unsafe-inline'", "data:", "blob:"}
    assert {source for source in sources if not re.fullmatch("[a-z-]+", source)} <= allowed
    assert "unsafe" not in get(hub, "/").headers["content-security-policy"]
    assert "already installed" in hub.cli("ohif", "install", "--tarball", "none").stdout


def test_files_are_compressed_on_request_and_come_only_from_the_viewers_folder(hub):
    path = f"/ohif/{BUILD}/app.bundle.css"

    plain = get(hub, path, headers={"Accept-Encoding": "identity"})
    compressed = get(hub, path, headers={"Accept-Encoding": "gzip"})

    assert plain.content == compressed.content and "content-encoding" not in plain.headers
    assert compressed.headers["content-encoding"] == "gzip"
    assert compressed.headers["content-type"].startswith("text/css")
    for name in ("..%2F..%2Fhub.json", f"{hub.data}/hub.json", "assets", "a%00b", "a" * 300):
        assert get(hub, f"/ohif/{BUILD}/{name}").status_code == 404


def test_a_link_opens_one_study_lists_several_and_reports_none(hub):
    old = instance(StudyDate="20200101", StudyDescription="<b>Old</b>")
    new = instance(PatientID=old.PatientID, IssuerOfPatientID="NORTH")
    same_number = instance(AccessionNumber=old.AccessionNumber, IssuerOfPatientID="SOUTH")
    longer_id = instance(PatientID=f"{old.PatientID}1", AccessionNumber="")
    peers.store_ok(hub, old, new, same_number, longer_id)
    name, token = new_token(hub, "clinician")

    def found(**query):
        response = get(hub, "/ohif/open", token, **query)
        links = re.findall(r'href="(viewer[^"]*)', response.text.replace("&amp;", "&"))
        urls = [response.headers["location"]] if response.is_redirect else links
        return response.status_code, [study_and_patient(url)[0] for url in urls]

    patient, number = {"PatientID": old.PatientID}, {"AccessionNumber": old.AccessionNumber}
    assert found(AccessionNumber=new.AccessionNumber) == (303, [new.StudyInstanceUID])
    assert found(**patient, **number) == (303, [old.StudyInstanceUID])
    assert found(**number, IssuerOfPatientID="SOUTH") == (303, [same_number.StudyInstanceUID])
    assert found(**patient) == (200, [new.StudyInstanceUID, old.StudyInstanceUID])
    assert found(PatientID=longer_id.PatientID, **number) == (404, [])
    page = get(hub, "/ohif/open", **number).text
    assert "different patients" in page and "&lt;b&gt;Old" in page
    assert "different patients" not in get(hub, "/ohif/open", **patient).text
    wait_until(
        lambda: audit_entries(hub, party=name, patient_id=same_number.PatientID, kinds=["listed"])
    )


def test_a_link_warns_if_two_people_have_the_patient_id(hub):
    ann = instance(PatientName="Ames^Ann", PatientBirthDate="19500101")
    bob = instance(PatientName="Best^Bob", PatientBirthDate="19800202", PatientID=ann.PatientID)
    peers.store_ok(hub, ann, bob)

    assert "different patients" in get(hub, "/ohif/open", PatientID=ann.PatientID).text


@pytest.mark.parametrize(
    "query",
    [
        "",
        "IssuerOfPatientID=A",
        "PatientID=*",
        "PatientID=&AccessionNumber=1",
        "PatientID=1&PatientID=2",
        "PatientId=1&AccessionNumber=1",
        "AccessionNumber=1%5C2",
    ],
)
def test_a_link_that_could_open_the_wrong_patient_is_invalid(hub, query):
    assert get(hub, f"/ohif/open?{query}").status_code == 400


def half_white(is_left_white, **values):
    pixels = np.zeros((64, 64), "<u2")
    pixels[:, :32] = 1000
    data = (pixels if is_left_white else pixels[:, ::-1]).tobytes()
    window = {"WindowCenter": 500, "WindowWidth": 200, "VOILUTFunction": "SIGMOID"}
    return instance(side=64, PixelData=data, **window, **values)


def is_left_half_white(values):
    left, right = values[len(values) // 2, [0, -1], 0]
    return left > 245 and right < 10


@pytest.mark.timeout(3 * TIMEOUT)
@pytest.mark.browser
def test_an_exam_opens_in_ohif_with_its_own_pixels_and_no_other_patient(hub):
    shared = {"StudyInstanceUID": new_uid(), "IssuerOfPatientID": "NORTH"}
    other = half_white(False, PatientName="Other^Otto", SeriesDescription="Foreign", **shared)
    own = half_white(True, PatientName="Own^Olga", SeriesNumber=2, **shared)
    same_id = {"PatientID": own.PatientID, "PatientName": own.PatientName}
    prior = instance(StudyDescription="Earlier", **same_id)  # Devices often drop the issuer.
    of_other_issuer = instance(StudyDescription="Foreign", IssuerOfPatientID="SOUTH", **same_id)
    of_other_name = instance(StudyDescription="Foreign", PatientID=own.PatientID)
    peers.store_ok(hub, other, own, prior, of_other_issuer, of_other_name)
    name, token = new_token(hub, "clinician")

    with chromium(webgl=True) as browser, ConsoleTab(browser, hub.console.url) as visitor:
        page = visitor.page
        visitor.sign_in(token)
        expect(page.get_by_role("navigation")).to_be_visible()
        page.goto(f"{visitor.url}/#/exam?study={own.StudyInstanceUID}&patient_id={own.PatientID}")
        page.set_default_timeout(TIMEOUT * 1000)
        visitor.follow("Open in OHIF")
        page.wait_for_url("**/ohif/viewer?*")

        wait_for_pixels(page, is_left_half_white)
        visitor.expect_text("Own, Olga")
        visitor.expect_text("Earlier")
        expect(page.get_by_text(re.compile("Foreign|Otto"))).to_have_count(0)
        assert not visitor.faults

        call_single(hub, "console/revoke-token", name=name)
        wait_until(lambda: page.request.get(f"{visitor.url}/ohif/config.js").status == 401)
        page.get_by_text("Earlier").click()
        visitor.expect_text("Sign in to dimsehub")
        assert own.StudyInstanceUID in page.url
        visitor.faults.clear()  # OHIF has reported the refused request.
    wait_until(lambda: audit_entries(hub, party=name, patient_id=own.PatientID, kinds=["viewed"]))
    assert not audit_entries(hub, party=name, patient_id=other.PatientID, kinds=["viewed"])
