"""The kinds of value that settings have."""

import ipaddress
import re
from typing import Annotated

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field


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


def _split_commas(value: object) -> object:
    return [part.strip() for part in value.split(",") if part] if isinstance(value, str) else value


AeTitle = Annotated[str, AfterValidator(check_ae_title)]
Host = Annotated[str, AfterValidator(_check_host)]
Seconds = Annotated[float, Field(gt=0, allow_inf_nan=False)]
ListeningPort = Annotated[int, Field(ge=0, le=65535)]
LIST = BeforeValidator(_split_commas)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)
