"""This module prints messages, tables and progress bars.

Text from peers and files is untrusted, so it is never printed with control characters or read as
markup. Rich is imported only when it is needed, which keeps `--help` quick.
"""

import json
import sys
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from functools import cache
from typing import TYPE_CHECKING, Protocol, TypeVar

from dimsehub.util.wording import count

if TYPE_CHECKING:
    from pydantic import BaseModel
    from rich.console import Console

ModelT = TypeVar("ModelT", bound="BaseModel")
Row = dict[str, object]  # the cells of one table row, by their column headings

_ACRONYMS = {"id": "ID", "uid": "UID", "uids": "UIDs", "ae": "AE"}


class SetProgress(Protocol):
    """Call this function to move a progress bar. With no `total`, the total stays as it is."""

    def __call__(self, done: int, total: int | None = None) -> None: ...


def sanitize(text: str) -> str:
    """Replace the control characters, which a terminal would obey, with question marks."""
    return "".join("?" if _is_unsafe(character) else character for character in text)


def _is_unsafe(character: str) -> bool:
    return character != "\n" and unicodedata.category(character) in ("Cc", "Cs")


def info(message: str, *, to_stderr: bool = False) -> None:
    """Print a result. Use `to_stderr` when standard output is reserved for JSON."""
    if to_stderr:
        warn(message)
    else:
        print(sanitize(message))


def info_with_label(label: str, style: str, message: str) -> None:
    """Print a line that starts with a label in a Rich style, such as a green "passed"."""
    from rich.console import Console
    from rich.text import Text

    Console(soft_wrap=True).print(Text.assemble((label, style), sanitize(message)))


def warn(message: str) -> None:
    """Print a warning or a remark to standard error."""
    _print_to_stderr(message, "yellow")


def error(message: str) -> None:
    """Print an error to standard error. Add a full stop if the message has none."""
    _print_to_stderr(message if message.endswith((".", "?")) else message + ".", "red")


def _print_to_stderr(message: str, style: str) -> None:
    from rich.text import Text

    _stderr_console().print(Text(sanitize(message), style))


@cache
def _stderr_console() -> "Console":
    """Return the console that messages share with progress bars, so that they do not overlap."""
    from rich.console import Console

    return Console(stderr=True, soft_wrap=True)


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2))


def print_model_json(model: "BaseModel") -> None:
    print_json(model.model_dump(mode="json"))


def print_models_json(models: Iterable["BaseModel"]) -> None:
    print_json([model.model_dump(mode="json") for model in models])


def print_table(headings: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.markup import escape
    from rich.table import Table
    from rich.text import Text

    table = Table(
        *map(escape, headings),
        box=box.SIMPLE_HEAD,
        show_edge=False,
        pad_edge=False,
        padding=(0, 0, 0, 1),
    )
    for row in rows:
        table.add_row(*(Text(sanitize(format_value(cell))) for cell in row))
    # Never wrap or shorten a cell, because a UID could then not be copied.
    Console(width=10_000).print(table)


def print_list(
    models: Sequence[ModelT], noun: str, to_row: Callable[[ModelT], Row], as_json: bool
) -> None:
    """Print the models as JSON, or as a table that is followed by a count such as "3 jobs."."""
    if as_json:
        print_models_json(models)
        return
    rows = [to_row(model) for model in models]
    if rows:
        print_table(list(rows[0]), (row.values() for row in rows))
    info(f"{count(len(rows), noun)}.")


def print_details(
    model: "BaseModel", as_json: bool, overrides: Mapping[str, object] | None = None
) -> None:
    """Print a model, either as JSON or as one labelled line for each value that is not empty.

    `overrides` replaces the values of some fields in the text form. None hides a field.
    """
    if as_json:
        print_model_json(model)
        return
    for name, value in {**dict(model), **(overrides or {})}.items():
        if isinstance(value, dict):
            value = [f"{key}: {item}" for key, item in value.items()]
        label = _label_for(name)
        for item in value if isinstance(value, list) else [value]:
            if text := format_value(item):
                info(f"{label:<16} {text}")
            label = ""  # Only the first line of a list has the label.


def _label_for(field_name: str) -> str:
    label = " ".join(_ACRONYMS.get(word, word) for word in field_name.split("_"))
    return label[0].upper() + label[1:]


def format_value(value: object) -> str:
    """Return a value as text. A time is shown in the local time zone, and None as nothing."""
    if isinstance(value, datetime):
        return f"{value.astimezone():%F %T}"
    return "" if value is None else str(value)


@contextmanager
def status_line(first_line: str) -> Iterator[Callable[[str], None]]:
    """Yield a function that shows a status. On a terminal, each line replaces the previous one."""
    if not sys.stderr.isatty():
        yield lambda line: print(line, file=sys.stderr)
        return
    with _stderr_console().status(first_line) as status:
        yield status.update


@contextmanager
def progress_bar(label: str, total: int | None = None) -> Iterator[SetProgress]:
    """Show a progress bar while the block runs, if standard error is a terminal."""
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

    columns = TextColumn(label), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(
        *columns, console=_stderr_console(), transient=True, disable=not sys.stderr.isatty()
    ) as bar:
        task = bar.add_task(label, total=total)
        yield lambda done, total=None: bar.update(task, completed=done, total=total)
