"""These tests check that `dimsehub.dicom` works alone, and that the hub passes it its limits."""

import ast
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import pytest
from pydicom.uid import CTImageStorage
from pynetdicom import AE, evt

from dimsehub.dicom import uids
from dimsehub.dicom.elements import MalformedDataSet
from dimsehub.dicom.limits import Limits
from dimsehub.dicom.reader import parse_data_set
from dimsehub.settings import Settings

ROOT = Path(__file__).parents[2]
CLIENT = Path(__file__).parents[1] / "support/library_client.py"


def test_the_library_echoes_and_stores_without_the_rest_of_the_hub():
    names = []

    def store(event):
        names.append(str(event.dataset.PatientName))
        return 0

    scp = AE("PYNETDICOM")
    scp.add_supported_context(uids.VERIFICATION)
    scp.add_supported_context(CTImageStorage)
    server = scp.start_server(
        ("127.0.0.1", 0), block=False, evt_handlers=[(evt.EVT_C_STORE, store)]
    )
    try:
        command = [sys.executable, "-P", CLIENT, str(server.server_address[1])]
        output = subprocess.run(command, capture_output=True, text=True, timeout=60, check=True)
    finally:
        server.shutdown()

    assert names == ["Müller^Jörg"]
    assert output.stdout.splitlines() == [
        "C-ECHO 0000",
        "C-STORE 0000",
        "dimsehub.dicom dimsehub.errors",
    ]


def test_limits_apply_only_to_the_call_that_is_given_them():
    sequence_and_item = b"\x08\x00\x40\x11\xff\xff\xff\xff\xfe\xff\x00\xe0\xff\xff\xff\xff"
    delimiters = b"\xfe\xff\x0d\xe0\0\0\0\0\xfe\xff\xdd\xe0\0\0\0\0"
    data = sequence_and_item * 9 + delimiters * 9

    with pytest.raises(MalformedDataSet, match="8"):
        parse_data_set(data, uids.IMPLICIT, limits=Limits(sequence_depth=8))
    assert parse_data_set(data, uids.IMPLICIT)


def test_the_settings_override_only_the_limits_that_they_name():
    settings = Settings.model_validate({"limits": {"frame_size": "2MB", "elements": 5}})

    expected = Limits(frame_size=2_000_000, elements=5, isolate_codecs=True)
    assert settings.limits.for_services() == expected


def names_with_optional_limits(tree):
    """Yield the functions, classes and `Class.method`s that have a default for `limits`."""

    def has_default(function):
        return "limits: Limits=DEFAULT_LIMITS" in ast.unparse(function.args)

    for node in tree.body:
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef) and has_default(node):
            yield node.name
        elif isinstance(node, ast.ClassDef):
            for method in node.body:
                if isinstance(method, ast.FunctionDef) and has_default(method):
                    yield node.name if method.name == "__init__" else f"{node.name}.{method.name}"


def test_no_service_falls_back_to_the_default_limits():
    """A service that omits the argument would silently ignore the `[limits]` settings."""
    paths = [*ROOT.glob("shared/**/*.py"), *ROOT.glob("services/**/*.py")]
    trees = {path: ast.parse(path.read_text()) for path in paths}
    names_by_package = defaultdict(set)
    for path, tree in trees.items():
        package = next(p for p in path.relative_to(ROOT).parts if p.startswith("dimsehub"))
        names_by_package[package].update(names_with_optional_limits(tree))
    assert "read_data_set" in names_by_package["dimsehub"]

    omissions = []
    for path, tree in trees.items():
        imported = {
            alias.name: node.module
            for node in ast.walk(tree)
            if isinstance(node, ast.ImportFrom) and node.module.startswith("dimsehub")
            for alias in node.names
        }
        for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
            name = ast.unparse(call.func)
            qualifier, _, attribute = name.partition(".")
            source = imported.get(qualifier, "")
            names = names_by_package[source.partition(".")[0]]
            is_via_module = source.startswith("dimsehub.dicom") and attribute in names
            if source and (name in names or is_via_module) and "limits" not in ast.unparse(call):
                omissions.append(f"{path.relative_to(ROOT)}:{call.lineno}")
    assert not omissions, "Pass `limits` at " + ", ".join(omissions)
