"""The authenticated caller for whom the current task works."""

from contextvars import ContextVar

from dimsehub.contracts.permissions import Principal

# It is None for the hub's own work. In a call between two services, it is the hub's own token.
current_principal: ContextVar[Principal | None] = ContextVar("principal", default=None)
