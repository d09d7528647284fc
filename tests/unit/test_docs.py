"""These tests check that the docs agree with the code."""

import re
from pathlib import Path

from dimsehub.events import PUBLIC_EVENTS
from dimsehub.events.schemas import schemas
from dimsehub.settings.messages import all_keys
from dimsehub_console.api.route_table import table
from dimsehub_emulator.profiles.schema import Profile
from tests.support import conformance

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"


def test_the_docs_list_exactly_the_settings_there_are():
    keys = set(all_keys())
    leaves = {
        ".".join(key)
        for key in keys
        if not any(other[: len(key)] == key != other for other in keys)
    }

    rules = {
        key for key in leaves if re.search(r"\.(rules_|deidentify|research\.)", key)
    }  # on other pages
    leaves = leaves - rules | {key.rpartition(".")[0] for key in rules}
    first_cells = re.findall(
        r"^\| (`.*?) \|", (DOCS / "reference/settings.md").read_text(), re.MULTILINE
    )

    listed = re.findall(r"`([\w.]+)`", " ".join(first_cells))

    assert {key.replace("TITLE", "*") for key in listed if "." in key} == leaves


def test_the_published_event_schemas_are_current():
    published = {path.name: path.read_text() for path in (DOCS / "events").iterdir()}

    assert published == schemas(), "run `make schemas`"


def test_the_conformance_statement_has_the_tables_of_the_code():
    page = conformance.PAGE.read_text()

    assert page == conformance.refreshed(page), "run `python -m tests.support.conformance`"
    assert conformance.UNWRITTEN not in page


def test_the_docs_list_the_calls_and_the_events_there_are():
    page = (DOCS / "reference/http.md").read_text()

    assert "\n".join(["", *table(), "\n"]) in page, "run `make schemas`"
    assert {*re.findall(r"^\| `([\w.]+)` \| \[", page, re.M)} == {e.topic for e in PUBLIC_EVENTS}


def test_the_coverage_page_names_tests_that_exist():
    sources = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    names = " ".join(re.findall(r"def (test_\w+)", sources))

    named = re.findall(r"`(\w+_\w+)`", (DOCS / "reference/device-coverage.md").read_text())

    assert len(named) > 60 and [each for each in named if each not in names] == []


def test_the_docs_have_every_key_of_a_profile_and_every_check():
    sources = "".join(path.read_text() for path in (ROOT / "tools/emulator").rglob("*.py"))
    checks = re.findall(
        r'(?:"(?:failed|warning|untested)",|give_up\()\s*"([a-z1-]+)",\s*[fw"s]', sources
    )
    profiles, emulator = (
        (DOCS / f"{n}.md").read_text() for n in ("reference/device-profiles", "guides/emulator")
    )

    assert {key[-1] for key in all_keys(Profile) if f"`{key[-1]}`" not in profiles} == set()
    assert len(checks) > 20 and {each for each in checks if f"`{each}`" not in emulator} == set()
