"""What each role may do: every route with every role, and the researcher's exports."""

import asyncio
import io
import re
import zipfile

import pydicom
import pytest
from pydantic import ValidationError
from pydicom import uid

from dimsehub.contracts.calls.catalogue import SERVICES, all_calls
from dimsehub.platform.adapters.local_calls import LocalCalls
from dimsehub.platform.runtime import host
from dimsehub.settings import SettingsSource
from dimsehub.settings.deidentification import DeidentificationSettings
from dimsehub_cli.bootstrap.services import build_host, open_sockets
from dimsehub_cli.bootstrap.wiring import embedded_ports
from tests.support import peers
from tests.support.audit_trail import audit_entries
from tests.support.http_api import auth_header, call_api, call_single, new_token, post
from tests.support.hubs import TOKEN, toml
from tests.support.instances import instance
from tests.support.processes import free_port, wait_until
from tests.support.servers import http

STAFF = ["read", "operate", "admin"]
ROLES = {*STAFF, "clinician", "researcher"}
EVERYBODY = {*ROLES, None}  # None is a caller without a token
FOR_EVERY_ROLE = {"console/session", "console/sign-in-link"}
CALLS_OF = {
    "clinician": FOR_EVERY_ROLE
    | {"console/exams", "storage/find", "storage/picture"}
    | {"storage/describe", "storage/document", "storage/presentations"},
    "researcher": FOR_EVERY_ROLE
    | {"media/research-export", "media/research-exports", "media/research-download"},
}
# Who may use the routes that are no calls. The first pattern that matches decides.
OTHER_ROUTES = {
    r"OPTIONS /dicom-web.*": EVERYBODY,
    r"POST /dicom-web/studies(/\{\w+\})?": {"operate", "admin"},
    r"GET /dicom-web/studies/\{\w+\}(/series/\{\w+\})?": {"operate", "admin"},
    r"GET /(dicom-web|ohif|wado)\b.*": {*STAFF, "clinician"},
    r"GET /(healthz|readyz|metrics|docs|web/[\w.]+|sign-in|sign-in/options|oidc/.*)?": EVERYBODY,
    r"POST /oidc/back-channel-logout": EVERYBODY,
    r"POST /sign-out|GET /openapi.json": ROLES,
    r"POST /sign-in": ROLES,  # it is open, but refuses a request that has no token
}


@pytest.fixture(scope="module")
def more_services():
    return ("media", "console")


@pytest.fixture(scope="module")
def hub_settings():
    address = f"http://127.0.0.1:{free_port()}"  # nothing listens there
    return {
        "peers": {"PACS": {"host": "127.0.0.1", "port": free_port()}},
        "deidentification": {"secret": "a secret for the tests", "research": {"retain": "patient"}},
        "oidc": {
            "issuer": address,
            "client_id": "hub",
            "console_url": address,
            "roles": {"read": "staff"},
        },
    }


@pytest.fixture(scope="module")
def tokens(embedded):
    return {role: new_token(embedded, role)[1] for role in ROLES} | {None: None}


@pytest.fixture
def all_routes(tmp_path, hub_settings, monkeypatch):
    """The routes of a whole hub, taken from its application just before that would be served."""
    (tmp_path / "hub.toml").write_text(toml(hub_settings | {"dicom": {"port": 0}}))
    source = SettingsSource(tmp_path / "hub.toml")
    build_app = host.build_app
    routes = []

    def capture(*arguments, **options):
        routes.extend(build_app(*arguments, **options).routes)
        raise InterruptedError

    async def build():
        calls = LocalCalls()
        sockets = {name: open_sockets(name, source.current) for name in SERVICES}
        async with embedded_ports(source.current, tmp_path, calls) as ports:
            with sockets["gateway"]["port"], pytest.raises(InterruptedError):
                await build_host(sockets, ports, calls, source, TOKEN, tmp_path).run(
                    None, TOKEN, None
                )

    monkeypatch.setattr(host, "build_app", capture)
    asyncio.run(build())
    return routes


def expected_callers(method, path):
    for call in all_calls():
        if call.path == path:
            others = {role for role, routes in CALLS_OF.items() if call.route in routes}
            return {*STAFF[STAFF.index(call.role) :], *others}
    for pattern, callers in OTHER_ROUTES.items():
        if re.fullmatch(pattern, f"{method} {path}"):
            return callers
    return pytest.fail(f"Add {method} {path} to OTHER_ROUTES, with the roles that may use it.")


def is_admitted(hub, method, path, token):
    """Send a request that no call accepts, so that being admitted has no effect."""
    url = hub.console.url + re.sub(r"\{.*?\}", "1", path)
    headers = {"Dimsehub-Page": "1"} | (auth_header(token) if token else {})
    body = {"invalid": 1} if method == "POST" else None
    response = http.request(method, url, params={"invalid": 1}, json=body, headers=headers)
    assert response.status_code != 500, path
    return response.status_code not in (401, 403)


