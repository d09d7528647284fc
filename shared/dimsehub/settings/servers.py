"""The settings for the servers that hold the hub's data: S3, Kafka, Redis and PostgreSQL."""

from typing import Annotated, Literal, Self

from pydantic import Field, SecretStr, model_validator

from dimsehub.settings.types import LIST, File, Section


class S3Settings(Section):
    """The [blobs.s3] section: the bucket that holds the received files."""

    bucket: str
    endpoint: str | None = None
    region: str = "us-east-1"
    access_key_id: str
    secret_access_key: SecretStr
    trust: File | None = None


class KafkaSettings(Section):
    """The [kafka] section: the event log of a cluster."""

    servers: Annotated[list[str], LIST] = []
    prefix: str = Field(default="dimsehub", pattern=r"^[A-Za-z0-9._\-]{1,100}$")
    partitions: int = Field(default=6, ge=1)
    replicas: int | None = Field(default=None, ge=1)
    tls: bool = False
    username: str | None = None
    password: SecretStr | None = None
    mechanism: Literal["SCRAM-SHA-512", "SCRAM-SHA-256", "PLAIN"] = "SCRAM-SHA-512"

    @model_validator(mode="after")
    def _check_credentials(self) -> Self:
        if bool(self.username) != bool(self.password):
            raise ValueError("set both `username` and `password`, or neither")
        return self


class RedisSettings(Section):
    """The [redis] section. The URL is secret because it may hold a password."""

    url: SecretStr | None = None


class PostgresSettings(Section):
    """The [postgres] section. The URL is secret because it may hold a password."""

    url: SecretStr | None = None
    idle_timeout: float = Field(default=8, ge=1, le=86400)
    lock_timeout: float = Field(default=60, ge=1, le=86400)
