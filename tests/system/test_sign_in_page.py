"""The sign-in page in Chromium, and what the console shows to clinicians and researchers."""

import io
import zipfile
from urllib.parse import quote

import pytest
from playwright.sync_api import expect

from tests.support import peers
from tests.support.audit_trail import audit_entries
from tests.support.console_browser import ConsoleTab, chromium
from tests.support.http_api import new_token
from tests.support.hubs import EmbeddedHub
from tests.support.identity_provider import Provider, connect
from tests.support.instances import instance


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


@pytest.fixture(scope="module")
def provider(tmp_path_factory):
    return Provider(tmp_path_factory.mktemp("provider"))


@pytest.fixture(scope="module")
def hub(tmp_path_factory, provider):
    with connect(EmbeddedHub(tmp_path_factory.mktemp("hub")), provider) as hub, provider:
        yield hub


@pytest.fixture
def user(browser, hub, provider):
    with ConsoleTab(browser, hub.console.url) as visitor:
        yield visitor
        visitor.faults[:] = [url for url in visitor.faults if provider.issuer not in str(url)]


def sign_in(user, account, button="Sign in with your hospital account"):
    user.follow(button)
    user.page.get_by_label("Account").fill(account)
    user.page.get_by_role("button", name="Continue").click()


def menu(user):
    return user.page.get_by_role("navigation").get_by_role("link")


def test_a_clinician_signs_in_views_an_exam_and_signs_out(hub, user):
    image = instance(PatientName="Ward^Wanda", side=64)
    peers.store(hub, image)
    user.page.goto(f"{user.url}/#/exams?text={image.PatientID}")
    user.expect_text("Sign in to dimsehub")
    user.screenshot("sign-in")

    sign_in(user, "cleo")

    expect(menu(user)).to_have_text(["Exams"])
    user.expect_text("cleo · clinician")
    user.screenshot("clinician-exams")
    user.follow("Ward, Wanda")
    user.expect_text("Series")
    user.screenshot("clinician-exam")
    expect(user.top.get_by_role("button")).to_have_count(0)
    user.follow("View")
    expect(user.page.get_by_role("img", name="The image")).to_be_visible()
    user.page.goto(f"{user.url}/#/peers")
    user.expect_text("Your role may not use this page")
    assert audit_entries(hub, party="cleo", only_failed=True) == []

    user.press("Sign out", user.page)
    user.press("Sign out everywhere", user.page)
    user.follow("Sign in with your hospital account")
    expect(user.page.get_by_label("Account")).to_be_visible()


def test_a_clinician_chooses_between_two_patients_who_share_a_study_uid(hub, user):
    first = instance(PatientName="First^Fay")
    study = first.StudyInstanceUID
    peers.store(hub, first, instance(PatientName="Second^Sam", StudyInstanceUID=study))
    user.sign_in(new_token(hub, "clinician")[1])
    expect(menu(user)).to_have_text(["Exams"])

    user.page.goto(f"{user.url}/#/exam?study={study}")
    user.follow("Second, Sam")

    user.expect_text("Another patient has the same study UID")
    expect(user.top).not_to_contain_text("Fay")


def test_a_refused_person_switches_to_a_researchers_account_and_exports(hub, user):
    image = instance()
    peers.store(hub, image)
    user.page.goto(user.url)
    sign_in(user, "nora")
    user.expect_text("Your account has no access to this hub")
    user.screenshot("sign-in-refused")

    sign_in(user, "rita", "Use another account")

    expect(menu(user)).to_have_text(["Research"])
    expect(user.page.get_by_role("searchbox")).to_have_count(0)
    user.press("New export")
    user.fill({"Study Instance UIDs": f"{image.StudyInstanceUID}\n"})
    user.screenshot("research-dialog")
    user.press("Export")
    _, content = user.download(lambda: user.follow("ZIP"))
    assert "DICOMDIR" in zipfile.ZipFile(io.BytesIO(content)).namelist()
    user.screenshot("research")
    assert audit_entries(hub, party="rita", only_failed=True) == []


def test_a_link_on_another_site_leads_through_sign_in_to_its_target(hub, provider, user):
    target = "ohif/open?accession=A%261"
    link = f"{user.url}/{target}"
    ehr = f"{provider.issuer}/ehr"
    page = f'<main><a href="{link}">Images</a></main>'
    user.page.route(ehr, lambda route: route.fulfill(body=page, content_type="text/html"))

    user.page.goto(ehr)
    user.follow("Images")
    sign_in(user, "cleo")
    expect(user.page).to_have_url(f"{user.url}/{target}")

    user.page.goto(ehr)
    user.follow("Images")
    expect(user.page).to_have_url(f"{user.url}/{target}")

    host = provider.issuer.removeprefix("http://")
    elsewhere = [f"//{host}/ohif", f"/\\{host}/ohif", "javascript:1", "ohif/../openapi.json"]
    for outside in elsewhere:
        user.page.goto(ehr)
        user.page.goto(f"{user.url}/#/continue?to={quote(outside, safe='')}")
        expect(menu(user)).to_have_text(["Exams"])
        expect(user.page).to_have_url(f"{user.url}/#/")
