"""This module lists the public surface, one fact on each line.

`make surface` pins the lines in tests/compatibility/surface. A compatible change only adds lines.
Each choice therefore has its own line. All required parameters share one line, so that a new
required parameter changes it.
"""

import inspect
import json
import pkgutil
import sys
from enum import Enum
from importlib import import_module
from pathlib import Path
from typing import get_args, get_origin

import typer.main
from prometheus_client import REGISTRY

from dimsehub import events
from dimsehub.contracts.calls.catalogue import SERVICES, SERVICES_WITH_JOBS
from dimsehub.settings import Settings
from dimsehub_cli.main import app
from dimsehub_console.api.operations import distinct_operations
from dimsehub_emulator.load.report import LoadReport
from dimsehub_emulator.profiles.schema import Profile
from dimsehub_emulator.report import CommissioningReport

FOLDER = Path(__file__).parents[1] / "compatibility/surface"

_IMPORTABLE = (
    "dimsehub:__version__",
    "dimsehub.errors:DimsehubError",
    *(f"dimsehub.hooks:{name}" for name in import_module("dimsehub.hooks").__all__),
    *(f"dimsehub.client:{name}" for name in import_module("dimsehub.client").__all__),
    "dimsehub.settings:Settings",
    "dimsehub.settings:SettingsSource",
    *(f"dimsehub.events:{name}" for name in events.__all__),
)
_NOT_BINDING = {"title", "description", "properties", "required", "items", "enum", "anyOf", "type"}
_NOT_BINDING |= {"$defs", "additionalProperties", "patternProperties", "default"}


def commands(command=None, name="dimsehub"):
    """Yield the facts about a command, its parameters and its subcommands."""
    command = command or typer.main.get_command(app)
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    positions = {each: [f"#{number}"] for number, each in enumerate(arguments, 1)}
    required = sorted(positions.get(each, each.opts)[0] for each in command.params if each.required)
    yield f"{name} needs {' '.join(required) or 'nothing'}"
    for each in command.params:
        kind = each.type_descriptor.annotation
        is_list = get_origin(kind) is list
        kind = get_args(kind)[0] if is_list else kind
        choices = list(kind) if issubclass(kind, Enum) else []
        facts = [("choice" if choices else kind.__name__) + ("..." if is_list else "")]
        given = {"default": each.default, "variable": each.envvar, "min": each.min, "max": each.max}
        facts += [f"{key} {_text(value)}" for key, value in given.items() if value]
        for spelling in positions.get(each, [*each.opts, *each.secondary_opts]):
            yield f"{name} {spelling}: {', '.join(facts)}"
            if is_list and each not in positions:  # what may be repeated may also be given once
                yield f"{name} {spelling}: {', '.join([facts[0].removesuffix('...'), *facts[1:]])}"
            yield from (f"{name} {spelling} = {choice.value}" for choice in choices)
    for word, subcommand in getattr(command, "commands", {}).items():
        yield from commands(subcommand, f"{name} {word}")


def settings():
    return facts_read(Settings, "settings")


def routes():
    for operation in distinct_operations():
        name = operation.generic_route
        call = operation.call
        yield f"{name} is for the role {call.role}"
        if operation.accepts_file:
            yield f"{name} takes a file"
        yield from facts_read(call.request_type, f"{name} question")
        if operation.returns_file:
            yield f"{name} gives a file"
        else:
            yield from facts_written(call.response_type, f"{name} answer")
    yield from (f"SERVICE = {name}" for name in SERVICES_WITH_JOBS)


def public_events():
    for kind in events.PUBLIC_EVENTS:
        yield f"{kind.__name__} is on {kind.topic}"
        yield from facts_written(kind, kind.__name__)


