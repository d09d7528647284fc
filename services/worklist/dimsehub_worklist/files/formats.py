"""Detect the format of each imported file from its content, and read its orders."""

import io
import re

from dimsehub.contracts.calls.worklist import ImportOrdersRequest, OrderFile
from dimsehub.dicom.attributes import to_attributes
from dimsehub.dicom.elements import MalformedDataSet
from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.dicom.part10 import NotADicomFile, syntax_of_file
from dimsehub.dicom.reader import parse_data_set
from dimsehub.dicom.worklist import SCHEDULED_STEP_SEQUENCE, flatten_scheduled_steps
from dimsehub.settings import Hl7Settings
from dimsehub.util.saved_text import WORKBOOK_SIGNATURES, UnreadableFile, decode
from dimsehub.util.text_files import encoding_from_bom
from dimsehub_worklist.files.csv_orders import describe_cell, read_csv
from dimsehub_worklist.files.json_orders import read_json
from dimsehub_worklist.hl7v2.batch_files import read_batch_file
from dimsehub_worklist.orders.drafts import Batch, Draft, Intent, InvalidOrder
from dimsehub_worklist.orders.order import FILE_SOURCE
from dimsehub_worklist.orders.validation import normalize_drafts

_HL7_HEADER = re.compile(r"(^|[\r\n\x0b])\s*MSH[^\w\s][^\w\s]{3}")


def read_files(
    request: ImportOrdersRequest, hl7: Hl7Settings | None = None, limits: Limits = DEFAULT_LIMITS
) -> tuple[list[Batch], list[str]]:
    """Return the batches of drafts in the files, and the notes for the import report."""
    try:
        return _read_files(request, hl7, limits)
    except UnreadableFile as error:
        raise InvalidOrder(str(error)) from None


def _read_files(
    request: ImportOrdersRequest, hl7: Hl7Settings | None, limits: Limits
) -> tuple[list[Batch], list[str]]:
    notes: list[str] = []
    # A DICOM worklist is one file for each item, often thousands. They form one batch.
    worklist_items = Batch(Intent.IMPORT, FILE_SOURCE, [])
    batches = [worklist_items]
    for file in request.files:
        start = file.content[:4096].decode(encoding_from_bom(file.content) or "latin_1", "ignore")
        if _HL7_HEADER.search(start):
            batches += read_batch_file(file, request.encoding, hl7 or Hl7Settings(), notes)
        elif drafts := _read_worklist_file(file.name, file.content, limits):
            normalize_drafts(drafts)
            worklist_items.drafts += drafts
        elif drafts := _read_text_file(file, start, request, notes):
            normalize_drafts(drafts, request.date_order)
            batches.append(Batch(Intent.IMPORT, FILE_SOURCE, drafts))
        else:
            notes.append(f"{file.name} contains no order.")
    return batches, notes


def _read_text_file(
    file: OrderFile, start: str, request: ImportOrdersRequest, notes: list[str]
) -> list[Draft]:
    """Read a JSON or CSV file. `start` is its beginning, from which the format is detected."""
    name = file.name
    content = file.content
    if content.startswith(WORKBOOK_SIGNATURES):
        raise InvalidOrder(f"{name} is a workbook or an archive. Save the sheet as CSV.")
    if not start.strip():
        raise InvalidOrder(f"{name} is empty.")

    if re.search(r"^\([0-9a-f]{4},[0-9a-f]{4}\) [A-Z]{2} ", start, re.M | re.I):
        raise InvalidOrder(
            f"{name} is a text dump. Convert it to a worklist file with DCMTK's dump2dcm."
        )
    if re.match(r'\s*(\[\s*[{\]]|\{\s*["}])', start) or name.lower().endswith(".json"):
        return read_json(name, decode(name, content, request.encoding, notes))
    text = decode(name, content, request.encoding, notes, describe_cell)
    return read_csv(name, text, request.ignore_columns, notes)


def _read_worklist_file(name: str, content: bytes, limits: Limits) -> list[Draft]:
    """Return the drafts in a DICOM worklist file, or an empty list if the file is not DICOM."""
    file = io.BytesIO(content)
    try:
        syntax = syntax_of_file(file)
        item = to_attributes(parse_data_set(file.read(), syntax, limits=limits), syntax)
    except NotADicomFile:
        return []
    except MalformedDataSet as error:
        raise InvalidOrder(f"{name} is a damaged DICOM file: {error}.") from None
    if SCHEDULED_STEP_SEQUENCE not in item:
        raise InvalidOrder(
            f"{name} is a DICOM file, but not a worklist item: it has no {SCHEDULED_STEP_SEQUENCE}."
        )
    return [Draft(name, flat) for flat in flatten_scheduled_steps(item)]
