"""Settings, from a TOML file and from variables. docs/reference/settings.md describes each."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dimsehub.settings.hl7_senders import Hl7Sender
    from dimsehub.settings.loading import SettingsSource
    from dimsehub.settings.model import (
        DicomSettings,
        JobSettings,
        KafkaSettings,
        LogSettings,
        RetentionSettings,
        S3Settings,
        Settings,
        StorageSettings,
        Timeouts,
    )
    from dimsehub.settings.peers import Peer, Route, Rule
    from dimsehub.settings.printing import Printer
    from dimsehub.settings.types import AeTitle, check_ae_title
    from dimsehub.settings.worklist import Hl7Receiver, Hl7Settings, StationRule, Upstream

__all__ = [
    "AeTitle",
    "DicomSettings",
    "Hl7Receiver",
    "Hl7Sender",
    "Hl7Settings",
    "JobSettings",
    "KafkaSettings",
    "LogSettings",
    "Peer",
    "Printer",
    "RetentionSettings",
    "Route",
    "Rule",
    "S3Settings",
    "Settings",
    "SettingsSource",
    "StationRule",
    "StorageSettings",
    "Timeouts",
    "Upstream",
    "check_ae_title",
]


def __getattr__(name: str) -> object:
    """Loaded on first use: most need pydicom, which takes longer than many a command does."""
    for module in ("types", "loading", "model", "peers", "printing", "worklist"):
        if name in __all__ and (
            found := getattr(import_module(f"{__name__}.{module}"), name, None)
        ):
            return found
    raise AttributeError(name)
