"""The settings and the credentials of a DICOMweb peer, and the AE title of a STOW-RS sender."""

import pytest

from dimsehub.contracts.permissions import HUB_PRINCIPAL, Principal
from dimsehub.errors import UsageError
from dimsehub.platform.peers.web.credentials import Credentials
from dimsehub.platform.peers.web.errors import AccessRefused, PeerUnreachable
from dimsehub.settings import SettingsSource
from dimsehub_dicomweb.store.senders import calling_ae_of
from tests.support.hubs import toml
from tests.support.stow import WebPeer

URL = "http://127.0.0.1:1/dicom-web"
OAUTH = {"token_url": URL, "client_id": "hub", "client_secret": "hunter2"}


def load(folder, web, **more):
    more["peers"] = {"WEB": web} | more.get("peers", {})
    (path := folder / "settings.toml").write_text(toml(more))
    return SettingsSource(path, environ={}).current


def credentials_for(folder, **web):
    settings = load(folder, {"url": URL} | web)
    return Credentials("WEB", settings.peers["WEB"], settings.tls, settings.dicom.timeouts)


@pytest.mark.parametrize(
    ("web", "reason"),
    [
        ({"url": "pacs/dicom-web"}, "https://host/path"),
        ({"url": "http://me:hunter2@127.0.0.1/"}, "no user name"),
        ({"url": f"{URL}?key=hunter2"}, "query"),
        ({"url": URL, "token": "Bearer hunter2"}, "Leave out the word Bearer"),
        ({"url": URL, "token": "hunter2", "oauth": OAUTH}, "not both"),
        ({"token": "hunter2"}, "need a `url`"),
        ({"url": URL, "commitment": True}, "`commitment` needs DIMSE"),
        ({"url": URL, "host": "127.0.0.1", "port": 104}, "`host` needs DIMSE"),
        ({"url": URL, "secure": True}, "https:// uses TLS"),
        ({"url": URL, "certificate_name": "pacs"}, "need an https:// URL"),
    ],
)
def test_an_invalid_peer_is_explained_without_its_secret(tmp_path, web, reason):
    with pytest.raises(UsageError, match=reason) as error:
        load(tmp_path, web)
    assert "hunter2" not in str(error.value)


@pytest.mark.parametrize(
    "settings",
    [
        {"mpps": {"forward_to": ["WEB"]}},
        {"worklist": {"upstream": [{"peer": "WEB"}]}},
        {"printers": {"FILM": {"dicom": "WEB"}}},
        {"peers": {"PACS": {"commitment": True, "commitment_node": "WEB"}}},
    ],
)
def test_a_setting_that_needs_dimse_cannot_name_a_dicomweb_peer(tmp_path, settings):
    with pytest.raises(UsageError, match="needs DIMSE, but WEB is a DICOMweb peer"):
        load(tmp_path, {"url": URL}, **settings)


@pytest.mark.parametrize(
    ("principal", "ae_title"),
    [
        (HUB_PRINCIPAL, "DICOMWEB"),
        (Principal(name="ai", roles=()), "ai"),
        (Principal(name="Jürgen", roles=()), "DICOMWEB"),
        (Principal(name="listed-token", roles=()), "WEB"),
        (Principal(name="anybody", subject="listed-subject", roles=()), "WEB"),
        (Principal(name="WEB", subject="s", roles=()), "DICOMWEB"),
        (Principal(name="listed-token", subject="s", roles=()), "DICOMWEB"),
    ],
)
def test_only_an_administrator_decides_which_peer_a_sender_is(tmp_path, principal, ae_title):
    settings = load(tmp_path, {"http_callers": ["listed-token", "listed-subject"]})
    assert calling_ae_of(principal, settings) == ae_title


def test_two_peers_cannot_have_the_same_caller(tmp_path):
    with pytest.raises(UsageError, match="both WEB and OTHER"):
        load(tmp_path, {"http_callers": ["a"]}, peers={"OTHER": {"http_callers": ["a"]}})


async def test_a_token_file_is_read_again_when_its_token_is_refused(tmp_path):
    (tmp_path / "token").write_text("old\n")
    credentials = credentials_for(tmp_path, token_file="token")
    old = await credentials.token()
    (tmp_path / "token").write_text("new\n")
    new = await credentials.token(refused=old)
    assert (old.get_secret_value(), new.get_secret_value()) == ("old", "new")


@pytest.mark.parametrize(("lifetime", "requests"), [(0, 2), ("3600", 1), (None, 1)])
async def test_an_oauth_token_is_used_until_it_expires(tmp_path, lifetime, requests):
    with WebPeer(lambda _: (200, {"access_token": "t", "expires_in": lifetime})) as server:
        credentials = credentials_for(tmp_path, oauth=OAUTH | {"token_url": server.url})
        tokens = [await credentials.token(), await credentials.token()]
    assert [each.get_secret_value() for each in tokens] == ["t", "t"]
    assert len(server.requests) == requests


@pytest.mark.parametrize(
    ("answer", "error_type", "reason"),
    [
        ((401, {"error": "invalid_client", "x": "hunter2"}), AccessRefused, "invalid_client"),
        ((400, {"error": "hunter2"}), AccessRefused, "HTTP 400"),
        ((200, {"access_token": "a\r\nb"}), AccessRefused, "got no token"),
        ((200, b"<html>"), AccessRefused, "got no token"),
        ((503, b""), PeerUnreachable, "HTTP 503"),
    ],
)
async def test_a_failed_token_request_is_explained(tmp_path, answer, error_type, reason):
    with WebPeer(lambda _: answer) as server, pytest.raises(error_type, match=reason) as error:
        await credentials_for(tmp_path, oauth=OAUTH | {"token_url": server.url}).token()
    assert "hunter2" not in str(error.value)
