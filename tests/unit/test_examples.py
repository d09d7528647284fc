"""These tests check that the links, commands and settings in the docs exist."""

import re
import tomllib
from pathlib import Path

import typer.main

from dimsehub.settings import Settings
from dimsehub.settings.messages import NAMED_SECTIONS, all_keys
from dimsehub_cli.main import app
from dimsehub_emulator.profiles.schema import Profile

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *ROOT.glob("docs/**/*.md"), *ROOT.glob("services/*/README.md")]
# A block inside a numbered step is indented.
BLOCK = re.compile(r"^ *```(\w*)\n(.*?)^ *```", re.MULTILINE | re.DOTALL)


def blocks(language):
    for page in PAGES:
        yield from ((page, b) for kind, b in BLOCK.findall(page.read_text()) if kind == language)


def prose(page):
    return BLOCK.sub("", page.read_text())


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in headings}


def test_every_link_leads_to_a_file_and_its_heading():
    links = [
        (page, page.parent / path if path else page, anchor)
        for page in PAGES
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page))
    ]

    broken = [
        f"{page.name}: {target.name}#{anchor}"
        for page, target, anchor in links
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]

    assert len(links) > 100 and broken == []


def test_every_command_in_an_example_has_those_options():
    lines = [
        line
        for _, block in blocks("sh")
        for line in re.findall(
            r"(?:^ *|bin/|\$\()dimsehub ([^#|)\n]*)", block.replace("\\\n", ""), re.M
        )
    ]
    top, wrong = typer.main.get_command(app), []

    for line in lines:
        command, words = top, line.split()
        while words and words[0] in getattr(command, "commands", ()):
            command = command.commands[words.pop(0)]
        known = {name for each in command.params for name in (*each.opts, *each.secondary_opts)}
        if command is top or {word for word in words if word.startswith("--")} - known:
            wrong.append(line)

    assert len(lines) > 50 and wrong == []


def keys_in(value, above=()):
    if isinstance(value, list):
        for each in value:
            yield from keys_in(each, above)
    elif isinstance(value, dict):
        for key, each in value.items():
            path = (*above, "*" if len(above) == 1 and above[0] in NAMED_SECTIONS else key)
            yield path
            yield from keys_in(each, path)


def test_every_setting_in_an_example_exists():
    found, unknown = 0, []

    for page, block in blocks("toml"):
        known = set(all_keys(Profile if page.name == "device-profiles.md" else Settings))
        sections = {key[:-1] for key in known}  # the keys inside any other table are the user's
        for key in keys_in(tomllib.loads(block)):
            found += 1
            if key[:-1] in sections and key not in known | sections:
                unknown.append(f"{page.name}: {'.'.join(key)}")

    assert found > 100 and unknown == []
