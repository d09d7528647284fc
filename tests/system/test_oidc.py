"""Signing in at an independent identity provider, and its tokens in every service."""

import time
from urllib.parse import parse_qs, urlsplit

import pytest

from tests.support import peers
from tests.support.audit_trail import audit_entries, parse_audit_message
from tests.support.http_api import auth_header, call_api, call_single, new_token, post
from tests.support.hubs import ClusterHub, EmbeddedHub, dimsehub
from tests.support.identity_provider import OWN_PAGE, PlainBrowser, Provider, connect, new_key
from tests.support.instances import instance
from tests.support.processes import wait_until
from tests.support.servers import http

LOGOUT_EVENTS = {"http://schemas.openid.net/event/backchannel-logout": {}}


@pytest.fixture(scope="module")
def provider(tmp_path_factory):
    return Provider(tmp_path_factory.mktemp("provider"))


@pytest.fixture(scope="module")
def hub(tmp_path_factory, provider):
    with connect(EmbeddedHub(tmp_path_factory.mktemp("hub"), clock=0), provider) as hub, provider:
        yield hub


@pytest.fixture
def browser(hub):
    with PlainBrowser(hub.console.url) as client:
        yield client
    hub.clock.set(0)


def is_signed_in(browser):
    return browser.call("console/session").is_success


def failed_logins(hub):
    return [
        (each["by"], each["detail"])
        for each in audit_entries(hub, kinds=["login"], only_failed=True)
    ]


def test_a_person_signs_in_and_the_audit_trail_names_them(hub, browser):
    image = instance()
    peers.store(hub, image)
    start = browser.get("/oidc/sign-in")
    request = parse_qs(urlsplit(start.headers["location"]).query)
    assert request["code_challenge_method"] == ["S256"]
    assert len({*request["state"], *request["nonce"], *request["code_challenge"]}) == 3

    response = browser.get(browser.callback_url("cleo"))

    assert response.headers["location"] == f"{hub.console.url}/#/signed-in"
    assert "HttpOnly; Path=/; SameSite=strict" in response.headers.get_list("set-cookie")[0]
    session = browser.call("console/session").json()
    assert (session["name"], session["roles"]) == ("cleo", ["clinician"])
    assert browser.call("storage/picture", instance=image.SOPInstanceUID).is_success
    assert browser.call("console/peers").json()["error"].endswith("but cleo has clinician.")
    (record,) = audit_entries(hub, patient_id=image.PatientID, kinds=["viewed"])
    person = parse_audit_message(record["message"]).find("ActiveParticipant[@UserID='cleo']")
    assert (record["by"], person.get("AlternativeUserID")) == ("cleo", "id-cleo")


def test_a_person_without_a_mapped_group_is_refused_and_can_use_another_account(
    hub, provider, browser
):
    assert browser.sign_in("nora") == "/sign-in?problem=no-role"
    assert not is_signed_in(browser)
    by, detail = failed_logins(hub)[0]
    assert by == "nora" and "[oidc.roles]" in detail
    response = post(hub, "console/session", provider.access_token("stranger"))
    assert response.status_code == 403 and "stranger has no role" in response.text

    assert (
        browser.finish(browser.callback_url("ada", "/oidc/sign-in?account=other")) == "/signed-in"
    )
    assert browser.call("console/session").json()["role"] == "admin"


def test_a_response_works_once_and_only_for_the_attempt_that_asked_for_it(hub, browser):
    failed = "/sign-in?problem=failed"
    first, second, third, fourth = (browser.callback_url("ada") for _ in range(4))
    with PlainBrowser(hub.console.url) as other:
        assert other.finish(first) == failed and not is_signed_in(other)
    assert browser.finish(second.copy_set_param("state", 'x";y\u00e9')) == failed
    assert browser.finish(second.copy_set_param("code", third.params["code"])) == failed  # PKCE
    assert "invalid_grant" in failed_logins(hub)[0][1]
    assert browser.finish(fourth.copy_set_param("iss", "https://other.example")) == failed
    assert not is_signed_in(browser)

    assert [browser.finish(first), browser.finish(first)] == ["/signed-in", failed]


def test_an_id_token_with_another_nonce_is_refused(hub, browser):
    request = browser.get("/oidc/sign-in").next_request.url.copy_set_param("nonce", "other")
    assert browser.finish(browser.callback_url("ada", request)) == "/sign-in?problem=failed"
    assert "nonce" in failed_logins(hub)[0][1]


def test_a_cancelled_sign_in_is_reported(hub, browser):
    assert browser.sign_in("") == "/sign-in?problem=failed"
    assert "access_denied" in failed_logins(hub)[0][1]


def test_signing_out_ends_the_session_here_and_at_the_provider(hub, provider, browser):
    browser.sign_in("rita")
    cookies = dict(browser.cookies)

    next_url = browser.post("/sign-out", headers=OWN_PAGE).json()["next"]

    with PlainBrowser(hub.console.url) as copy:
        copy.cookies = cookies
        assert not is_signed_in(copy)
    assert browser.confirm_sign_out(next_url).headers["location"] == f"{hub.console.url}/"
    assert "/interaction/" in browser.get("/oidc/sign-in", follow_redirects=True).url.path
    (record,) = audit_entries(hub, kinds=["logout"], party="rita")
    assert (
        parse_audit_message(record["message"]).find(".//EventTypeCode").get("csd-code") == "110123"
    )
    (id_token,) = parse_qs(urlsplit(next_url).query)["id_token_hint"]
    assert "not an access token" in post(hub, "console/session", id_token).text


