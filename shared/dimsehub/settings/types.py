"""The kinds of value that settings have."""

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
    title = title.strip(" ")
    if not re.fullmatch(r"[ -\[\]-~]{1,16}", title):  # PS3.5 Table 6.2-1
        raise ValueError("an AE title has 1 to 16 ASCII characters and no backslash")
    return title


def _check_host(host: str) -> str:
    host = host.strip().removeprefix("[").removesuffix("]")
    if not re.fullmatch(r"[\w.\-]+", host):
        try:
            ipaddress.ip_address(host)
        except ValueError:
            raise ValueError("a host is a name or an IP address, with no port") from None
    return host


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _network(value: str) -> str:
    try:
        return str(ipaddress.ip_network(value.strip(), strict=False))
    except ValueError:
        raise ValueError(f"{value!r} is no address or network, such as 192.0.2.0/24") from None


def is_within(host: str, networks: Collection[str]) -> bool:
    """No networks means any."""
    if not (networks and host):
        return not networks
    address = ipaddress.ip_address(host)
    address = getattr(address, "ipv4_mapped", None) or address
    return any(address in ipaddress.ip_network(network) for network in networks)


def _beside_the_settings(path: Path, info: ValidationInfo) -> Path:
    return Path(info.context or "", path.expanduser()).absolute()


def _split_commas(value: object) -> object:
    return [part.strip() for part in value.split(",") if part] if isinstance(value, str) else value


AeTitle = Annotated[str, AfterValidator(check_ae_title)]
Host = Annotated[str, AfterValidator(_check_host)]
Seconds = Annotated[float, Field(gt=0, allow_inf_nan=False)]
KeepDays = Annotated[float, Field(gt=0, allow_inf_nan=False)]
ListeningPort = Annotated[int, Field(ge=0, le=65535)]
LIST = BeforeValidator(_split_commas)
Networks = Annotated[list[Annotated[str, AfterValidator(_network)]], LIST]
File = Annotated[Path, AfterValidator(_beside_the_settings)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True)

    @model_validator(mode="before")
    @classmethod
    def _secrets_from_files(cls, given: object, info: ValidationInfo) -> object:
        """Each secret `key` may be given as `key_file`."""
        if not isinstance(given, dict):
            return given
        for name, field in cls.model_fields.items():
            if f"{name}_file" in given and _is_secret(field.annotation):
                if name in given:
                    raise ValueError(f"give `{name}` or `{name}_file`, but not both")
                given = dict(given)
                path = _beside_the_settings(Path(str(given.pop(f"{name}_file"))), info)
                try:
                    given[name] = decode_text(path.read_bytes(), str(path)).strip()
                except (OSError, UsageError) as error:
                    raise ValueError(f"cannot read `{name}_file`: {describe(error)}") from None
        return given


def _is_secret(annotation: object) -> bool:
    return annotation is SecretStr or any(map(_is_secret, get_args(annotation)))
