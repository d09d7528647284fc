"""HTTP routes that declare the permission that they need. Every other route is refused.

A service writes `GuardedRoute("/dicom-web/studies", search, needs="view")`, and its endpoint gets
the caller from `principal_of(request.scope)`.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from typing import Any, Final, Literal

from starlette.routing import BaseRoute, Match, Route
from starlette.types import Scope

from dimsehub.contracts.permissions import Permission, Principal

OPEN: Final = "open"  # the route needs no authentication, as for a CORS preflight
PRINCIPAL = "dimsehub.principal"  # the key of the caller in the ASGI scope


class GuardedRoute(Route):
    """A route with the permission that a caller needs for it."""

    def __init__(
        self,
        path: str,
        endpoint: Callable[..., Any],
        *,
        needs: Permission | tuple[Permission, ...] | Literal["open"],
        methods: Collection[str] = ("GET",),
        is_page: bool = False,
    ) -> None:
        """`needs` may be a tuple, of which any one permission is enough.

        With `is_page`, a browser that is not signed in goes to the console's sign-in, and then
        comes back. Another site may link to such a route, so it must change nothing.
        """
        super().__init__(path, endpoint, methods=list(methods))
        self.is_open = needs == OPEN
        self.is_page = is_page
        self.permissions: tuple[Permission, ...] = ()
        if needs != OPEN:
            self.permissions = needs if isinstance(needs, tuple) else (needs,)


class RouteIndex:
    """Finds the route that the router will choose for a request."""

    def __init__(self, routes: Iterable[BaseRoute]) -> None:
        self._routes = list(routes)
        # Most routes are calls. A request for anything else need not be compared with them.
        self._by_fixed_path: dict[str, list[int]] = defaultdict(list)
        self._with_parameters: list[int] = []
        for position, route in enumerate(self._routes):
            if isinstance(route, Route) and not route.param_convertors:
                self._by_fixed_path[route.path].append(position)
            else:
                self._with_parameters.append(position)

    def find(self, scope: Scope) -> BaseRoute | None:
        """Return the first route that matches both the path and the method."""
        candidates = [*self._by_fixed_path.get(scope["path"], ()), *self._with_parameters]
        for position in sorted(candidates):
            if self._routes[position].matches(scope)[0] is Match.FULL:
                return self._routes[position]
        return None


def principal_of(scope: Scope) -> Principal:
    """Return the authenticated caller of a request. An open route has none."""
    principal: Principal = scope[PRINCIPAL]
    return principal
