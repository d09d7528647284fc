"""The settings, read from a TOML file and environment variables.

docs/reference/settings.md describes each setting.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dimsehub.settings.dicom_section import DicomSettings, Timeouts
    from dimsehub.settings.header_rules import Rule
    from dimsehub.settings.hl7_senders import Hl7Sender
    from dimsehub.settings.model import (
        JobSettings,
        LogSettings,
        RetentionSettings,
        Settings,
        StorageSettings,
    )
    from dimsehub.settings.peers import Peer
    from dimsehub.settings.printers import Printer
    from dimsehub.settings.routes import Route
    from dimsehub.settings.servers import KafkaSettings, PostgresSettings, RedisSettings, S3Settings
    from dimsehub.settings.source import SettingsSource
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
    "PostgresSettings",
    "Printer",
    "RedisSettings",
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
_MODULES = ("types", "source", "model", "dicom_section", "servers", "peers", "printers", "worklist")


def __getattr__(name: str) -> object:
    """Import a name on first use. Most need pydicom, which loads slower than many commands run."""
    if name in __all__:
        for module_name in _MODULES:
            module = import_module(f"{__name__}.{module_name}")
            if hasattr(module, name):
                return getattr(module, name)
    raise AttributeError(name)
