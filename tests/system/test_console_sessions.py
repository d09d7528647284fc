"""These tests cover sign-in links, sessions, cross-site requests and the OpenAPI description."""

import re
import sqlite3
from contextlib import closing

import httpx
import pytest
from openapi_schema_validator import OAS31Validator
from openapi_spec_validator import validate

from tests.support import peers, workflow
from tests.support.audit_trail import audit_entries
from tests.support.http_api import auth_header, call_api, call_single, new_token
from tests.support.hubs import TOKEN
from tests.support.instances import instance
from tests.support.processes import wait_until
from tests.support.servers import http

OWN_PAGE = {"Dimsehub-Page": "1", "Sec-Fetch-Site": "same-origin"}


@pytest.fixture
def browser(embedded):
    with httpx.Client(base_url=embedded.console.url, trust_env=False, timeout=60) as client:
        yield client


def link_of(hub, token=TOKEN):
    return call_single(hub, "console/sign-in-link", token)["path"]


def session(browser):
    response = browser.post("/api/v1/console/session", headers=OWN_PAGE)
    return response.json() if response.is_success else response.status_code


def test_the_links_that_the_hub_and_the_command_print_sign_in(embedded, browser):
    assert session(browser) == 401
    for link in re.search(r"Console +(\S+)", embedded.log)[1], embedded.cli("console").stdout:
        browser.cookies.clear()

        response = browser.get(link.strip())

        assert (response.status_code, response.headers["location"]) == (303, "./")
        assert {"HttpOnly", "SameSite=strict"} <= {*response.headers["set-cookie"].split("; ")}
        assert session(browser)["role"] == "admin" and TOKEN not in link
    secure = browser.get(link_of(embedded), headers={"X-Forwarded-Proto": "https"})
    assert "Secure" in secure.headers["set-cookie"]


def test_a_session_has_its_tokens_role_and_name_and_ends_with_it(embedded, browser):
    name, token = new_token(embedded, "read")
    link = link_of(embedded, token)
    assert browser.post("/sign-in", headers=OWN_PAGE | auth_header(token)).status_code == 204

    routes = session(browser)["routes"]
    assert "console/exams" in routes and "storage/send" not in routes
    as_a_service = OWN_PAGE | {"Dimsehub-Service": "1"}
    assert browser.post("/api/v1/console/tokens", headers=as_a_service).status_code == 403
    assert browser.post("/api/v1/console/exams", headers=OWN_PAGE).status_code == 200
    wait_until(lambda: audit_entries(embedded, party=name, kinds=["query"]))

    call_single(embedded, "console/revoke-token", name=name)

    assert session(browser) == 401
    assert browser.get(link).headers["location"] == "./#/expired"
    assert browser.post("/sign-in", headers=OWN_PAGE | auth_header(token)).status_code == 401


def test_signing_out_and_time_end_a_session_and_no_secret_is_kept(embedded, browser):
    browser.get(link := link_of(embedded))
    ((name, secret),) = browser.cookies.items()
    code = link.partition("=")[2]
    assert browser.post("/sign-out", headers=OWN_PAGE).status_code == 204 and not browser.cookies

    for stale in secret, code:  # a link's code is no session
        assert (
            http.post(
                f"{embedded.console.url}/api/v1/console/session",
                headers=OWN_PAGE | {"Cookie": f"{name}={stale}"},
            ).status_code
            == 401
        )
    browser.get(link)
    assert session(browser)["role"] == "admin"
    kept = b"".join(path.read_bytes() for path in embedded.data.glob("*.db*"))
    assert not [each for each in (secret, code) if each.encode() in kept + embedded.log.encode()]

    with closing(sqlite3.connect(embedded.data / "console.db", 30)) as db, db:
        db.execute("UPDATE console_sessions SET expires = expires - 12 * 3600")

    assert session(browser) == 401
    assert browser.get(link).headers["location"] == "./#/expired"


@pytest.mark.parametrize(
    "headers",
    [
        {},  # a form, in a browser that does not tell where it comes from
        {"Sec-Fetch-Site": "same-origin"},
        OWN_PAGE | {"Sec-Fetch-Site": "cross-site"},
        OWN_PAGE | {"Sec-Fetch-Site": "same-site"},  # another port of this host
    ],
)
def test_another_site_cannot_use_the_cookie(embedded, browser, headers):
    browser.get(link_of(embedded))
    order = workflow.order()

    refused = [
        browser.post("/api/v1/worklist/add", json={"orders": [order]}, headers=headers),
        browser.post("/sign-out", headers=headers),
        browser.post("/sign-in", headers=headers | auth_header()),
    ]

    assert [each.status_code for each in refused] == [403] * 3
    assert workflow.order_states(embedded, PatientID=order["PatientID"]) == []
    assert session(browser)["role"] == "admin"


def test_another_site_can_neither_read_nor_frame_nor_act_by_get(embedded, browser):
    browser.get(link_of(embedded))
    other = {"Origin": "http://other.example", "Sec-Fetch-Site": "cross-site"}

    preflight = browser.options("/api/v1/console/exams", headers=other)
    own_file, page = browser.get("/api/v1/storage/dose-csv"), browser.get("/")

    assert not [name for name in preflight.headers if name.startswith("access-control")]
    assert browser.get("/api/v1/storage/dose-csv", headers=other).status_code == 403
    assert browser.get("/api/v1/storage/reindex").status_code == 405
    assert own_file.is_success and own_file.headers["cache-control"] == "no-store"
    assert own_file.headers["cross-origin-resource-policy"] == "same-origin"
    policy = page.headers["content-security-policy"]
    assert "default-src 'self'" in policy and "frame-ancestors 'none'" in policy
    assert http.get(f"{embedded.console.url}/web/%2e%2e/service.py").status_code == 401


def test_the_openapi_description_is_valid_and_the_responses_conform_to_it(embedded):
    url = embedded.console.url
    peers.store_ok(embedded, image := instance())
    questions = {
        "console/exams": {"text": image.PatientID},
        "console/timeline": {"study": image.StudyInstanceUID},
        "console/overview": {},
        "storage/picture": {"instance": image.SOPInstanceUID, "window": {"center": 1, "width": 9}},
        "storage/describe": {"instance": image.SOPInstanceUID},
        "storage/find": {"level": "STUDY", "keys": {"PatientID": image.PatientID}},
        "worklist/add": {"orders": [workflow.order()]},
    }

    validate(description := http.get(f"{url}/openapi.json", headers=auth_header()).json())

    def check(value, body):
        (content,) = body["content"].values()
        schema = content["schema"] | {"components": description["components"]}
        OAS31Validator(schema).validate(value)

    for route, question in questions.items():
        operation = description["paths"][f"/api/v1/{route}"]["post"]
        check(question, operation["requestBody"])
        check(call_api(embedded, route, **question)[0], operation["responses"]["200"])
    # The request is invalid, so it changes nothing.
    for path, described in description["paths"].items():
        refusal = http.post(
            url + path, content="[", headers=auth_header() | {"Dimsehub-Question": "["}
        )
        assert refusal.status_code == 400, path
        check(refusal.json(), described["post"]["responses"]["default"])
