"""Add the values that a modality needs and an order's source left out (PS3.4 Table K.6-1)."""

import base64
from collections.abc import Sequence
from fnmatch import fnmatchcase

from dimsehub.dicom import uids
from dimsehub.dicom.attributes import Attributes, first_item, items, text
from dimsehub.dicom.worklist import (
    ACCESSION,
    FILLER,
    PROCEDURE_CODES,
    PROCEDURE_DESCRIPTION,
    PROCEDURE_ID,
    PROTOCOL_CODES,
    START_DATE,
    START_TIME,
    STATION,
    STEP_DESCRIPTION,
    STEP_ID,
    STUDY,
)
from dimsehub.settings import StationRule
from dimsehub.util.ids import new_id
from dimsehub_worklist.orders.dates import today

# A modality may have copied these IDs, so an order keeps them once it has them.
GENERATED_IDS = (STUDY, PROCEDURE_ID, STEP_ID)
_KEPT_ON_UPDATE = (*GENERATED_IDS, START_DATE)


def with_defaults(
    given: Attributes,
    earlier: Attributes,
    siblings: Sequence[Attributes],
    rules: Sequence[StationRule],
) -> Attributes:
    """Return the given values with defaults for the missing ones.

    `earlier` is the order before this change. `siblings` are the other scheduled steps of its
    requested procedure.
    """
    order = {keyword: earlier[keyword] for keyword in _KEPT_ON_UPDATE if keyword in earlier} | given
    order.setdefault(START_DATE, f"{today():%Y%m%d}")
    order.setdefault(START_TIME, "000000")
    if 0 < len(text(order, FILLER)) <= 16:
        order.setdefault(ACCESSION, order[FILLER])
    _apply_station_rules(order, rules)
    _add_descriptions(order)
    if siblings:
        for keyword in (STUDY, PROCEDURE_ID):
            order.setdefault(keyword, siblings[0][keyword])
    # The IDs are random. IDs derived from the content would be issued a second time after the
    # first order was edited or deleted.
    if STUDY not in order:
        order[STUDY] = uids.new_uid()
    for keyword, prefix in ((PROCEDURE_ID, "P"), (STEP_ID, "S")):
        if keyword not in order:
            order[keyword] = _random_id(prefix)
    return order


def procedure_signature(given: Attributes) -> tuple[str, str]:
    """Return the values that distinguish requested procedures which have no ID."""
    return _first_code_part(given, PROCEDURE_CODES, "CodeValue"), text(given, PROCEDURE_DESCRIPTION)


def step_signature(given: Attributes) -> tuple[str, ...]:
    """Return the values that distinguish scheduled steps which have no ID."""
    step = (text(given, "Modality"), text(given, STEP_DESCRIPTION))
    return (
        *procedure_signature(given),
        *step,
        _first_code_part(given, PROTOCOL_CODES, "CodeValue"),
    )


def _apply_station_rules(order: Attributes, rules: Sequence[StationRule]) -> None:
    """Assign a station by the first matching rule in `[[worklist.stations]]`."""
    if STATION in order:
        return
    codes = [
        text(code, "CodeValue")
        for sequence in (PROCEDURE_CODES, PROTOCOL_CODES)
        for code in items(order, sequence)
    ]
    ward = text(order, "CurrentPatientLocation")
    locations = [text(order, "ScheduledProcedureStepLocation"), ward, ward.partition("^")[0]]
    for rule in rules:
        if (
            _matches_any(rule.modality, [text(order, "Modality")])
            and _matches_any(rule.procedure_code, codes)
            and _matches_any(rule.location, locations)
        ):
            order[STATION] = "\\".join(rule.ae_title)
            if rule.name:
                order.setdefault("ScheduledStationName", rule.name)
            if rule.set_modality:
                order["Modality"] = rule.set_modality
            return


def _matches_any(patterns: list[str], values: list[str]) -> bool:
    """Return whether a value matches a pattern, or there is no pattern. `[` is not special."""
    return not patterns or any(
        fnmatchcase(value.casefold(), pattern.casefold().replace("[", "[[]"))
        for pattern in patterns
        for value in values
        if value
    )


def _add_descriptions(order: Attributes) -> None:
    """Give the requested procedure and the scheduled step a description each.

    The standard requires a description or a code, and a modality may request either.
    """
    procedure = text(order, PROCEDURE_DESCRIPTION) or _first_code_part(
        order, PROCEDURE_CODES, "CodeMeaning"
    )
    step = text(order, STEP_DESCRIPTION) or _first_code_part(order, PROTOCOL_CODES, "CodeMeaning")
    fallback = _first_code_part(order, PROCEDURE_CODES, "CodeValue") or text(order, "Modality")
    order[PROCEDURE_DESCRIPTION] = procedure or step or fallback
    order[STEP_DESCRIPTION] = step or procedure or fallback
    for sequence, meaning in (
        (PROCEDURE_CODES, PROCEDURE_DESCRIPTION),
        (PROTOCOL_CODES, STEP_DESCRIPTION),
    ):
        # The name of a private coding scheme starts with 99 (PS3.3 8.2).
        if codes := items(order, sequence):
            defaults: Attributes = {
                "CodingSchemeDesignator": "99LOCAL",
                "CodeMeaning": order[meaning],
            }
            order[sequence] = [defaults | code for code in codes]


def _first_code_part(order: Attributes, sequence: str, keyword: str) -> str:
    return text(first_item(order, sequence), keyword)


def _random_id(prefix: str) -> str:
    """Return the prefix and 55 random bits. The end of a UUID has none of its fixed bits."""
    return prefix + base64.b32encode(new_id().bytes[-7:])[:11].decode()
