"""The value types that several sections of the settings share, and the base of all sections."""

import ipaddress
import re
from collections.abc import Collection
from pathlib import Path
from typing import Annotated, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SecretStr,
    ValidationInfo,
    model_validator,
)

from dimsehub.errors import UsageError, describe
from dimsehub.util.text_files import decode_text


def check_ae_title(title: str) -> str:
    """Return the AE title without surrounding spaces, or raise `ValueError` if it is invalid."""
    title = title.strip(" ")
    if not re.fullmatch(r"[ -\[\]-~]{1,16}", title):  # PS3.5 Table 6.2-1
        raise ValueError("an AE title must have 1 to 16 ASCII characters and no backslash")
    return title


def _check_host(host: str) -> str:
    host = host.strip().removeprefix("[").removesuffix("]")
    if not re.fullmatch(r"[\w.\-]+", host):
        try:
            ipaddress.ip_address(host)
        except ValueError:
            raise ValueError("a host must be a name or an IP address, with no port") from None
    return host


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _normalise_network(value: str) -> str:
    try:
        return str(ipaddress.ip_network(value.strip(), strict=False))
    except ValueError:
        raise ValueError(
            f"{value!r} is not an address or network. Use a form such as 192.0.2.0/24"
        ) from None


def is_in_networks(host: str, networks: Collection[str]) -> bool:
    """Return whether the address is in one of the networks. An empty list allows any address."""
    if not networks:
        return True
    if not host:
        return False
    address = ipaddress.ip_address(host)
    address = getattr(address, "ipv4_mapped", None) or address
    return any(address in ipaddress.ip_network(network) for network in networks)


def is_trusted_proxy(host: str, trusted_proxies: Collection[str]) -> bool:
    """Return whether the address is in one of the networks. An empty list trusts no address."""
    return bool(trusted_proxies) and is_in_networks(host, trusted_proxies)


def _absolute_path(path: Path, info: ValidationInfo) -> Path:
    """Make a path absolute. The validation context is the folder of the settings file."""
    return Path(info.context or "", path.expanduser()).absolute()


def _split_commas(value: object) -> object:
    return [part.strip() for part in value.split(",") if part] if isinstance(value, str) else value


def _split_networks(value: object) -> object:
    """Split a text at commas and spaces. A blank one stays invalid, as it would allow anybody."""
    if not isinstance(value, str):
        return value
    return value.replace(",", " ").split() or _split_commas(value)


AeTitle = Annotated[str, AfterValidator(check_ae_title)]
Host = Annotated[str, AfterValidator(_check_host)]
Seconds = Annotated[float, Field(gt=0, allow_inf_nan=False)]
KeepDays = Annotated[float, Field(gt=0, allow_inf_nan=False)]
ListeningPort = Annotated[int, Field(ge=0, le=65535)]
LIST = BeforeValidator(_split_commas)  # also accepts a list that is written as "A, B"
Networks = Annotated[
    list[Annotated[str, AfterValidator(_normalise_network)]], BeforeValidator(_split_networks)
]
File = Annotated[Path, AfterValidator(_absolute_path)]


class FileSecret(SecretStr):
    """A secret that was read from a file. It keeps the path, so that it can be read again."""

    def __init__(self, path: Path) -> None:
        super().__init__(decode_text(path.read_bytes(), str(path)).strip())
        self.path = path


class Section(BaseModel):
    """The base of every settings section. It is immutable, and rejects unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True)

    @model_validator(mode="before")
    @classmethod
    def _secrets_from_files(cls, values: object, info: ValidationInfo) -> object:
        """Read a secret from a file if it is given as `NAME_file` instead of `NAME`."""
        if not isinstance(values, dict):
            return values
        for name, field in cls.model_fields.items():
            if f"{name}_file" in values and _is_secret(field.annotation):
                if name in values:
                    raise ValueError(f"set either `{name}` or `{name}_file`, but not both")
                values = dict(values)
                path = _absolute_path(Path(str(values.pop(f"{name}_file"))), info)
                try:
                    values[name] = FileSecret(path)
                except (OSError, UsageError) as error:
                    raise ValueError(f"cannot read `{name}_file`: {describe(error)}") from None
        return values


def _is_secret(annotation: object) -> bool:
    return annotation is SecretStr or any(map(_is_secret, get_args(annotation)))
