"""The checks of bearer tokens, with the keys of a real provider, and the [oidc] settings."""

import asyncio
import base64
import json
import time

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from joserfc.jwk import OctKey
from pydantic import ValidationError

from dimsehub.errors import Unavailable
from dimsehub.platform.oidc.claims import check_access_token, groups_of
from dimsehub.platform.oidc.provider import IdentityProvider
from dimsehub.platform.principal import InvalidCredentials, NoRole
from dimsehub.settings.oidc import OidcSettings
from tests.support.identity_provider import AUDIENCE, Provider, new_key

JSON_VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=3,
)


@pytest.fixture(scope="module")
def provider(tmp_path_factory):
    with Provider(tmp_path_factory.mktemp("provider")) as running:
        yield running


class Checker:
    """The hub's side, with a clock for its key cache that the test can advance."""

    def __init__(self, provider, **changes):
        self.skipped = 0
        oidc = OidcSettings(**provider.settings() | changes)
        self.connection = IdentityProvider(oidc, lambda: time.monotonic() + self.skipped)

    async def __call__(self, token):
        return await check_access_token(self.connection, token)


def encoded(value):
    return base64.urlsafe_b64encode(json.dumps(value).encode()).rstrip(b"=").decode()


async def test_groups_become_roles_and_no_mapped_group_is_refused_by_name(provider):
    check = Checker(provider)
    holder = await check(provider.access_token("both"))
    assert (holder.name, holder.roles) == ("both", ("clinician", "researcher"))
    assert (await check(provider.sign(preferred_username="Ada\nL"))).name == "Ada?L"
    with pytest.raises(NoRole, match=r"nora has no role.*`groups`.*\[oidc.roles\]"):
        await check(provider.access_token("nora"))


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"iss": "https://other.example"}, "another issuer"),
        ({"iss": None}, "another issuer"),
        ({"aud": "another-api"}, "not meant for this hub"),
        ({"aud": None}, "not meant for this hub"),
        ({"aud": []}, "not meant for this hub"),
        ({"exp": 1}, "has expired"),
        ({"exp": None}, "`exp`"),
        ({"nbf": 2**32}, "not valid yet"),
        ({"sub": None}, "`sub`"),
        ({"sub": ""}, "`sub`"),
        ({"nonce": "n"}, "not an access token"),
        ({"typ": "ID"}, "not an access token"),
        ({"typ": "Refresh"}, "not an access token"),
        ({"token_use": "id"}, "not an access token"),
        ({"aud": [AUDIENCE, "dimsehub"]}, "not an access token"),
        ({"header": {"typ": "logout+jwt"}}, "not an access token"),
        ({"header": {"alg": "RS512"}}, "algorithm"),
    ],
    ids=str,
)
async def test_a_signed_token_with_a_wrong_claim_is_refused(provider, changes, reason):
    with pytest.raises(InvalidCredentials, match=reason):
        await Checker(provider)(provider.sign(**changes))


async def test_the_console_client_can_be_the_audience_only_if_tokens_state_their_type(provider):
    check = Checker(provider, audience="dimsehub")
    assert await check(provider.sign(aud="dimsehub", typ="Bearer"))
    assert await check(provider.sign({"typ": "at+jwt"}, aud="dimsehub"))
    with pytest.raises(InvalidCredentials, match="not an access token"):
        await check(provider.sign(aud="dimsehub"))


async def test_a_token_that_the_provider_has_not_signed_is_refused(provider):
    header, claims, signature = provider.access_token("cleo").split(".")
    public_key = OctKey.import_key(json.dumps(provider.keys[0].as_dict(private=False)))
    check = Checker(provider)
    for token in (
        f"{encoded({'alg': 'none'})}.{claims}.",
        f"{header}.{provider.sign().split('.')[1]}.{signature}",
        provider.sign(key=new_key()),
        provider.sign({"kid": "unknown"}, key=new_key()),
        provider.sign({"alg": "HS256"}, key=public_key),
    ):
        with pytest.raises(InvalidCredentials, match=r"not signed|algorithm"):
            await check(token)


