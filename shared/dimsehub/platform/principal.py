"""The authenticated caller for whom the current task works, and the ways to fail to be one."""

from contextvars import ContextVar

from dimsehub.contracts.permissions import Principal

# It is None for the hub's own work. A call to another service passes it on.
current_principal: ContextVar[Principal | None] = ContextVar("principal", default=None)


class InvalidCredentials(Exception):
    """A token or a cookie that is unknown, expired or revoked. The message gives the reason."""

    def __init__(self, reason: str = "The token is wrong or revoked.", name: str = "") -> None:
        super().__init__(reason)
        self.name = name  # whose it was, if that is known


class NoRole(InvalidCredentials):
    """The identity provider vouches for the person, but none of their groups has a role."""
