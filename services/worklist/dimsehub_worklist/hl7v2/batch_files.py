"""Read the orders in a file of HL7 messages, with or without batch segments."""

import re

from dimsehub.contracts.calls.worklist import OrderFile
from dimsehub.settings import Hl7Settings
from dimsehub.util.saved_text import decode
from dimsehub.util.text_files import encoding_from_bom
from dimsehub.util.wording import count
from dimsehub_worklist.hl7v2.lines import split_file
from dimsehub_worklist.hl7v2.messages import Message
from dimsehub_worklist.hl7v2.order_mapping import read_orders
from dimsehub_worklist.hl7v2.senders import is_ignored, processing_id, sender_settings
from dimsehub_worklist.orders.drafts import Batch, InvalidOrder


def read_batch_file(
    file: OrderFile, encoding: str | None, settings: Hl7Settings, notes: list[str]
) -> list[Batch]:
    """Return the batches of drafts in the file.

    A line is appended to `notes` for each message that is left out, and for each HL7 batch whose
    message count differs from its BTS-1.
    """
    content = file.content
    if marked := encoding_from_bom(content):
        # An editor has saved the file, so its byte order mark overrides MSH-18.
        content = decode(file.name, content, marked, []).encode()
        encoding = "utf_8"
    batches = []
    number = 0
    in_batch = 0
    for part in split_file(content):
        if part.startswith(b"MSH"):
            number += 1
            in_batch += 1
            batches += _read_message(
                part, f"{file.name}, message {number}", encoding, settings, notes
            )
            continue
        trailer = re.match(rb"BTS.(\d{1,9})", part)
        if trailer and int(trailer[1]) != in_batch:
            notes.append(
                f"{file.name}: A batch has {count(in_batch, 'message')}, but its BTS-1 says "
                f"{int(trailer[1])}. Check that the file is complete."
            )
        in_batch = 0
    return batches


def _read_message(
    data: bytes, where: str, encoding: str | None, settings: Hl7Settings, notes: list[str]
) -> list[Batch]:
    try:
        header = Message.read_header(data)
        sender = sender_settings(header, settings)
        if is_ignored(header, sender):
            notes.append(f"{where} was left out, because `hl7.senders.ignore` lists its type.")
            return []
        if processing_id(header) not in sender.processing_ids:
            notes.append(
                f"{where} was left out, because its MSH-11 is {processing_id(header)!r}, "
                "which is not in `hl7.processing_ids`."
            )
            return []
        message = Message.read(data, default_charset=sender.character_set, forced_charset=encoding)
        batches = read_orders(message, sender_settings(message, settings))
    except InvalidOrder as error:
        raise InvalidOrder(f"{where}: {error}") from None
    for batch in batches:
        for draft in batch.drafts:
            draft.where = where
    return batches
