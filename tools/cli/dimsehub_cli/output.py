"""Tables, progress bars and messages. What peers and files say is shown as text, never obeyed."""

import json
import sys
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Protocol

from rich import box
from rich.console import Console
from rich.markup import escape
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from dimsehub.util.wording import count as count

_errors = Console(stderr=True, soft_wrap=True)


class Advance(Protocol):
    def __call__(self, done: int, total: int | None = None) -> None: ...


def plain(text: str) -> str:
    """Without the control characters that would steer a terminal."""
    return "".join(
        "?" if unicodedata.category(c) in ("Cc", "Cs") and c != "\n" else c for c in text
    )


def say(message: str) -> None:
    print(plain(message))


def say_toned(word: str, style: str, rest: str) -> None:
    Console(soft_wrap=True).print(Text.assemble((word, style), plain(rest)))


def note(message: str) -> None:
    _errors.print(Text(plain(message), "yellow"))


def complain(message: str) -> None:
    _errors.print(Text(plain(message if message.endswith(".") else message + "."), "red"))


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2))


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(
        *map(escape, headings),
        box=box.SIMPLE_HEAD,
        show_edge=False,
        pad_edge=False,
        padding=(0, 0, 0, 1),
    )
    for row in rows:
        table.add_row(*(Text(plain(cell)) for cell in row))
    # A UID that is cut short or folded cannot be copied, so a wide table runs on instead.
    Console(width=10_000).print(table)


@contextmanager
def status_line(first: str) -> Iterator[Callable[[str], None]]:
    """On a terminal each line takes the place of the one before."""
    if not sys.stderr.isatty():
        yield lambda line: print(line, file=sys.stderr)
        return
    with _errors.status(first) as status:
        yield status.update


@contextmanager
def progress_bar(title: str, total: int | None = None) -> Iterator[Advance]:
    columns = TextColumn(title), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(
        *columns, console=_errors, transient=True, disable=not sys.stderr.isatty()
    ) as bar:
        task = bar.add_task(title, total=total)
        yield lambda done, total=None: bar.update(task, completed=done, total=total)
