"""Identify the sender of a message from its header, and find that sender's settings."""

from dimsehub.settings import Hl7Sender, Hl7Settings
from dimsehub_worklist.hl7v2.messages import Message

DEFAULT_SENDER = Hl7Sender()


def sender_settings(message: Message, settings: Hl7Settings) -> Hl7Sender:
    return settings.sender(*application_and_facility(message))


def application_and_facility(message: Message) -> tuple[str, str]:
    """Return the sending application and facility, by name or else by universal ID."""
    header = message.header
    return header.text(3) or header.text(3, 2), header.text(4) or header.text(4, 2)


def is_ignored(message: Message, sender: Hl7Sender) -> bool:
    return sender.ignores(*message.type_and_event)


def processing_id(message: Message) -> str:
    """Return P for production, T for training or D for debugging (HL7 table 0103)."""
    return message.header.text(11).upper() or "P"
