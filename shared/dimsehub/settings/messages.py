"""Error messages for invalid settings: which file or variable, which key, and what to do."""

from collections.abc import Iterator, Mapping
from typing import Any, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from dimsehub.settings.model import Settings
from dimsehub.util.suggestions import similar_name

KeyPath = tuple[str, ...]  # such as ("dicom", "port")

# The user names the entries of these sections, as in [peers.PACS].
NAMED_SECTIONS = ("peers", "printers", "burners", "webhooks")
_ANY_NAME = "*"


def explain_validation_error(
    error: ValidationError,
    file: str,
    variables: Mapping[KeyPath, str],
    model: type[BaseModel] = Settings,
) -> str:
    """Return one line for each problem that validation against `model` has found.

    Each line starts with the key's source: `file`, or the name of an environment variable.
    """
    lines = []
    for problem in error.errors():
        path = tuple(str(part) for part in problem["loc"] if part != "[key]")
        origin = _variable_for(path, variables) or file
        line = f"{origin}: {_describe(problem, path, model)}"
        lines.append(line if line.endswith((".", "?")) else f"{line}.")
    return "\n".join(lines)


def all_keys(model: type[BaseModel] = Settings, parent: KeyPath = ()) -> Iterator[KeyPath]:
    """Yield every section and key. A name that the user chooses, such as an AE title, is `*`."""
    for name, field in model.model_fields.items():
        path = (*parent, field.alias or name)
        yield path
        if section := _section_model(field.annotation):
            has_named_entries = get_origin(field.annotation) is dict
            yield from all_keys(section, (*path, _ANY_NAME) if has_named_entries else path)


def _variable_for(path: KeyPath, variables: Mapping[KeyPath, str]) -> str | None:
    """Return a variable that set this key, a key inside it, or a section that contains it."""
    for key, variable in variables.items():
        if path and key[: len(path)] == path[: len(key)]:
            return variable
    return None


def _describe(problem: ErrorDetails, path: KeyPath, model: type[BaseModel]) -> str:
    key = ".".join(path)
    reason = problem["msg"].removeprefix("Value error, ")
    if not path:  # a conflict between sections, whose message names the keys
        return reason
    if problem["type"] == "list_type" and isinstance(problem["input"], dict):
        return f"`{key}` is a list. Write each entry under [[{key}]]."
    if problem["type"] == "extra_forbidden":
        suggestion = _similar_key(path, model)
        remedy = f"Did you mean `{suggestion}`?" if suggestion else "Correct or remove it."
        return f"there is no setting `{key}`. {remedy}"
    if problem["type"] in ("model_type", "dict_type"):
        return f"`{key}` is a section. Write it as [{key}], above its keys."
    if reason.startswith("Input "):  # pydantic's word for the value
        reason = f"it {reason.removeprefix('Input ')}"
    return f"`{key}` is invalid: {reason}"


def _section_model(annotation: Any) -> type[BaseModel] | None:
    """Return the model inside a field's type, such as `Peer` for `dict[AeTitle, Peer]`."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    for argument in get_args(annotation):
        if model := _section_model(argument):
            return model
    return None


def _similar_key(path: KeyPath, model: type[BaseModel]) -> str | None:
    """Return a valid key with a similar name, preferably in the same section."""
    entry_name = path[1] if len(path) > 2 and path[0] in NAMED_SECTIONS else "NAME"
    # A number is the position in a list, which `all_keys` leaves out.
    section = tuple(part for part in path[:-1] if part == entry_name or not part.isdecimal())
    keys = [
        tuple(entry_name if part == _ANY_NAME else part for part in key) for key in all_keys(model)
    ]
    same_section = [key for key in keys if key[:-1] == section]
    for candidates in (same_section, keys):
        if name := similar_name(path[-1], (key[-1] for key in candidates)):
            return next(".".join(key) for key in candidates if key[-1] == name)
    return None
