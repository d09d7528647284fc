"""The child process of one hook. It loads the function, and calls it for each request."""

import importlib.util
import os
import resource
import signal
import sys
import traceback
from collections.abc import Callable
from dataclasses import asdict
from functools import cache
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from dimsehub.hooks import Hl7Context, Hold, InstanceContext, OrderContext, WorklistContext
from dimsehub.platform.hooks import items
from dimsehub.platform.hooks.messages import HookRequest, HookResponse
from dimsehub.settings.hooks import Hook

ENTRY_POINT_GROUP = "dimsehub.hooks"

_KINDS = {
    "instance": (InstanceContext, items.on_instance),
    "worklist": (WorklistContext, items.on_attributes),
    "order": (OrderContext, items.on_attributes),
    "hl7": (Hl7Context, items.on_message),
}
_MAX_TEXT_LENGTH = 4000
# The hub ends a hook after its timeout. If the hub itself has died, an alarm does so a bit later.
_ALARM_DELAY = 5


def _load(name: str, hook: Hook) -> Callable[..., Any]:
    if not hook.file:
        if not (found := entry_points(group=ENTRY_POINT_GROUP, name=name)):
            raise LookupError(
                f"No installed package has the entry point {name} in the group "
                f"{ENTRY_POINT_GROUP}. Install it, or set the hook's `file`."
            )
        function = next(iter(found)).load()
    else:
        sys.path.append(str(hook.file.parent))  # so that it can import the files beside it
        sys.dont_write_bytecode = True  # cached code may hide an edit within the same second
        spec = importlib.util.spec_from_file_location("dimsehub_site_hook", hook.file)
        assert spec and spec.loader
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        function = getattr(module, hook.function or name)
    if not callable(function):
        raise TypeError(f"{hook.function or name} is not a function.")
    return function  # type: ignore[no-any-return]


def _handle(function: Callable[..., Any], hook: Hook, request: HookRequest) -> HookResponse:
    context_class, handle_item = _KINDS[hook.on]
    context = context_class(**request.context)
    try:
        response = handle_item(lambda item: function(item, context), request)
        # The hook could have set any value, and the service must get only valid ones.
        checked = _validator(context_class).validate_python(asdict(context))
        response.context = asdict(checked)
        response.model_dump_json()
    except Hold as hold:
        return HookResponse(hold=_storable(str(hold)))
    except (Exception, SystemExit) as error:
        return _failure(error, function)
    return response


@cache
def _validator(context_class: type) -> TypeAdapter[Any]:
    return TypeAdapter(context_class)


def _failure(error: BaseException, function: object = None) -> HookResponse:
    """Describe an exception, with the last line of the hook's own file as its place."""
    frames = traceback.extract_tb(error.__traceback__)
    own_file = getattr(getattr(function, "__code__", None), "co_filename", None)
    places = [each for each in frames if each.filename == own_file]
    place = f" in {Path(places[-1].filename).name}, line {places[-1].lineno}" if places else ""
    own_folder = str(Path(__file__).parent)
    shown = [each for each in frames if not each.filename.startswith((own_folder, "<frozen"))]
    lines = [*traceback.format_list(shown), *traceback.format_exception_only(error)]
    return HookResponse(failure=type(error).__name__ + place, traceback=_storable("".join(lines)))


def _storable(text: str) -> str:
    """Shorten a text, and replace what JSON or a database cannot hold."""
    return text[-_MAX_TEXT_LENGTH:].encode(errors="replace").decode().replace("\0", "?").rstrip()


def _serve(name: str, hook: Hook) -> None:
    requests = os.fdopen(os.dup(0), "rb")
    responses = os.fdopen(os.dup(1), "wb")
    # The hook must neither read the requests nor print into the responses.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # a core dump would hold patient data
    signal.signal(signal.SIGALRM, signal.SIG_DFL)  # the default action ends even a loop in C

    def respond(response: HookResponse) -> None:
        sys.stdout.flush()
        responses.write(response.model_dump_json().encode() + b"\n")
        responses.flush()

    try:
        function = _load(name, hook)
    except (Exception, SystemExit) as error:
        respond(_failure(error))
        return
    respond(HookResponse())
    for line in requests:
        signal.alarm(int(hook.timeout) + _ALARM_DELAY)
        respond(_handle(function, hook, HookRequest.model_validate_json(line)))
        signal.alarm(0)


if __name__ == "__main__":
    _serve(sys.argv[1], Hook.model_validate_json(sys.argv[2]))
