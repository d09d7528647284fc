"""The docs say what the code does."""

import re
from pathlib import Path

import pytest

from dimsehub.events.schemas import schemas
from dimsehub.settings.messages import all_keys
from dimsehub_storage.keys import COMPUTED, STORED

DOCS = Path(__file__).parents[2] / "docs"


def test_the_docs_list_exactly_the_settings_there_are():
    keys = set(all_keys())
    leaves = {
        ".".join(key)
        for key in keys
        if not any(other[: len(key)] == key != other for other in keys)
    }

    rules = {key for key in leaves if re.search(r"\.(rules_|deidentify)", key)}  # on other pages
    leaves = leaves - rules | {key.rpartition(".")[0] for key in rules}
    first_cells = re.findall(r"^\| (`.*?) \|", (DOCS / "settings.md").read_text(), re.MULTILINE)

    listed = re.findall(r"`([\w.]+)`", " ".join(first_cells))

    assert {key.replace("TITLE", "*") for key in listed if "." in key} == leaves


def test_the_published_event_schemas_are_current():
    published = {path.name: path.read_text() for path in (DOCS / "events").iterdir()}

    assert published == schemas(), "run `make schemas`"


@pytest.mark.parametrize("level", STORED)
def test_the_docs_list_exactly_the_query_keys_there_are(level):
    row = f"| {level.title()} | {', '.join(sorted(STORED[level] | COMPUTED[level]))} |"

    assert row in (DOCS / "dicom.md").read_text()
