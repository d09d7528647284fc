"""How a route declares its permission, and what happens to one that declares none."""

from urllib.parse import parse_qs, urljoin, urlsplit

import httpx
import pytest
from starlette.responses import JSONResponse
from starlette.routing import Mount, Route, Router

from dimsehub.contracts.calls import console
from dimsehub.contracts.permissions import HUB_PRINCIPAL, Principal
from dimsehub.platform.adapters.local_calls import LocalCalls
from dimsehub.platform.audit import acting
from dimsehub.platform.runtime.authentication import AuthMiddleware
from dimsehub.platform.runtime.credentials import Credentials, session_cookie_name
from dimsehub.platform.runtime.routes import OPEN, GuardedRoute, principal_of

TOKEN = "the-token-of-the-hub"
AS_HUB = {"Authorization": f"Bearer {TOKEN}"}
AS_CLINICIAN = {"Cookie": f"{session_cookie_name(TOKEN)}=secret"}


async def name_the_caller(request):
    return JSONResponse(principal_of(request.scope).name)


async def say_nothing(_):
    return JSONResponse(None)


class Sessions:
    """A console with one session, which counts how often it is asked."""

    def __init__(self):
        self.principal = Principal(name="ann", roles=("clinician",))
        self.lookups = 0
        self.now = 0

    async def identify(self, _):
        self.lookups += 1
        yield console.SessionHolder(principal=self.principal)


@pytest.fixture
def sessions():
    return Sessions()


@pytest.fixture
def client(sessions):
    routes = [
        GuardedRoute("/images/{uid}", name_the_caller, needs="view"),
        GuardedRoute("/images/{uid}", name_the_caller, needs="store", methods=["POST"]),
        GuardedRoute("/images/{uid}", say_nothing, needs=OPEN, methods=["OPTIONS"]),
        GuardedRoute("/viewer/{rest:path}", name_the_caller, needs="view", is_page=True),
        Route("/forgotten", say_nothing),
        Mount("/mounted", routes=[Route("/inner", say_nothing)]),
    ]
    calls = LocalCalls()
    calls.handlers |= console.IDENTIFY_SESSION.handled_by(sessions.identify)
    app = AuthMiddleware(
        Router(routes), routes, Credentials(TOKEN, calls, clock=lambda: sessions.now)
    )
    return httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://hub")


@pytest.mark.parametrize("path", ["/forgotten", "/mounted/inner"])
async def test_a_route_that_declares_nothing_is_refused_even_to_the_hub_token(client, path):
    assert (await client.get(path)).status_code == 401
    assert (await client.get(path, headers=AS_HUB)).status_code == 403


@pytest.mark.parametrize("path", ["/forgotten%0A", "/forgotten/", "//forgotten", "/%66orgotten"])
async def test_another_spelling_of_a_path_does_not_avoid_the_check(client, path):
    response = await client.get(f"http://hub{path}", headers=AS_HUB, follow_redirects=True)
    assert response.status_code in (403, 404)


async def test_each_method_of_a_path_has_its_own_permission(client):
    from_page = AS_CLINICIAN | {"Dimsehub-Page": "1"}
    assert (await client.options("/images/1")).status_code == 200
    assert (await client.get("/images/1")).status_code == 401
    assert (await client.get("/images/1", headers=AS_CLINICIAN)).json() == "ann"
    assert (await client.post("/images/1", headers=from_page)).status_code == 403
    assert (await client.post("/images/1", headers=AS_HUB)).json() == "(hub token)"
    assert (await client.delete("/images/1", headers=AS_HUB)).status_code == 405
    assert (await client.get("/unknown", headers=AS_HUB)).status_code == 404


async def test_a_session_of_the_hub_token_cannot_pose_as_a_service(client, sessions):
    sessions.principal = HUB_PRINCIPAL
    for_ann = {"Dimsehub-Service": "1", "Dimsehub-For": '{"name": "ann"}'}
    await client.get("/images/1", headers=AS_HUB | for_ann)
    assert acting.get().name == "ann"
    await client.get("/images/1", headers=AS_CLINICIAN | for_ann | {"Authorization": ""})
    assert acting.get().name == "(hub token)"


async def test_a_session_is_looked_up_once_for_many_requests_and_ends_within_seconds(
    client, sessions
):
    for _ in range(20):
        assert (await client.get("/images/1", headers=AS_CLINICIAN)).status_code == 200
    assert sessions.lookups == 1
    sessions.principal = None
    sessions.now = 5
    assert (await client.get("/images/1", headers=AS_CLINICIAN)).status_code == 401


@pytest.mark.parametrize("headers", [{}, AS_CLINICIAN | {"Sec-Fetch-Site": "same-site"}])
async def test_a_link_from_another_site_leads_to_the_console_with_the_target(client, headers):
    link = "viewer/study/list?mrn=A%26B&x=1"
    response = await client.get(f"/{link}", headers=headers | {"Accept": "text/html"})
    target = urlsplit(urljoin(f"http://hub/prefix/{link}", response.headers["location"]))
    assert (response.status_code, target.netloc, target.path) == (303, "hub", "/prefix/")
    assert parse_qs(target.fragment.removeprefix("/continue?")) == {"to": [link]}
