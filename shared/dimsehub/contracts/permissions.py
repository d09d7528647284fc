"""Who makes a request, and what each role may do. docs/guides/sign-in.md has the same table."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Literal

from pydantic import BaseModel, ConfigDict

Role = Literal["read", "operate", "admin", "clinician", "researcher"]
StaffRole = Literal["read", "operate", "admin"]  # each of these includes those before it

Permission = Literal[
    "signed-in",  # what holds no patient data, and is the same for every role
    "view",  # search, and what a viewer loads: metadata, frames, bulk data and single instances
    "retrieve",  # download a whole study or series
    "store",  # send instances to the hub
    "research",  # export de-identified copies, and download one's own exports
    "read",  # this and the next two are the calls that name that role
    "operate",
    "admin",
]

_READ = frozenset[Permission]({"signed-in", "view", "read"})
_OPERATE = _READ | frozenset[Permission]({"retrieve", "store", "research", "operate"})
PERMISSIONS: Mapping[Role, frozenset[Permission]] = MappingProxyType(
    {
        "read": _READ,
        "operate": _OPERATE,
        "admin": _OPERATE | {"admin"},
        "clinician": frozenset({"signed-in", "view"}),
        "researcher": frozenset({"signed-in", "research"}),
    }
)

HUB_TOKEN_NAME = "(hub token)"  # the name of the hub's own token in the audit trail


class Principal(BaseModel):
    """An authenticated caller: the holder of a token, or a person who has signed in."""

    model_config = ConfigDict(frozen=True)

    name: str
    """The name that the audit trail shows."""
    roles: tuple[Role, ...]
    """A token has one role. A person has one for each group that the settings map to a role."""
    subject: str = ""
    """The identity provider's permanent ID of the person, or empty for a token."""

    def may(self, permission: Permission) -> bool:
        """Return whether any of the caller's roles has the permission."""
        return any(permission in PERMISSIONS[role] for role in self.roles)


HUB_PRINCIPAL = Principal(name=HUB_TOKEN_NAME, roles=("admin",))


def roles_with(*permissions: Permission) -> list[Role]:
    """Return the roles that have at least one of the permissions."""
    return [role for role, granted in PERMISSIONS.items() if not granted.isdisjoint(permissions)]