def metrics():
    packages = ["dimsehub", *(f"dimsehub_{name}" for name in SERVICES)]
    for package in map(import_module, packages):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            import_module(module.name)
    for collector in list(REGISTRY._collector_to_names):
        labels = getattr(collector, "_labelnames", None) or getattr(collector, "_labels", ())
        for family in collector.collect():
            if family.name.startswith("dimsehub_"):
                name = family.name + ("_total" if family.type == "counter" else "")
                yield f"{name}: {family.type}"
                yield from (f"{name} has the label {label}" for label in labels)


def emulator():
    yield from facts_read(Profile, "profile")
    yield from facts_written(CommissioningReport, "report")
    yield from facts_written(LoadReport, "load report")


def names():
    for name in _IMPORTABLE:
        yield f"{name}: {'class' if inspect.isclass(pkgutil.resolve_name(name)) else 'value'}"


PARTS = {each.__name__: each for each in (commands, settings, routes, metrics, emulator, names)}
PARTS["events"] = public_events


def pinned(part):
    """Return the lines that are pinned for one part of the surface."""
    return set((FOLDER / f"{part}.txt").read_text("utf-8").splitlines())


def facts_read(model, name):
    """Yield the facts about a model that the hub reads, such as a request."""
    schema = model.model_json_schema(mode="validation")
    return _facts(schema, name, schema.get("$defs", {}), is_read=True)


def facts_written(model, name):
    """Yield the facts about a model that the hub writes, such as a response."""
    schema = model.model_json_schema(mode="serialization")
    return _facts(schema, name, schema.get("$defs", {}), is_read=False)


def _facts(schema, name, definitions, is_read, above=()):
    """Yield the facts in a JSON Schema. Values are named by path, as model names are private."""
    if is_read and schema.get("default") not in (None, [], {}) and "$ref" not in schema:
        yield f"{name} defaults to {_text(schema['default'])}"
    if reference := schema.get("$ref"):
        if reference not in above:
            target = definitions[reference.rpartition("/")[2]]
            yield from _facts(target, name, definitions, is_read, (*above, reference))
        return
    inner = [(name, each) for each in schema.get("anyOf", ())]
    inner += [(f"{name}.{key}", each) for key, each in schema.get("properties", {}).items()]
    inner += [(f"{name}.*", each) for each in schema.get("patternProperties", {}).values()]
    inner += [(f"{name}.*", schema.get("additionalProperties")), (f"{name}[]", schema.get("items"))]
    if "properties" in schema:
        if is_read:
            yield f"{name} needs {' '.join(sorted(schema.get('required', ()))) or 'nothing'}"
    elif "enum" in schema:
        yield from (f"{name} = {_text(choice)}" for choice in schema["enum"])
    elif "const" in schema:
        yield f"{name} = {_text(schema['const'])}"
    elif "anyOf" in schema and not is_read:
        if {"type": "null"} in schema["anyOf"]:
            yield f"{name} may be null"
    elif schema.get("type") != "null" and "anyOf" not in schema:
        binding = sorted(schema.keys() - _NOT_BINDING) if is_read else schema.keys() & {"format"}
        bounds = (f", {key} {_text(schema[key])}" for key in binding)
        yield f"{name}: {schema.get('type', 'any')}{''.join(bounds)}"
    for path, each in inner:
        if isinstance(each, dict):
            yield from _facts(each, path, definitions, is_read, above)


def _text(value):
    value = getattr(value, "value", value)
    return str(value) if isinstance(value, str | Path) and value else json.dumps(value)


if __name__ == "__main__":
    now = {part: set(facts()) for part, facts in PARTS.items()}
    lost = sorted(line for part in PARTS for line in pinned(part) - now[part])
    print(*lost, sep="\n", end="\n" * bool(lost))
    if lost and sys.argv[1:] != ["--drop"]:
        sys.exit("These no longer hold. If nobody can depend on them: make surface ARGS=--drop")
    for part, lines in now.items():
        (FOLDER / f"{part}.txt").write_text("".join(f"{line}\n" for line in sorted(lines)), "utf-8")
