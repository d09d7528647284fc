"""These tests check that every command has a readable `--help`, with examples that parse."""

import shlex
from itertools import takewhile

import pytest
import typer.main
from typer.testing import CliRunner

from dimsehub_cli.help_page import parse_help
from dimsehub_cli.main import app

ROOT = typer.main.get_command(app)


def all_commands(command=ROOT, name="dimsehub"):
    yield name, command
    for word, subcommand in getattr(command, "commands", {}).items():
        yield from all_commands(subcommand, f"{name} {word}")


COMMANDS = dict(all_commands())
each_command = pytest.mark.parametrize("name", COMMANDS)


def parse(line):
    """Parse a command line with the real options, without running the command."""
    words = list(takewhile(lambda word: word != ">", shlex.split(line)))
    command, context = ROOT, None
    while True:
        name, *words = words
        if not (words and words[0] in getattr(command, "commands", {})):
            context = command.make_context(name, words, parent=context)
            assert not context.args and not context._protected_args, "unknown command"
            return
        context = command.context_class(command, parent=context, info_name=name)
        command = command.commands[words[0]]


def help_page(name):
    context = None
    words = name.split()
    for depth, word in enumerate(words, 1):
        command = COMMANDS[" ".join(words[:depth])]
        settings = {"terminal_width": 78, **command.context_settings}
        context = command.context_class(command, parent=context, info_name=word, **settings)
    return context.get_help()


def is_sentence(text):
    return bool(text) and text.endswith(".") and len(text.split()) >= 3


@each_command
def test_the_command_and_each_of_its_parameters_is_described(name):
    command = COMMANDS[name]

    assert is_sentence(parse_help(command).paragraphs[0])
    assert [param.name for param in command.params if not is_sentence(param.help)] == []


@each_command
def test_the_command_has_examples_that_parse(name):
    examples = parse_help(COMMANDS[name]).examples

    assert examples
    for example in examples:
        assert f"{example} ".startswith(f"{name} ")
        parse(example)


@pytest.mark.parametrize(
    "line",
    ["dimsehub jobs lst", "dimsehub find PACS --levle series", "dimsehub echo", "dimsehub serve x"],
)
def test_a_wrong_example_would_be_noticed(line):
    with pytest.raises((AssertionError, typer.TyperException)):
        parse(line)


@each_command
def test_the_page_fits_80_columns_and_shows_everything(name):
    command = COMMANDS[name]

    page = help_page(name)

    lines = page.splitlines()
    assert [line for line in lines if len(line) > 80] == []
    assert all(f"  {example}" in lines for example in parse_help(command).examples)
    options = [param for param in command.params if param.param_type_name == "option"]
    assert all(option.opts[0] in page for option in options)
    assert " None" not in page  # This is how a missing metavar would show.


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("jbos", "There is no command 'jbos'. Did you mean jobs?"),
        ("jobs retry-faild PACS", "Did you mean retry-failed?"),
        ("status", "There is no command 'status'. `dimsehub --help` lists the commands."),
        ("find PACS --lmit 3", "There is no option '--lmit'. Did you mean --limit?"),
        ("find PACS --host x", "`dimsehub find --help` lists the options."),
        ("jobs --per PACS", "Did you mean --peer?"),
    ],
)
def test_an_unknown_name_gets_a_suggestion_only_if_one_is_near(line, message):
    result = CliRunner().invoke(app, line.split(), prog_name="dimsehub")

    assert result.exit_code == 2
    assert result.stderr.rstrip().endswith(message)


@pytest.mark.parametrize("arguments", [[], ["studies"]])
def test_a_group_that_needs_a_command_prints_its_help(arguments):
    result = CliRunner().invoke(app, arguments, prog_name="dimsehub")

    assert result.exit_code == 2
    assert "Examples:" in result.stdout
