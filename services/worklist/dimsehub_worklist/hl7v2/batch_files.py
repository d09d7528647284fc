"""The orders in a file of HL7 messages."""

import re

from dimsehub.contracts.calls.worklist import OrderFile
from dimsehub.dicom.wording import count
from dimsehub.settings import Hl7Settings
from dimsehub.util.text_files import marked_encoding
from dimsehub_worklist.files.encodings import decode
from dimsehub_worklist.hl7v2.lines import split_file
from dimsehub_worklist.hl7v2.messages import Message
from dimsehub_worklist.hl7v2.order_mapping import read_orders
from dimsehub_worklist.hl7v2.senders import is_ignored, processing_id, sender_settings
from dimsehub_worklist.orders.drafts import Batch, InvalidOrder


def read_batch_file(
    file: OrderFile, encoding: str | None, settings: Hl7Settings, notes: list[str]
) -> list[Batch]:
    """Messages that are left out, and a batch whose count is wrong, get a line in `notes`."""
    content, batches = file.content, []
    if marked := marked_encoding(content):  # an editor has saved it, whatever MSH-18 says
        content, encoding = decode(file.name, content, marked, []).encode(), "utf_8"
    number = in_batch = 0
    for part in split_file(content):
        if part.startswith(b"MSH"):
            number, in_batch = number + 1, in_batch + 1
            batches += _orders(part, f"{file.name}, message {number}", encoding, settings, notes)
            continue
        stated = re.match(rb"BTS.(\d{1,9})", part)
        if stated and int(stated[1]) != in_batch:
            notes.append(
                f"{file.name}: a batch has {count(in_batch, 'message')}, but its BTS-1 says "
                f"{int(stated[1])}. Check that the file is complete."
            )
        in_batch = 0
    return batches


def _orders(
    data: bytes, where: str, encoding: str | None, settings: Hl7Settings, notes: list[str]
) -> list[Batch]:
    try:
        header = Message.read_header(data)
        sender = sender_settings(header, settings)
        if is_ignored(header, sender):
            notes.append(f"{where} is left out: `hl7.senders.ignore` lists its type.")
            return []
        if processing_id(header) not in sender.processing_ids:
            notes.append(f"{where} is left out: its MSH-11 is {processing_id(header)!r}.")
            return []
        message = Message.read(data, default_charset=sender.character_set, forced_charset=encoding)
        batches = read_orders(message, sender_settings(message, settings))
    except InvalidOrder as error:
        raise InvalidOrder(f"{where}: {error}") from None
    for draft in (draft for batch in batches for draft in batch.drafts):
        draft.where = where
    return batches
