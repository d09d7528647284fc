"""These tests check that no command silently drops a repeated option or key."""

import pytest
import typer.main
from typer.testing import CliRunner

from dimsehub.errors import UsageError
from dimsehub_cli.dimse import identifiers
from dimsehub_cli.main import app

ROOT = typer.main.get_command(app)


def options(command=ROOT, words=()):
    for each in command.params:
        if each.param_type_name == "option" and (not each.is_flag or each.secondary_opts):
            yield words, command, each
    for word, below in getattr(command, "commands", {}).items():
        yield from options(below, (*words, word))


def test_every_option_of_every_command_keeps_both_values_or_is_refused():
    kept, refused = set(), set()
    for words, command, option in options():
        name = option.opts[0]
        twice = [name, *option.secondary_opts] if option.is_flag else [name, "1", f"{name}=2"]
        context = ROOT.context_class(ROOT)
        if option.multiple:
            ROOT.parse_args(context, [*words, *twice])
            values, _, _ = command.make_parser(command.context_class(command)).parse_args(twice)
            assert values[option.name] == ["1", "2"]
            kept.add(" ".join([*words, name]))
        else:
            with pytest.raises(UsageError, match=f"{name}.* is given 2 times"):
                ROOT.parse_args(context, [*words, *twice])
            refused.add(" ".join([*words, name]))

    commands = ("jobs send", "jobs retrieve", "get", "move", "find")
    assert kept >= {f"{each} {name}" for each in commands for name in ("--study", "--series")}
    assert refused >= {"jobs --peer", "correct reject --study", "up --data"}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("orders add PatientID=1 PatientID=2", "PatientID is given with two values"),
        ("correct patient 1 PatientName=A patientname=B", "PatientName is given with two values"),
        ("find PACS Modality=CT modality=MR", "Modality is given with two values"),
        ("get PACS --study 1.2 --study 1.3 --series 1.4", "only one StudyInstanceUID"),
        ("jobs send PACS --study 1.2 --study 1.3 --series 1.4", "give --study once"),
    ],
)
def test_values_that_cannot_both_be_used_are_refused(line, cause, tmp_path):
    error = CliRunner().invoke(app, [*line.split(), "--data", str(tmp_path)]).exception

    assert isinstance(error, UsageError) and cause in str(error)


def test_repeated_uids_make_a_list_and_a_bare_key_clears_no_value():
    arguments = ["StudyInstanceUID=1.1", "PatientID=7", "PatientID"]

    keys = identifiers.parse_keys(arguments, ["1.2", "1.3"], None)

    assert keys == {"StudyInstanceUID": "1.1\\1.2\\1.3", "PatientID": "7"}
