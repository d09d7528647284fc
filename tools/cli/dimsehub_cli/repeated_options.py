"""Refuse a second value for an option that takes one. The parser would keep only the last."""

from collections import Counter
from typing import Any

from typer.core import TyperGroup, TyperOption

from dimsehub.errors import UsageError


class RootCommand(TyperGroup):
    """Checks the whole command line before any part of it runs, so no command can forget to."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        _refuse_repeats(self, args)
        return super().parse_args(ctx, args)


def _refuse_repeats(command: Any, arguments: list[str]) -> None:
    # Any other mistake is left for the real parse to report.
    context = command.context_class(command, resilient_parsing=True)
    _, rest, given = command.make_parser(context).parse_args([*arguments])
    for option, times in Counter(given).items():
        if times > 1 and isinstance(option, TyperOption) and _has_one_value(option):
            names = " or ".join([*option.opts, *option.secondary_opts])
            raise UsageError(f"{names} is given {times} times, but takes one value. Give it once.")
    if isinstance(command, TyperGroup) and rest and rest[0] in command.commands:
        _refuse_repeats(command.commands[rest[0]], rest[1:])


def _has_one_value(option: TyperOption) -> bool:
    """A flag that has no opposite means the same each time."""
    return not option.multiple and (not option.is_flag or bool(option.secondary_opts))