def test_signing_out_at_the_provider_ends_that_browsers_session_only(hub, provider, browser):
    with PlainBrowser(hub.console.url) as other:
        for each in (browser, other):
            each.sign_in("ralf")
        browser.confirm_sign_out(f"{provider.issuer}/session/end")
        assert (is_signed_in(browser), is_signed_in(other)) == (False, True)

        def log_out(**changes):
            claims = {"aud": "dimsehub", "sub": "id-ralf", "events": LOGOUT_EVENTS} | changes
            form = {"logout_token": provider.sign(**claims)}
            return other.post("/oidc/back-channel-logout", data=form).status_code

        wrong = [{"events": None}, {"nonce": "n"}, {"sub": None}, {"aud": "other"}]
        wrong += [{"key": new_key()}, {"iat": int(time.time()) - 3600}]
        assert {log_out(**changes) for changes in wrong} == {400} and is_signed_in(other)
        assert log_out() == 200 and not is_signed_in(other)


def test_tokens_and_sessions_expire(hub, provider, browser):
    token = provider.access_token("ada")
    browser.sign_in("ada")
    assert post(hub, "console/session", token).is_success
    hub.clock.set(700)
    response = post(hub, "console/session", token)
    assert response.status_code == 401 and "has expired" in response.text
    assert is_signed_in(browser)
    hub.clock.set(8 * 3600 + 1)
    assert not is_signed_in(browser)


def test_a_person_gains_nothing_from_having_the_name_of_a_token(hub, provider, browser):
    name, admin_token = new_token(hub, "admin")
    image = instance()
    peers.store(hub, image)
    call_api(hub, "media/research-export", admin_token, studies=[image.StudyInstanceUID])
    for claimed in (name, "(hub token)"):
        token = provider.sign(preferred_username=claimed, groups=["trials"])
        assert call_api(hub, "media/research-exports", token) == []
        assert post(hub, "console/sign-in-link", token).status_code == 400
        assert browser.post("/sign-in", headers=OWN_PAGE | auth_header(token)).status_code == 401
        as_service = auth_header(token) | {"Dimsehub-Service": "1"}
        assert browser.post("/api/v1/console/tokens", headers=as_service).status_code == 403


def test_commands_accept_an_access_token(hub, provider):
    token = provider.access_token("ada")
    assert dimsehub("tokens", DIMSEHUB_URL=hub.console.url, DIMSEHUB_TOKEN=token).returncode == 0


def test_sign_in_goes_on_after_the_provider_has_changed_its_key(hub, provider, browser):
    assert call_single(hub, "console/session", provider.access_token("ada"))
    provider.restart_with_keys(new_key())
    assert browser.sign_in("ada") == "/signed-in"


def test_without_the_provider_the_hub_starts_and_its_tokens_and_sessions_work(
    hub, provider, browser
):
    _, named_token = new_token(hub, "read")
    access_token = provider.access_token("ada")
    browser.sign_in("ada")
    with provider.down():
        hub.console.stop()
        hub.console.start()
        assert call_single(hub, "console/session", named_token)["role"] == "read"
        assert is_signed_in(browser)
        assert post(hub, "console/session", access_token).status_code == 503
        assert browser.get("/oidc/sign-in").headers["location"].endswith("problem=unavailable")
        next_url = browser.post("/sign-out", headers=OWN_PAGE).json()["next"]
        assert next_url.endswith("problem=still-signed-in") and not is_signed_in(browser)
    assert call_single(hub, "console/session", access_token)["role"] == "admin"


def test_every_service_of_a_cluster_accepts_tokens_and_dicomweb_the_session(
    tmp_path, kafka, redis, postgres
):
    provider = Provider(tmp_path)
    cluster = ClusterHub(tmp_path, kafka, redis, postgres, more_services=("console", "dicomweb"))
    with connect(cluster, provider), provider, PlainBrowser(cluster.console.url) as browser:
        image = instance()
        peers.store(cluster, image)
        search = f"{cluster.dicomweb.url}/dicom-web/studies?PatientID={image.PatientID}"
        as_tool = auth_header(provider.access_token("ai-tool"))
        for service in cluster.processes:
            url = f"{service.url}/api/v1/events/dead-letters"
            assert http.post(url, json={}, headers=as_tool).is_success
        assert len(http.get(search, headers=as_tool).json()) == 1
        assert (
            http.get(search, headers=auth_header(provider.access_token("rita"))).status_code == 403
        )

        browser.sign_in("cleo")
        assert len(browser.get(search).json()) == 1
        assert browser.get(search, headers={"Sec-Fetch-Site": "same-site"}).status_code == 403
        wait_until(lambda: audit_entries(cluster, party="cleo", patient_id=image.PatientID))
        browser.confirm_sign_out(f"{provider.issuer}/session/end")
        wait_until(lambda: browser.get(search).status_code == 401)
