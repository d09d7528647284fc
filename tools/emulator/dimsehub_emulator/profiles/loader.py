"""This module finds, reads and validates a device profile."""

from functools import reduce
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from dimsehub.errors import UsageError, describe
from dimsehub.settings.messages import explain_validation_error
from dimsehub.settings.source import parse_toml
from dimsehub_emulator.profiles.schema import Profile

BUILT_IN_PROFILES = {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"))}


def load_profile(device: str) -> Profile:
    """Return a profile, given either the name of a built-in device or the path of a TOML file."""
    path = BUILT_IN_PROFILES.get(device.lower()) or Path(device).expanduser()
    if not (path.suffix or path.is_file()):
        names = ", ".join(BUILT_IN_PROFILES)
        raise UsageError(
            f"{device!r} is not a known device. Name one of {names}, or a profile file."
        )
    values = _read(path)
    if (base := values.pop("extends", None)) is not None:
        if str(base).lower() not in BUILT_IN_PROFILES:
            raise UsageError(f"{path}: `extends` must be one of {', '.join(BUILT_IN_PROFILES)}.")
        values = _merged(_read(BUILT_IN_PROFILES[base.lower()]), values)
    try:
        return Profile.model_validate(values)
    except ValidationError as error:
        raise UsageError(explain_validation_error(error, str(path), {}, Profile)) from None


def read_standard_templates() -> dict[str, str]:
    """Return the SR templates for dose reports that do not name a template of their own."""
    return _read(Path(__file__).parent / "standard" / "reports.toml")


def _read(path: Path) -> dict[str, Any]:
    """Read a profile. A built-in one also includes the files in the folder of the same name."""
    parts = (
        sorted(path.with_suffix("").glob("*.toml")) if path in BUILT_IN_PROFILES.values() else []
    )
    try:
        values = parse_toml(path.read_bytes(), str(path))
        return reduce(_merged, map(_read, parts), values)
    except OSError as error:
        raise UsageError(f"Cannot read the profile {path}: {describe(error)}.") from None


def _merged(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Merge two TOML tables recursively. The values in `changes` win."""
    tables = (
        k for k, v in changes.items() if isinstance(v, dict) and isinstance(base.get(k), dict)
    )
    return base | changes | {key: _merged(base[key], changes[key]) for key in tables}
