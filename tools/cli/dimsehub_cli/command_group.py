"""This module adapts Typer: it adds our help pages, stricter suggestions and stricter parsing.

Typer does not export the types of its contexts and formatters, so they are `Any` here.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import typer
from typer.core import TyperCommand, TyperGroup, TyperOption

from dimsehub.errors import UsageError
from dimsehub.util.suggestions import did_you_mean
from dimsehub_cli.help_page import render_help, usage_pieces

FunctionT = TypeVar("FunctionT", bound=Callable[..., Any])


class CommandGroup(typer.Typer):
    """Use this class in place of `typer.Typer`, so that all commands behave in the same way."""

    def __init__(self, help_text: str, **options: Any) -> None:
        super().__init__(cls=_Group, help=help_text, **options)

    def command(self, name: str | None = None, **options: Any) -> Callable[[FunctionT], FunctionT]:
        return super().command(name, cls=_Command, **options)


def has_subcommand(context: typer.Context) -> bool:
    """Return whether a subcommand follows the group, as `pause` does in `dimsehub jobs pause`.

    Most groups run their `list` command if none follows. Typer calls that function before any other
    subcommand too, and it must then do nothing. An option that stands before the subcommand would
    be lost, so this raises `UsageError` for it.
    """
    if not context.invoked_subcommand:
        return False
    for name in context.params:
        source = context.get_parameter_source(name)
        if source and source.name == "COMMANDLINE":
            raise UsageError(f"Put the options after `{context.invoked_subcommand}`.")
    return True


class _Command(TyperCommand):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        formatter.write(render_help(self, ctx, formatter.width))

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return usage_pieces(self)

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        with _explaining_unknown_option(ctx):
            return super().parse_args(ctx, args)


class _Group(TyperGroup):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        formatter.write(render_help(self, ctx, formatter.width))

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return usage_pieces(self)

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        if not args and self.no_args_is_help:
            print(ctx.get_help())  # Typer would print it to standard error.
            raise typer.Exit(2)
        if ctx.parent is None:
            # Check the whole command line before any part of it runs.
            _refuse_repeated_options(self, args)
        with _explaining_unknown_option(ctx):
            return super().parse_args(ctx, args)

    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        if args[0] not in self.commands:
            ctx.fail(_unknown_name_message("command", args[0], self.commands, ctx))
        return super().resolve_command(ctx, args)


@contextmanager
def _explaining_unknown_option(context: Any) -> Iterator[None]:
    """Replace Typer's error for an unknown option, which also suggests names that are not near."""
    try:
        yield
    except typer.TyperException as error:
        parse_error: Any = error
        if not hasattr(parse_error, "possibilities"):  # Only that error has this attribute.
            raise
        known = [
            name
            for param in context.command.get_params(context)
            for name in (*param.opts, *param.secondary_opts)
            if name.startswith("--")
        ]
        context.fail(_unknown_name_message("option", parse_error.option_name, known, context))


def _unknown_name_message(noun: str, name: str, known: Iterable[str], context: Any) -> str:
    hint = did_you_mean(name, known, f"`{context.command_path} --help` lists the {noun}s.")
    return f"There is no {noun} {name!r}. {hint}"


def _refuse_repeated_options(command: Any, arguments: list[str]) -> None:
    """Refuse a second value for an option that takes one. Typer would keep only the last value."""
    # Resilient parsing ignores all other mistakes, which the real parse reports later.
    context = command.context_class(command, resilient_parsing=True)
    _, remaining, given_options = command.make_parser(context).parse_args(list(arguments))
    for option, times in Counter(given_options).items():
        if times > 1 and isinstance(option, TyperOption) and not _may_repeat(option):
            names = " or ".join([*option.opts, *option.secondary_opts])
            raise UsageError(f"{names} is given {times} times, but takes one value. Give it once.")
    if isinstance(command, TyperGroup) and remaining and remaining[0] in command.commands:
        _refuse_repeated_options(command.commands[remaining[0]], remaining[1:])


def _may_repeat(option: TyperOption) -> bool:
    # A flag that has no opposite, unlike --wait/--no-wait, means the same each time.
    return option.multiple or (option.is_flag and not option.secondary_opts)
