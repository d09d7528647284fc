"""These tests check the S3 adapter's requests, messages and credentials. All stays on loopback."""

import os
from functools import partial

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from dimsehub.errors import Unavailable, UsageError
from dimsehub.platform.adapters.ranges import ReadAhead, open_ranges
from dimsehub.platform.adapters.s3_blobs import S3Blobs
from dimsehub.platform.adapters.s3_credentials import credential_options
from dimsehub.platform.ports.blobs import write_blob
from dimsehub.settings import S3Settings
from tests.support import s3_mocks
from tests.support.certificates import Certificate
from tests.support.processes import free_port
from tests.support.s3_mocks import CredentialsMock, S3Proxy

CONTENT = os.urandom(600_000)


@pytest.fixture
def proxy(s3):
    with S3Proxy(s3.new_bucket()) as server:
        yield server


@pytest.fixture
def blobs(proxy):
    return S3Blobs(S3Settings(**proxy.settings))


@pytest.fixture
def aws_variables(monkeypatch):
    """Clear AWS's variables, and keep any request for instance credentials on loopback."""
    for name in [each for each in os.environ if each.startswith("AWS_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_METADATA_ENDPOINT", f"http://127.0.0.1:{free_port()}")
    return monkeypatch


@pytest.mark.parametrize(
    "quirk", [s3_mocks.without_bulk_delete, s3_mocks.with_object_lock, s3_mocks.without_checksums]
)
def test_a_store_with_a_quirk_keeps_and_deletes_blobs(proxy, blobs, quirk):
    proxy.refuse = quirk
    contents = {"a/large": CONTENT * 15, "a/small": CONTENT}

    for key, content in contents.items():
        write_blob(blobs, key, content)
        assert blobs.open(key).read() == content
        blobs.delete(key)

    assert list(blobs.keys("a")) == []


def test_a_whole_object_takes_one_get_and_a_header_transfers_little(proxy, blobs):
    write_blob(blobs, "a/b", CONTENT)

    assert blobs.open("a/b").read() == CONTENT
    assert proxy.count("GET") == 1

    assert blobs.open("a/b").read(1000) == CONTENT[:1000]
    assert proxy.requests[-1].headers["range"] == "bytes=0-32767"

    proxy.requests.clear()
    assert b"".join(iter(partial(blobs.open("a/b").read, 8192), b"")) == CONTENT
    assert proxy.count("GET") == 3


@given(
    st.lists(st.tuples(st.none() | st.integers(0, 650_000), st.integers(-1, 300_000)), max_size=6)
)
def test_reading_ahead_never_changes_what_is_read(reads):
    def download(start, length):
        assert length > 0 and start + length <= len(CONTENT)
        return memoryview(CONTENT)[start : start + length]

    file = open_ranges(len(CONTENT), ReadAhead(len(CONTENT), download))
    position = 0
    for offset, length in reads:
        position = position if offset is None else file.seek(offset)
        expected = CONTENT[position:] if length < 0 else CONTENT[position : position + length]
        assert file.read(length) == expected
        position += len(expected)


USES = [
    lambda blobs: blobs.check(),
    lambda blobs: blobs.open("a/b"),
    lambda blobs: blobs.delete("a/b"),
    lambda blobs: write_blob(blobs, "a/b", b"x"),
]


def test_every_use_names_a_wrong_bucket_or_key(proxy, blobs):
    elsewhere = S3Blobs(S3Settings(**proxy.settings | {"bucket": "absent"}))
    for use in USES:
        with pytest.raises(Unavailable, match=r"does not exist.*`blobs\.s3\.bucket`"):
            use(elsewhere)

    proxy.refuse = lambda _: s3_mocks.s3_error(403, "SignatureDoesNotMatch")
    for use in USES:
        with pytest.raises(Unavailable, match="The secret key is wrong"):
            use(blobs)


def test_a_closed_port_is_named_as_the_cause(proxy):
    settings = proxy.settings | {"endpoint": f"http://127.0.0.1:{free_port()}"}

    with pytest.raises(Unavailable, match="connection was refused"):
        S3Blobs(S3Settings(**settings)).check()


def cloud_store(proxy, mock, source, **settings):
    place = {key: proxy.settings[key] for key in ("bucket", "endpoint")}
    return S3Blobs(
        S3Settings(**place, credentials=source, credentials_endpoint=mock.url, **settings)
    )


def signed_with(request):
    key = request.headers["authorization"].partition("Credential=")[2].partition("/")[0]
    return key, request.headers["x-amz-security-token"]


def test_an_instance_role_signs_requests_and_is_renewed(proxy, aws_variables):
    with CredentialsMock() as mock:
        blobs = cloud_store(proxy, mock, "instance")
        write_blob(blobs, "a/b", b"x")
        blobs.delete("a/b")
        assert [*map(signed_with, proxy.requests)] == [("KEY1", "session1"), ("KEY2", "session2")]

        mock.has_role = False
        with pytest.raises(Unavailable, match=r"got no credentials \(HTTP status 403"):
            blobs.check()


def test_a_web_identity_follows_its_rotated_token(proxy, aws_variables, tmp_path):
    authority = Certificate(tmp_path, "ca")
    token_file = tmp_path / "token"
    aws_variables.setenv("AWS_WEB_IDENTITY_TOKEN_FILE", str(token_file))
    aws_variables.setenv("AWS_ROLE_ARN", "arn:aws:iam::123456789012:role/hub")

    with CredentialsMock(authority.issue("sts")) as mock:
        blobs = cloud_store(proxy, mock, "web-identity", trust=authority.pem)
        with pytest.raises(Unavailable, match="AWS_WEB_IDENTITY_TOKEN_FILE"):
            blobs.check()
        for token in "first-secret", "second-secret":
            token_file.write_text(token)
            blobs.check()
        assert mock.identity_tokens == ["first-secret", "second-secret"]
        assert signed_with(proxy.requests[-1]) == ("KEY2", "session2")

        mock.has_role = False
        with pytest.raises(Unavailable, match="got no credentials") as failure:
            blobs.check()
        assert "secret" not in str(failure.value)


@pytest.mark.parametrize(
    ("source", "variable", "message"),
    [
        ("web-identity", "AWS_ROLE_ARN", "AWS_WEB_IDENTITY_TOKEN_FILE is not set"),
        ("web-identity", "AWS_ACCESS_KEY_ID", "AWS_ACCESS_KEY_ID selects other credentials"),
        ("instance", "AWS_ROLE_ARN", "AWS_ROLE_ARN selects other credentials"),
    ],
)
def test_no_other_source_replaces_the_chosen_one(aws_variables, source, variable, message):
    aws_variables.setenv(variable, "set")

    with pytest.raises(UsageError, match=message):
        credential_options(S3Settings(bucket="images", credentials=source))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "access_key_id\n  Field required"),
        ({"access_key_id": "hub", "secret_access_key": ""}, "set `access_key_id`"),
        ({"credentials": "instance", "access_key_id": "hub"}, "not both"),
        ({"credentials": "web-identity", "credentials_endpoint": "http://127.0.0.1"}, "https"),
    ],
)
def test_cloud_credentials_are_used_only_on_request(settings, message):
    with pytest.raises(ValidationError, match=message):
        S3Settings(bucket="images", **settings)