def test_any_header_or_claim_gives_a_principal_or_a_refusal(provider):
    check = Checker(provider)
    _, claims, signature = provider.sign().split(".")
    names = ["iss", "aud", "sub", "exp", "iat", "nbf", "typ", "groups", "preferred_username"]

    @settings(max_examples=150, derandomize=True, deadline=None)
    @given(st.sampled_from(names), st.sampled_from(["alg", "crit", "typ", "b64", ""]), JSON_VALUES)
    def try_value(claim, parameter, value):
        header = {"alg": "RS256", "kid": provider.keys[0].kid, parameter: value}
        with pytest.raises(InvalidCredentials):
            runner.run(check(f"{encoded(header if parameter else value)}.{claims}.{signature}"))
        try:
            holder = runner.run(check(provider.sign(**{claim: value})))
        except InvalidCredentials:
            return
        assert claim not in ("iss", "aud", "groups") and holder.name.isprintable()

    with asyncio.Runner() as runner:
        try_value()


async def test_a_new_key_works_at_once_and_a_withdrawn_one_stops_within_minutes(provider):
    check = Checker(provider)
    old_token = provider.access_token("ada")
    assert await check(old_token)

    provider.restart_with_keys(new_key(), provider.keys[0])
    new_token = provider.access_token("ada")
    assert await check(new_token) == await check(old_token)

    provider.restart_with_keys(provider.keys[0])
    check.skipped += 301
    with pytest.raises(InvalidCredentials, match="not signed"):
        await check(old_token)
    assert await check(new_token)


async def test_known_keys_bridge_an_outage_for_a_day(provider):
    check = Checker(provider)
    token = provider.access_token("ada")
    assert await check(token)
    with provider.down():
        check.skipped += 3600
        assert await check(token)
        check.skipped += 86400
        with pytest.raises(Unavailable, match="does not respond"):
            await check(token)
    assert await check(token)


async def test_simultaneous_tokens_with_unknown_keys_share_one_request_for_the_keys(provider):
    check = Checker(provider)
    await check(provider.sign())
    urls = []
    send = check.connection.request
    check.connection.request = lambda method, url: urls.append(url) or send(method, url)
    tokens = [provider.sign({"kid": f"unknown-{number}"}) for number in range(20)]

    results = await asyncio.gather(*map(check, tokens), return_exceptions=True)

    assert {type(each) for each in results} == {InvalidCredentials}
    assert urls.count(f"{provider.issuer}/jwks") == 1


async def test_a_misspelt_issuer_is_told_the_right_one(provider):
    with pytest.raises(Unavailable, match=f"calls itself '{provider.issuer}'"):
        await Checker(provider, issuer=f"{provider.issuer}/")(provider.sign())


@pytest.mark.parametrize(
    ("path", "claims"),
    [
        ("groups", {"groups": "wards"}),
        ("realm_access.roles", {"realm_access": {"roles": ["wards", 7]}}),
        ("https://example.org/groups", {"https://example.org/groups": ["wards"]}),
    ],
)
def test_groups_can_be_one_string_or_in_a_nested_claim(path, claims):
    assert groups_of(claims, OidcSettings(groups_claim=path)) == ["wards"]


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"issuer": "http://login.example.org"}, "Only a loopback address may use http"),
        ({"issuer": None}, "set `issuer`"),
        ({"audience": None}, "set `client_id` for the console"),
        ({"client_id": "hub"}, "needs `console_url`"),
        ({"roles": {}}, "at least one group"),
        ({"roles": {"doctor": ["wards"]}}, "doctor"),
        ({"algorithms": ["HS256"]}, "RS256"),
    ],
)
def test_unsafe_or_incomplete_settings_are_refused(changes, reason):
    valid = {"issuer": "https://login.example.org", "audience": "hub", "roles": {"read": "staff"}}
    assert OidcSettings(**valid).roles.read == ["staff"]
    with pytest.raises(ValidationError, match=reason):
        OidcSettings(**valid | changes)
