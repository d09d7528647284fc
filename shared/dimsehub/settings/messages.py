"""Say what is wrong with the settings: where, which key, and what was probably meant."""

import difflib
from collections.abc import Iterator, Mapping
from typing import Any, get_args, get_origin

from pydantic import BaseModel, ValidationError

from dimsehub.settings.model import Settings

KeyPath = tuple[str, ...]
BY_TITLE = ("peers", "printers", "burners", "webhooks")
_ANY_NAME = "*"


def explain(
    error: ValidationError,
    file: str,
    variables: Mapping[KeyPath, str],
    model: type[BaseModel] = Settings,
) -> str:
    lines = []
    for problem in error.errors():
        path = tuple(str(part) for part in problem["loc"] if part != "[key]")
        related = (name for key, name in variables.items() if key[: len(path)] == path[: len(key)])
        where, key = next(related, file), ".".join(path)
        if not path:  # between sections
            lines.append(f"{file}: {problem['msg'].removeprefix('Value error, ')}.")
        elif problem["type"] == "list_type" and isinstance(problem["input"], dict):
            lines.append(f"{where}: `{key}` is a list. Write each entry under [[{key}]].")
        elif problem["type"] == "extra_forbidden":
            lines.append(f"{where}: there is no setting `{key}`. {_suggest(path, model)}")
        elif problem["type"] in ("model_type", "dict_type"):
            lines.append(f"{where}: `{key}` is a section. Write it as [{key}], above its keys.")
        else:
            reason = problem["msg"].removeprefix("Value error, ").replace("Input", "it")
            lines.append(f"{where}: `{key}` is wrong: {reason}.")
    return "\n".join(lines)


def all_keys(model: type[BaseModel] = Settings, above: KeyPath = ()) -> Iterator[KeyPath]:
    """Every section and key. A name of the user's, such as a peer's title, appears as *."""
    for name, field in model.model_fields.items():
        path = (*above, name)
        yield path
        inside = (*path, _ANY_NAME) if get_origin(field.annotation) is dict else path
        if section := _section_in(field.annotation):
            yield from all_keys(section, inside)


def _section_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_section_in, get_args(annotation))), None)


def _suggest(path: KeyPath, model: type[BaseModel]) -> str:
    title = path[1] if len(path) > 2 and path[0] in BY_TITLE else "TITLE"
    path = tuple(part for part in path if part == title or not part.isdecimal())  # not list places
    keys = [tuple(title if part == _ANY_NAME else part for part in key) for key in all_keys(model)]

    def likeness(key: KeyPath) -> float:
        spelling = difflib.SequenceMatcher(None, key[-1], path[-1].lower()).ratio()
        return spelling + 0.3 * (key[:-1] == path[:-1])

    return f"The nearest one is `{'.'.join(max(keys, key=likeness))}`."
