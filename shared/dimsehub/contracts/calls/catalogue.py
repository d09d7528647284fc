"""Every call there is."""

import pkgutil
from functools import cache
from importlib import import_module
from typing import Any

from dimsehub.contracts import calls
from dimsehub.contracts.call import Call
from dimsehub.contracts.calls.jobs import JobCalls
from dimsehub.contracts.calls.overview import health_of

WITH_JOBS = ("storage", "commitment", "worklist", "print", "media", "console")
SERVICES = (*WITH_JOBS, "gateway")  # in the order in which they start


@cache
def every_call() -> list[Call[Any, Any]]:
    modules = pkgutil.iter_modules(calls.__path__, f"{calls.__name__}.")
    holders = [*(import_module(each.name) for each in modules), *map(JobCalls, WITH_JOBS)]
    found = {each for holder in holders for each in vars(holder).values() if isinstance(each, Call)}
    return sorted({*found, *map(health_of, SERVICES)}, key=lambda call: call.path)
