"""The names of all services, and the list of all their calls."""

import pkgutil
from functools import cache
from importlib import import_module
from typing import Any

from dimsehub.contracts import calls
from dimsehub.contracts.call import Call
from dimsehub.contracts.calls.jobs import JobCalls
from dimsehub.contracts.calls.overview import health_call

SERVICES_WITH_JOBS = ("storage", "commitment", "worklist", "print", "media", "console")
SERVICES = (*SERVICES_WITH_JOBS, "dicomweb", "gateway")  # in the order in which they start


@cache
def all_calls() -> list[Call[Any, Any]]:
    """Return all public and internal calls, sorted by path."""
    module_infos = pkgutil.iter_modules(calls.__path__, f"{calls.__name__}.")
    modules = [import_module(info.name) for info in module_infos]
    job_calls = [JobCalls(service) for service in SERVICES_WITH_JOBS]

    result: set[Call[Any, Any]] = {health_call(service) for service in SERVICES}
    for namespace in (*modules, *job_calls):
        result.update(value for value in vars(namespace).values() if isinstance(value, Call))
    return sorted(result, key=lambda call: call.path)
