"""The guide's realm and settings in a real Keycloak. `make rehearse` runs these."""

import re
import shutil
import tarfile
import tomllib
from contextlib import suppress
from pathlib import Path

import httpx
import pytest

from tests.support import install, programs
from tests.support.audit_trail import audit_entries
from tests.support.console_browser import ConsoleTab, chromium
from tests.support.http_api import auth_header, call_single, post
from tests.support.hubs import EmbeddedHub, environment
from tests.support.processes import Process, free_port, wait_until
from tests.support.servers import http

ROOT = Path(__file__).parents[2]
VERSION = "26.5.6"
ARCHIVE = programs.CACHE / f"keycloak-quarkus-dist-{VERSION}.tar.gz"
PASSWORD = "a password for the tests"


class Keycloak(Process):
    timeout = 900

    def __init__(self, folder, hub_url):
        programs.need(programs.java(), "Java")
        if not ARCHIVE.exists():
            artifact = f"-Dartifact=org.keycloak:keycloak-quarkus-dist:{VERSION}:tar.gz"
            output = f"-DoutputDirectory={ARCHIVE.parent}"
            install.run("mvn", "--batch-mode", install.COPY_JAR, artifact, output)
        with tarfile.open(ARCHIVE) as archive:
            archive.extractall(folder)
        self.home = folder / f"keycloak-{VERSION}"
        shutil.copytree(ROOT / "deploy/keycloak", self.home / "data/import")
        port = free_port()
        self.url = f"http://localhost:{port}"
        self.issuer = f"{self.url}/realms/hospital"
        command = [self.home / "bin/kc.sh", "start-dev", "--import-realm"]
        command += ["--http-host=127.0.0.1", f"--http-port={port}"]
        env = environment(
            HUB_URL=hub_url,
            KC_BOOTSTRAP_ADMIN_USERNAME="admin",
            KC_BOOTSTRAP_ADMIN_PASSWORD=PASSWORD,
            JAVA_OPTS_APPEND="-XX:TieredStopAtLevel=1",  # it starts sooner
        )
        super().__init__(command, folder / "keycloak.log", self._responds, env=env)

    def _responds(self):
        with suppress(httpx.TransportError):
            return http.get(self.issuer).is_success

    def token(self, realm, **form):
        url = f"{self.url}/realms/{realm}/protocol/openid-connect/token"
        return http.post(url, data=form).raise_for_status().json()

    def manage(self, method, path, body=None):
        """Do what an administrator does in Keycloak's own console."""
        login = {"client_id": "admin-cli", "username": "admin", "password": PASSWORD}
        token = self.token("master", grant_type="password", **login)["access_token"]
        url = f"{self.url}/admin/realms/hospital/{path}"
        response = http.request(
            method, url, json=body, headers=auth_header(token)
        ).raise_for_status()
        return response.json() if response.content else response.headers.get("location")

    def secret_of(self, client):
        return self.manage("GET", f"clients?clientId={client}")[0]["secret"]

    def add_user(self, name, *groups):
        """Return the ID of the new user."""
        user = {"username": name, "enabled": True, "groups": groups}
        user |= {"firstName": name, "lastName": "Test", "email": f"{name}@example.org"}
        user["credentials"] = [{"type": "password", "value": PASSWORD}]
        return self.manage("POST", "users", user).rpartition("/")[2]


@pytest.fixture(scope="module")
def hub(tmp_path_factory):
    return EmbeddedHub(tmp_path_factory.mktemp("hub"))


@pytest.fixture(scope="module")
def keycloak(tmp_path_factory, hub):
    guide = (ROOT / "docs/guides/sign-in.md").read_text()
    settings = tomllib.loads(re.search(r"```toml\n(.*?)```", guide, re.DOTALL)[1])
    with Keycloak(tmp_path_factory.mktemp("keycloak"), hub.console.url) as server:
        settings["oidc"] |= {
            "issuer": server.issuer,
            "console_url": hub.console.url,
            "client_secret": server.secret_of("dimsehub"),
        }
        hub.configure(settings)
        with hub:
            yield server
    shutil.rmtree(server.home)


@pytest.fixture
def user(browser, hub, keycloak):
    with ConsoleTab(browser, hub.console.url) as visitor:
        visitor.page.goto(visitor.url)
        yield visitor
        visitor.faults[:] = [url for url in visitor.faults if keycloak.url not in str(url)]


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


def sign_in(user, name):
    user.follow("Sign in with your hospital account")
    enter_password(user, name)


def enter_password(user, name):
    user.page.get_by_label("Username or email").fill(name)
    user.page.get_by_label("Password", exact=True).fill(PASSWORD)
    user.page.get_by_role("button", name="Sign In").click()


def test_a_person_signs_in_and_out_and_keycloak_can_end_the_session(hub, keycloak, user):
    user_id = keycloak.add_user("cleo", "wards")
    sign_in(user, "cleo")
    user.expect_text("cleo · clinician")
    assert user_id in audit_entries(hub, party="cleo", kinds=["login"])[0]["message"]

    user.press("Sign out", user.page)
    sign_in(user, "cleo")
    user.expect_text("cleo · clinician")

    keycloak.manage("POST", f"users/{user_id}/logout")
    wait_until(lambda: len(audit_entries(hub, party="cleo", kinds=["logout"])) == 2)
    user.page.reload()
    user.expect_text("Sign in to dimsehub")


def test_a_person_without_a_group_is_refused_and_another_can_sign_in(keycloak, user):
    keycloak.add_user("nora")
    sign_in(user, "nora")
    user.expect_text("Your account has no access to this hub")
    user.follow("Use another account")
    keycloak.add_user("rita", "trials")
    user.page.locator("#reset-login").click()
    enter_password(user, "rita")
    user.expect_text("rita · researcher")


def test_a_program_uses_its_access_token_also_after_a_key_rotation(hub, keycloak):
    client = {"client_id": "ai-tool", "client_secret": keycloak.secret_of("ai-tool")}

    def new_tokens():
        return keycloak.token("hospital", grant_type="client_credentials", scope="openid", **client)

    tokens = new_tokens()
    session = call_single(hub, "console/session", tokens["access_token"])
    assert (session["name"], session["roles"]) == ("service-account-ai-tool", ["operate"])
    assert "not an access token" in post(hub, "console/session", tokens["id_token"]).text

    key = {"name": "new", "providerId": "rsa-generated", "config": {"priority": ["500"]}}
    keycloak.manage("POST", "components", key | {"providerType": "org.keycloak.keys.KeyProvider"})
    rotated = new_tokens()["access_token"]
    assert rotated.partition(".")[0] != tokens["access_token"].partition(".")[0]
    search = http.get(f"{hub.dicomweb.url}/dicom-web/studies", headers=auth_header(rotated))
    assert search.is_success
