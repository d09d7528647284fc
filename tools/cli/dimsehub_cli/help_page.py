"""This module renders `--help` as plain text that fits a terminal of 80 columns.

Typer's own tables leave as few as 20 columns for the description of an option, and they wrap
examples, which then cannot be copied.
"""

import inspect
import textwrap
from collections import defaultdict
from typing import Any, NamedTuple

from typer.core import TyperArgument, TyperCommand, TyperGroup, TyperOption

_EXAMPLES_HEADING = "Examples:"
_INDENT = "  "
_MAX_TERM_WIDTH = 22  # A longer option gets a line of its own, above its description.

Command = TyperCommand | TyperGroup
_Entry = tuple[str, str]  # a term, such as an option or a command, and its description


class HelpText(NamedTuple):
    """The docstring of a command has paragraphs of prose, and then its example command lines."""

    paragraphs: list[str]
    examples: list[str]


def parse_help(command: Command) -> HelpText:
    prose, _, examples = inspect.cleandoc(command.help or "").partition(_EXAMPLES_HEADING)
    paragraphs = [" ".join(paragraph.split()) for paragraph in prose.strip().split("\n\n")]
    return HelpText(paragraphs, [line.strip() for line in examples.strip().splitlines()])


def usage_pieces(command: Command) -> list[str]:
    """Return the words that follow the name of a command in its usage line."""
    if isinstance(command, TyperGroup):
        return ["[OPTIONS]", "[COMMAND]" if command.invoke_without_command else "COMMAND"]
    arguments = [param for param in command.params if isinstance(param, TyperArgument)]
    return ["[OPTIONS]", *(argument.metavar or "" for argument in arguments)]


def render_help(command: Command, context: Any, width: int) -> str:
    """Return the help page. The examples come before the options, and are never wrapped."""
    help_text = parse_help(command)
    blocks = [" ".join(["Usage:", context.command_path, *usage_pieces(command)])]
    blocks += [_wrap(paragraph, width, "", "") for paragraph in help_text.paragraphs]
    blocks.append("\n".join([_EXAMPLES_HEADING, *(_INDENT + line for line in help_text.examples)]))
    sections = _sections(command, context)
    terms = [term for entries in sections.values() for term, _ in entries]
    term_width = min(max(map(len, terms)), _MAX_TERM_WIDTH)
    for heading, entries in sections.items():
        lines = [_format_entry(entry, term_width, width) for entry in entries]
        blocks.append("\n".join([f"{heading}:", *lines]))
    return "\n\n".join(blocks)


def _sections(command: Command, context: Any) -> dict[str, list[_Entry]]:
    """Return the subcommands, arguments and options under their headings."""
    sections: dict[str, list[_Entry]] = defaultdict(list)
    subcommand: Any
    for name, subcommand in getattr(command, "commands", {}).items():
        summary = parse_help(subcommand).paragraphs[0]
        sections[subcommand.rich_help_panel or "Commands"].append((name, summary))
    for param in command.params:
        if isinstance(param, TyperArgument):
            sections["Arguments"].append((param.metavar or "", param.help or ""))
    for param in command.params:
        if isinstance(param, TyperOption):
            sections[param.rich_help_panel or "Options"].append(_option_entry(param))
    sections["Options"].append((", ".join(context.help_option_names), "Show this help and exit."))
    return sections


def _option_entry(option: TyperOption) -> _Entry:
    term = " / ".join([*option.opts, *option.secondary_opts])
    if option.type_descriptor.is_choice:
        term += " " + "|".join(map(str, option.type_descriptor.choices or ()))
    elif not option.is_flag:
        term += f" {option.metavar}"

    remarks = []
    if option.required:
        remarks.append("required")
    if option.multiple:
        remarks.append("repeatable")
    if option.min is not None and option.max is not None:
        remarks.append(f"{option.min} to {option.max}")
    if option.default:
        remarks.append(f"default: {option.opts[0] if option.is_flag else option.default}")
    if option.envvar:
        remarks.append(f"variable: {option.envvar}")
    description = option.help or ""
    return term, f"{description} [{'; '.join(remarks)}]" if remarks else description


def _format_entry(entry: _Entry, term_width: int, width: int) -> str:
    term, description = entry
    margin = " " * (len(_INDENT) + term_width + 2)
    if len(term) > term_width:
        return f"{_INDENT}{term}\n{_wrap(description, width, margin, margin)}"
    return _wrap(description, width, (_INDENT + term).ljust(len(margin)), margin)


def _wrap(text: str, width: int, first_indent: str, indent: str) -> str:
    return textwrap.fill(
        text,
        width,
        initial_indent=first_indent,
        subsequent_indent=indent,
        break_on_hyphens=False,
        break_long_words=False,
    )
