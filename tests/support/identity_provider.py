"""npm's oidc-provider as the hospital's identity provider, and a browser without JavaScript."""

import json
import re
import time

import httpx
from joserfc import jwt
from joserfc.jwk import RSAKey

from tests.support import programs
from tests.support.processes import Process, free_port, is_listening
from tests.support.servers import http, unique_name

AUDIENCE = "dimsehub-api"
CLIENT_SECRET = "a secret: with + and %41"  # these characters need encoding in HTTP Basic
GROUPS = {
    "ada": ["pacs-admins"],
    "cleo": ["staff", "wards"],
    "rita": ["trials"],
    "ralf": ["trials"],
    "both": ["trials", "wards"],
    "nora": ["canteen"],
    "ai-tool": ["radiographers"],
    "stranger": [],
}
ROLES = {
    "admin": ["pacs-admins"],
    "operate": ["radiographers"],
    "clinician": ["wards"],
    "researcher": ["trials"],
}
OWN_PAGE = {"Dimsehub-Page": "1", "Sec-Fetch-Site": "same-origin"}


def new_key():
    return RSAKey.generate_key(2048, {"kid": unique_name()})


class Provider(Process):
    """Its host is `localhost`, so a browser treats it as another site than a hub on 127.0.0.1."""

    def __init__(self, folder):
        node = programs.need(programs.on_path("node"), "Node.js")
        programs.need(programs.OIDC_PACKAGES.exists(), "oidc-provider")
        self.port = free_port()
        self.issuer = f"http://localhost:{self.port}"
        self.keys = [new_key()]  # the first one signs
        self.console_url = "http://127.0.0.1"
        self._file = folder / "provider.json"
        command = [node, programs.OIDC_SOURCES / "server.mjs", programs.OIDC_PACKAGES, self._file]
        super().__init__(command, folder / "provider.log", lambda: is_listening(self.port))

    def launch(self):
        console = {
            "client_id": "dimsehub",
            "client_secret": CLIENT_SECRET,
            "redirect_uris": [f"{self.console_url}/oidc/callback"],
            "post_logout_redirect_uris": [f"{self.console_url}/"],
            "backchannel_logout_uri": f"{self.console_url}/oidc/back-channel-logout",
            "backchannel_logout_session_required": True,
        }
        program = {"client_secret": "secret", "grant_types": ["client_credentials"]}
        program |= {"redirect_uris": [], "response_types": []}
        settings = {
            "issuer": self.issuer,
            "port": self.port,
            "keys": [key.as_dict(private=True) for key in self.keys],
            "clients": [console, *(program | {"client_id": name} for name in GROUPS)],
            "groups": GROUPS,
            "audience": AUDIENCE,
        }
        self._file.write_text(json.dumps(settings))
        super().launch()

    def settings(self):
        """Return the hub's [oidc] section for this provider."""
        return {
            "issuer": self.issuer,
            "client_id": "dimsehub",
            "client_secret": CLIENT_SECRET,
            "console_url": self.console_url,
            "audience": AUDIENCE,
            "roles": ROLES,
        }

    def restart_with_keys(self, *keys):
        with self.down():
            self.keys = list(keys)

    def access_token(self, client, resource="urn:hub"):
        form = {"grant_type": "client_credentials", "resource": resource}
        response = http.post(f"{self.issuer}/token", data=form, auth=(client, "secret"))
        return response.raise_for_status().json()["access_token"]

    def sign(self, header=None, key=None, **changes):
        """Return a token that the provider would never issue. A value of None removes a claim."""
        now = int(time.time())
        claims = {"iss": self.issuer, "aud": AUDIENCE, "sub": "id-ada", "groups": GROUPS["ada"]}
        claims |= {"iat": now, "exp": now + 600} | changes
        header = {"alg": "RS256", "kid": self.keys[0].kid} | (header or {})
        present = {name: value for name, value in claims.items() if value is not None}
        return jwt.encode(header, present, key or self.keys[0], algorithms=[header["alg"]])


def connect(hub, provider):
    """Tell a hub and a provider, which have not started yet, each other's address."""
    provider.console_url = hub.console.url
    hub.configure({"oidc": provider.settings()})
    return hub


class PlainBrowser(httpx.Client):
    """Keeps cookies, follows redirects and submits the provider's forms."""

    def __init__(self, console_url):
        super().__init__(base_url=console_url, trust_env=False, timeout=60)

    def callback_url(self, account, start="/oidc/sign-in"):
        """Sign in at the provider, and return the hub's address to which it redirects."""
        response = self.get(start)
        while "/oidc/callback" not in response.headers.get("location", "").partition("?")[0]:
            if response.next_request:
                response = self.send(response.next_request)
            elif 'name="xsrf"' in response.text:  # another account replaces the signed-in one
                response = self._submit_sign_out(response.text)
            else:
                assert "/interaction/" in response.url.path, f"{response.url}: {response.text}"
                response = self.post(response.url, data={"account": account})
        return httpx.URL(response.headers["location"])

    def sign_in(self, account):
        """Return the fragment of the console's address at which the sign-in ends."""
        return self.finish(self.callback_url(account))

    def finish(self, callback_url):
        return self.get(callback_url).headers["location"].partition("#")[2]

    def confirm_sign_out(self, url):
        return self._submit_sign_out(self.get(url).text)

    def _submit_sign_out(self, page):
        form = {"xsrf": re.search(r'name="xsrf" value="(.*?)"', page)[1], "logout": "yes"}
        return self.post(re.search(r'action="(.*?)"', page)[1], data=form)

    def call(self, route, **request):
        return self.post(f"/api/v1/{route}", json=request, headers=OWN_PAGE)