def test_every_route_admits_exactly_the_expected_roles(embedded, tokens, all_routes):
    requests = [(method, each.path) for each in all_routes for method in each.methods - {"HEAD"}]

    for method, path in requests:
        admitted = {role for role in tokens if is_admitted(embedded, method, path, tokens[role])}
        assert admitted == expected_callers(method, path), f"{method} {path}"

    assert {call.path for call in all_calls()} < {path for _, path in requests}
    for role, routes in CALLS_OF.items():
        assert set(call_single(embedded, "console/session", tokens[role])["routes"]) == routes


def test_a_clinician_finds_and_views_an_exam_but_does_not_see_its_peers(embedded):
    image = instance()
    peers.store(embedded, image)
    study = image.StudyInstanceUID
    call_api(embedded, "storage/send", study=study, peer="PACS")
    token = embedded.cli("tokens", "add", "ward-7", "--role", "clinician").stdout.strip()

    assert list(call_single(embedded, "console/exams", studies=[study])["peers"]) == ["PACS"]
    exam = call_single(embedded, "console/exams", token, text=image.PatientID)
    assert (exam["study"], exam["peers"]) == (study, {})
    assert call_single(embedded, "storage/picture", token, instance=image.SOPInstanceUID)["data"]
    assert (
        audit_entries(embedded, party="ward-7", kinds=["viewed"])[0]["patient_id"]
        == image.PatientID
    )
    refusal = post(embedded, "media/export", token, studies=[study]).json()["error"]
    assert refusal == "This needs the role operate, but the token ward-7 has clinician."


def finished_export(hub, token, *images):
    studies = [image.StudyInstanceUID for image in images]
    order_id = call_single(hub, "media/research-export", token, studies=studies)["id"]
    call_api(hub, "media/watch", id=order_id)
    return call_single(hub, "media/research-exports", token, id=order_id)


def test_a_researcher_downloads_only_own_exports_and_they_name_no_patient(hub):
    image = instance(PatientName="Quixote^Alonso", PatientSex="M")
    identity = {key: image[key].value for key in ("PatientID", "PatientName", "StudyInstanceUID")}
    screenshot = instance(SOPClassUID=uid.SecondaryCaptureImageStorage, **identity)
    peers.store(hub, image, screenshot)
    name, token = new_token(hub, "researcher")
    _, colleague = new_token(hub, "researcher")

    export = finished_export(hub, token, image)
    download = post(hub, "media/research-download", token, id=export["id"])

    assert (export["state"], export["left_out"]) == ("ready", 1)
    with zipfile.ZipFile(io.BytesIO(download.content)) as archive:
        files = {path: archive.read(path) for path in archive.namelist()}
    everything = b"".join([*files.values(), str([*files, export, download.headers]).encode()])
    for value in ("Quixote", image.PatientID, image.AccessionNumber, image.StudyInstanceUID):
        assert value.encode() not in everything
    assert screenshot.SOPInstanceUID.encode() not in everything
    (data,) = (data for path, data in files.items() if path.startswith("DICOM/"))
    copy = pydicom.dcmread(io.BytesIO(data))
    assert (copy.PatientIdentityRemoved, copy.PatientSex) == ("YES", "M")
    assert copy.PixelData == image.PixelData

    identified = call_single(hub, "media/export", studies=[image.StudyInstanceUID])
    call_api(hub, "media/watch", id=identified["id"])
    assert call_api(hub, "media/research-exports", colleague) == []
    assert call_api(hub, "media/research-exports", token) == [export]
    for caller, order in ((colleague, export), (token, identified)):
        refusal = post(hub, "media/research-download", caller, id=order["id"])
        assert refusal.status_code == 404 and "You have no export" in refusal.text
    records = wait_until(lambda: audit_entries(hub, party=name, kinds=["export"])[1:])
    assert records[0]["patient_id"] == image.PatientID


@pytest.mark.parametrize(
    "option",
    [{"deidentify": None}, {"deidentify": "low"}, {"pseudonym": "A"}, {"patients": ["4711"]}],
    ids=str,
)
def test_a_researcher_cannot_choose_any_option(embedded, tokens, option):
    response = post(
        embedded, "media/research-export", tokens["researcher"], studies=["1"], **option
    )
    assert response.status_code == 400 and next(iter(option)) in response.text


def test_a_study_uid_that_two_patients_share_is_refused_like_an_unknown_one(embedded, tokens):
    first = instance()
    peers.store(embedded, first, instance(StudyInstanceUID=first.StudyInstanceUID))
    for study in (first.StudyInstanceUID, "1.2.3"):
        response = post(embedded, "media/research-export", tokens["researcher"], studies=[study])
        assert response.json()["error"].startswith(f"The hub has no study {study}, or several")


@pytest.mark.parametrize(
    "profile", ["low", {"keep": "PatientName"}, {"retain": "uids"}, {"include_burned_in": True}]
)
def test_the_settings_refuse_a_research_profile_that_leaves_the_identity(profile):
    with pytest.raises(ValidationError, match="researchers must not get identified data"):
        DeidentificationSettings(research=profile)
