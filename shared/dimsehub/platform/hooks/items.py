"""In a hook's child process, turn each kind of item into a Python object and back again."""

import io
from collections.abc import Callable, Iterator
from datetime import datetime
from typing import Any, TypeVar

import pydicom
from pydicom import DataElement, Dataset
from pydicom.filebase import DicomBytesIO
from pydicom.filereader import read_dataset
from pydicom.filewriter import write_dataset
from pydicom.tag import BaseTag
from pydicom.valuerep import BYTES_VR, CUSTOMIZABLE_CHARSET_VR

from dimsehub.dicom.attributes import (
    CHARACTER_SET,
    Attributes,
    decode_attributes,
    encode_attributes,
)
from dimsehub.dicom.charsets import UTF8, character_set
from dimsehub.dicom.limits import DEFAULT_LIMITS
from dimsehub.dicom.uids import EXPLICIT
from dimsehub.platform.hooks.messages import HookRequest, HookResponse

T = TypeVar("T")
CallHook = Callable[[Any], Any]

_DEFER_SIZE = 1 << 20  # longer values, such as pixels, are read only if they are needed


def on_instance(call_hook: CallHook, request: HookRequest) -> HookResponse:
    """Call the hook with an instance's data set, and write a new file if it has changed."""
    given = pydicom.dcmread(request.item, defer_size=_DEFER_SIZE)
    as_read = {each.tag: each for each in given.values()}
    original = pydicom.dcmread(request.item, defer_size=_DEFER_SIZE)
    dataset: Dataset = _outcome(call_hook, given, Dataset)
    if not getattr(dataset, "file_meta", None):
        dataset.file_meta = original.file_meta

    def is_changed(tag: BaseTag) -> bool:
        if tag not in dataset or tag not in original:
            return True
        # pydicom decodes an element when it is first used, so one that is still raw is unchanged.
        element = dataset.get_item(tag, keep_deferred=True)
        return not (element.is_raw and element is as_read[tag]) and dataset[tag] != original[tag]

    tags = sorted(filter(is_changed, {*dataset.keys(), *original.keys()}))
    names = [pydicom.datadict.keyword_for_tag(tag) or str(tag) for tag in tags]
    if dataset.file_meta.TransferSyntaxUID != original.file_meta.TransferSyntaxUID:
        names.append("TransferSyntaxUID")
    if names:
        _record_previous_values(dataset, original, tags)
        _fit_character_set(dataset, tags)
        pydicom.dcmwrite(request.output, dataset, enforce_file_format=True)
    return HookResponse(changed=names)


def on_attributes(call_hook: CallHook, request: HookRequest) -> HookResponse:
    """Call the hook with a worklist item or an order. Unchanged values stay exactly as they are."""
    attributes: Attributes = request.item
    data = encode_attributes(attributes | {CHARACTER_SET: UTF8}, EXPLICIT, [UTF8])

    def read() -> Dataset:
        dataset = read_dataset(io.BytesIO(data), is_implicit_VR=False, is_little_endian=True)
        dataset.SpecificCharacterSet = UTF8
        return dataset

    before = _attributes_of(read())
    after = _attributes_of(_outcome(call_hook, read(), Dataset))
    changed = sorted(key for key in before | after if before.get(key) != after.get(key))
    result = {key: value for key, value in attributes.items() if key not in changed}
    result |= {key: after[key] for key in changed if key in after}
    return HookResponse(item=result if changed else None, changed=changed)


def on_message(call_hook: CallHook, request: HookRequest) -> HookResponse:
    """Call the hook with a parsed HL7 message."""
    import hl7

    message = hl7.parse(request.item)
    before = str(message)
    after = str(_outcome(call_hook, message, hl7.Message))
    return HookResponse(item=after if after != before else None)


def _outcome(call_hook: CallHook, item: T, expected: type[T]) -> T:
    """Return what the hook returns, or the item itself if it returns nothing."""
    returned = call_hook(item)
    if returned is not None and not isinstance(returned, expected):
        raise TypeError(
            f"The hook must return a {expected.__name__} or None, not {type(returned).__name__}."
        )
    return item if returned is None else returned


def _attributes_of(dataset: Dataset) -> Attributes:
    dataset.SpecificCharacterSet = UTF8
    buffer = DicomBytesIO()
    buffer.is_implicit_VR = False
    buffer.is_little_endian = True
    write_dataset(buffer, dataset)
    # A hook's process has no settings, and the site's own code has made this data set.
    return decode_attributes(buffer.getvalue(), EXPLICIT, limits=DEFAULT_LIMITS)


def _record_previous_values(dataset: Dataset, original: Dataset, tags: list[BaseTag]) -> None:
    """Add an item to Original Attributes Sequence (PS3.3 C.12.1.1.9).

    Private and binary values are left out. The hub keeps the received file, which has them.
    """
    previous = Dataset()
    for tag in tags:
        element = original[tag] if tag in original else DataElement(tag, dataset[tag].VR, None)
        is_binary = any(vr in BYTES_VR for vr in element.VR.split(" or "))
        is_excluded = element.keyword in (CHARACTER_SET, "OriginalAttributesSequence")
        if not (tag.is_private or is_binary or is_excluded):
            previous.add(element)
    timestamp = f"{datetime.now().astimezone():%Y%m%d%H%M%S%z}"
    change = Dataset()
    change.AttributeModificationDateTime = dataset.InstanceCoercionDateTime = timestamp
    change.ModifyingSystem = "dimsehub"
    change.SourceOfPreviousValues = original.get("InstitutionName", "")
    change.ReasonForTheAttributeModification = "COERCE"
    change.ModifiedAttributesSequence = [previous]
    dataset.OriginalAttributesSequence = [*dataset.get("OriginalAttributesSequence", []), change]


def _fit_character_set(dataset: Dataset, tags: list[BaseTag]) -> None:
    """Change to UTF-8 if the new text needs it. pydicom would write question marks instead."""
    terms = dataset.get(CHARACTER_SET) or ""
    declared = terms if isinstance(terms, str) else "\\".join(terms)
    changed = [dataset[tag] for tag in tags if tag in dataset]
    if any(element.keyword == CHARACTER_SET for element in changed):
        dataset.decode()
        changed = list(dataset)
    if not all(_fits(text, declared) for element in changed for text in _texts(element)):
        dataset.decode()
        dataset.SpecificCharacterSet = UTF8


def _texts(element: DataElement) -> Iterator[str]:
    if element.VR == "SQ":
        yield from (text for item in element.value for each in item for text in _texts(each))
    elif element.VR in CUSTOMIZABLE_CHARSET_VR and element.VM:
        yield from map(str, element.value if element.VM > 1 else [element.value])


def _fits(text: str, declared: str) -> bool:
    if text.isascii() or not declared:
        return text.isascii()
    try:
        character_set(declared).encode(text)
    except UnicodeEncodeError:
        return False
    return True
