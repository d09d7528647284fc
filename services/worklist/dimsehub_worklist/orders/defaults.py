"""Supply what a device needs and the order's source left out (PS3.4 Table K.6-1)."""

import base64
from collections.abc import Sequence
from fnmatch import fnmatchcase

from dimsehub.dicom import uids
from dimsehub.dicom.attributes import Attributes, first, items, text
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

# A device may have copied these, so an order keeps them once it has them.
GENERATED_IDS = (STUDY, PROCEDURE_ID, STEP_ID)
_LASTING = (*GENERATED_IDS, START_DATE)


def with_defaults(
    given: Attributes,
    earlier: Attributes,
    siblings: Sequence[Attributes],
    rules: Sequence[StationRule],
) -> Attributes:
    """`earlier` is the order as it was, and `siblings` are the other steps of its procedure."""
    order = {keyword: earlier[keyword] for keyword in _LASTING if keyword in earlier} | given
    order.setdefault(START_DATE, f"{today():%Y%m%d}")
    order.setdefault(START_TIME, "000000")
    if 0 < len(text(order, FILLER)) <= 16:
        order.setdefault(ACCESSION, order[FILLER])
    _apply_rules(order, rules)
    _describe(order)
    for keyword in (STUDY, PROCEDURE_ID) if siblings else ():
        order.setdefault(keyword, siblings[0][keyword])
    # At random: one made from the content would come back after an edit, or after pruning.
    if STUDY not in order:
        order[STUDY] = uids.new_uid()
    for keyword, prefix in ((PROCEDURE_ID, "P"), (STEP_ID, "S")):
        if keyword not in order:
            order[keyword] = _short_id(prefix)
    return order


def procedure_signature(given: Attributes) -> tuple[str, str]:
    """What tells two requested procedures of one request apart, where they have no ID."""
    return _code(given, PROCEDURE_CODES, "CodeValue"), text(given, PROCEDURE_DESCRIPTION)


def step_signature(given: Attributes) -> tuple[str, ...]:
    """Likewise for two steps."""
    own = (text(given, "Modality"), text(given, STEP_DESCRIPTION))
    return (*procedure_signature(given), *own, _code(given, PROTOCOL_CODES, "CodeValue"))


def _apply_rules(order: Attributes, rules: Sequence[StationRule]) -> None:
    if STATION in order:
        return
    codes = [
        text(c, "CodeValue") for s in (PROCEDURE_CODES, PROTOCOL_CODES) for c in items(order, s)
    ]
    ward = text(order, "CurrentPatientLocation")
    places = [text(order, "ScheduledProcedureStepLocation"), ward, ward.partition("^")[0]]
    for rule in rules:
        if (
            _any_fits(rule.modality, [text(order, "Modality")])
            and _any_fits(rule.procedure_code, codes)
            and _any_fits(rule.location, places)
        ):
            order[STATION] = "\\".join(rule.ae_title)
            if rule.name:
                order.setdefault("ScheduledStationName", rule.name)
            if rule.set_modality:
                order["Modality"] = rule.set_modality
            return


def _any_fits(patterns: list[str], values: list[str]) -> bool:
    return not patterns or any(
        fnmatchcase(value.casefold(), pattern.casefold().replace("[", "[[]"))
        for pattern in patterns
        for value in values
        if value
    )


def _describe(order: Attributes) -> None:
    """A procedure and a step each need a description or a code, and a device may ask for either."""
    procedure = text(order, PROCEDURE_DESCRIPTION) or _code(order, PROCEDURE_CODES, "CodeMeaning")
    step = text(order, STEP_DESCRIPTION) or _code(order, PROTOCOL_CODES, "CodeMeaning")
    last_resort = _code(order, PROCEDURE_CODES, "CodeValue") or text(order, "Modality")
    order[PROCEDURE_DESCRIPTION] = procedure or step or last_resort
    order[STEP_DESCRIPTION] = step or procedure or last_resort
    for sequence, meaning in (
        (PROCEDURE_CODES, PROCEDURE_DESCRIPTION),
        (PROTOCOL_CODES, STEP_DESCRIPTION),
    ):
        if codes := items(order, sequence):  # a private scheme starts with 99, PS3.3 8.2
            usual: Attributes = {"CodingSchemeDesignator": "99LOCAL", "CodeMeaning": order[meaning]}
            order[sequence] = [usual | code for code in codes]


def _code(order: Attributes, sequence: str, keyword: str) -> str:
    return text(first(order, sequence), keyword)


def _short_id(prefix: str) -> str:
    """55 random bits. The end of a UUID has none of its fixed ones."""
    return prefix + base64.b32encode(new_id().bytes[-7:])[:11].decode()
