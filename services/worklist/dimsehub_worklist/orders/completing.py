"""Supply what a device needs and the order's source left out (PS3.4 Table K.6-1)."""

import base64
import hashlib
from collections.abc import Container, Sequence
from fnmatch import fnmatchcase
from itertools import count

from dimsehub.dicom import uids
from dimsehub.dicom.attributes import Attributes, first, items, text
from dimsehub.dicom.worklist import (
    ACCESSION,
    FILLER,
    PLACER,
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
from dimsehub_worklist.orders.dates import today

# A device may have copied these, so an order keeps them once it has them.
_LASTING = (STUDY, PROCEDURE_ID, STEP_ID, START_DATE)
_SEEDS = ("PatientID", "IssuerOfPatientID", "PatientName", "PatientBirthDate")
_SEEDS_OF_REQUEST = (FILLER, PLACER, ACCESSION, PROCEDURE_ID, START_DATE, START_TIME)


def complete(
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
    # From the content, so that the same file gives the same orders on any hub.
    seeds = [text(order, k) for k in (*_SEEDS, *_SEEDS_OF_REQUEST)] + list(procedure_of(given))
    if STUDY not in order:
        order[STUDY] = uids.derived_uid("study", *seeds, text(order, "Modality"))
    if PROCEDURE_ID not in order:
        order[PROCEDURE_ID] = _short_id("P", [text(order, STUDY)])
    if STEP_ID not in order:
        taken = {text(each, STEP_ID) for each in siblings}
        order[STEP_ID] = _short_id("S", [text(order, STUDY), *seeds, *step_of(given)], taken)
    return order


def procedure_of(given: Attributes) -> tuple[str, str]:
    """What tells two requested procedures of one request apart, where they have no ID."""
    return _code(given, PROCEDURE_CODES, "CodeValue"), text(given, PROCEDURE_DESCRIPTION)


def step_of(given: Attributes) -> tuple[str, ...]:
    """Likewise for two steps."""
    own = (text(given, "Modality"), text(given, STEP_DESCRIPTION))
    return (*procedure_of(given), *own, _code(given, PROTOCOL_CODES, "CodeValue"))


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


def _short_id(prefix: str, seeds: list[str], taken: Container[str] = ()) -> str:
    digests = (hashlib.sha256(repr((seeds, salt)).encode()).digest() for salt in count())
    ids = (prefix + base64.b32encode(digest)[:11].decode() for digest in digests)
    return next(each for each in ids if each not in taken)
