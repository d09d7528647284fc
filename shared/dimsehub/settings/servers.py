"""The settings for the servers that hold the hub's data: S3, Kafka, Redis and PostgreSQL."""

from contextlib import suppress
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, SecretStr, model_validator

from dimsehub.settings.types import LIST, File, Section
from dimsehub.settings.web_peers import BearerToken, HttpUrl, OAuthClient


def _check_address(address: str) -> str:
    with suppress(ValueError):
        parts = urlsplit(f"//{address}")
        if parts.hostname and parts.port and parts.netloc == address and "@" not in address:
            return address
    raise ValueError("write the address as host:port")


class S3Settings(Section):
    """The [blobs.s3] section: the bucket that holds the received files."""

    bucket: str
    endpoint: str | None = None
    region: str = "us-east-1"
    credentials: Literal["keys", "web-identity", "instance"] = "keys"
    credentials_endpoint: HttpUrl | None = None
    access_key_id: str
    secret_access_key: SecretStr
    trust: File | None = None

    @model_validator(mode="before")
    @classmethod
    def _keys_are_empty_for_cloud_credentials(cls, values: object) -> object:
        if isinstance(values, dict) and values.get("credentials", "keys") != "keys":
            return {"access_key_id": "", "secret_access_key": ""} | values
        return values

    @model_validator(mode="after")
    def _check_credentials(self) -> Self:
        keys = self.access_key_id, self.secret_access_key
        if self.credentials != "keys":
            if any(keys):
                raise ValueError("set either `credentials` or the two keys, but not both")
        elif not all(keys):
            raise ValueError(
                "set `access_key_id` and `secret_access_key`, "
                'or set `credentials` to "web-identity" or "instance"'
            )
        elif self.credentials_endpoint:
            raise ValueError("fixed keys need no `credentials_endpoint`. Remove it")
        if self.credentials == "web-identity" and str(self.credentials_endpoint).startswith(
            "http:"
        ):
            raise ValueError("the `credentials_endpoint` for a web identity must use https://")
        return self


class KafkaSettings(Section):
    """The [kafka] section: the event log of a cluster."""

    servers: Annotated[list[str], LIST] = []
    prefix: str = Field(default="dimsehub", pattern=r"^[A-Za-z0-9._\-]{1,100}$")
    partitions: int = Field(default=6, ge=1)
    replicas: int | None = Field(default=None, ge=1)
    tls: bool = False
    username: str | None = None
    password: SecretStr | None = None
    mechanism: Literal["SCRAM-SHA-512", "SCRAM-SHA-256", "PLAIN", "OAUTHBEARER"] = "SCRAM-SHA-512"
    oauth: OAuthClient | None = None
    token: BearerToken | None = None

    @model_validator(mode="after")
    def _check_credentials(self) -> Self:
        if bool(self.username) != bool(self.password):
            raise ValueError("set both `username` and `password`, or neither")
        if self.mechanism != "OAUTHBEARER":
            if self.oauth or self.token:
                raise ValueError('`oauth` and `token` need `mechanism = "OAUTHBEARER"`')
        elif self.password or bool(self.oauth) == bool(self.token):
            raise ValueError("OAUTHBEARER needs either `oauth` or `token`, and no `password`")
        return self


class RedisSettings(Section):
    """The [redis] section. The URL is secret because it may hold a password."""

    url: SecretStr | None = None
    sentinels: Annotated[list[Annotated[str, AfterValidator(_check_address)]], LIST] = []
    sentinel_username: str | None = None
    sentinel_password: SecretStr | None = None


class PostgresSettings(Section):
    """The [postgres] section. The URL is secret because it may hold a password."""

    url: SecretStr | None = None
    idle_timeout: float = Field(default=8, ge=1, le=86400)
    lock_timeout: float = Field(default=60, ge=1, le=86400)
