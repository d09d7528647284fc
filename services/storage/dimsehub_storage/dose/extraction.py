"""What a dose report (PS3.16 TID 10001, 10011 and 10021) or a performed step says."""

import re
from collections.abc import Iterable

from pydantic import BaseModel

from dimsehub.contracts.calls.dose import Amounts, DoseKind
from dimsehub.dicom.attributes import Attributes, items, text
from dimsehub.dicom.reports import (
    Code,
    children,
    code_in,
    concept_of,
    descendants,
    first,
    meaning,
    measurement,
)
from dimsehub.dicom.uids import name_of
from dimsehub.settings.dose import Quantity
from dimsehub_storage.dose.units import convert_amount, round_amount

Concepts = dict[Code, tuple[Quantity, str]]  # each with the unit that we keep it in


def _dcm(value: int) -> Code:
    return str(value), "DCM"


def _arcadis(value: int) -> Code:
    return f"C-{value}", "99SMS_RADSUM"


_REPORTS = _dcm(113701), _dcm(113500), _arcadis(10)
_DOSE_TITLE = re.compile(
    r"\bdose (report|summary|sr)\b|\bradiation (dose|summary)\b", re.IGNORECASE
)
_ACCUMULATED = _dcm(113702), _dcm(113811)
_EVENTS: dict[Code, DoseKind] = {
    _dcm(113706): "projection",
    _dcm(113819): "ct",
    _dcm(113502): "radiopharmaceutical",
}
_EVENT_UIDS, _SCOPE, _EVENT_TYPE = (_dcm(113769), _dcm(113503)), _dcm(113705), _dcm(113721)
_PROTOCOLS = _dcm(125203), ("F-61FDB", "SRT"), ("417881006", "SCT"), ("349358000", "SCT")
_FLUOROSCOPY = ("P5-06000", "SRT"), ("44491008", "SCT")
_TOTALS: Concepts = {
    _dcm(113722): ("dap_gy_cm2", "Gy.cm2"),
    _dcm(113725): ("dose_rp_mgy", "mGy"),
    _dcm(113726): ("fluoro_dap_gy_cm2", "Gy.cm2"),
    _dcm(113728): ("fluoro_dose_rp_mgy", "mGy"),
    _dcm(113730): ("fluoro_time_s", "s"),
    _dcm(113727): ("acquisition_dap_gy_cm2", "Gy.cm2"),
    _dcm(113729): ("acquisition_dose_rp_mgy", "mGy"),
    _dcm(113855): ("acquisition_time_s", "s"),
    _dcm(113731): ("frames", "1"),
    _dcm(111637): ("agd_mgy", "mGy"),
    _dcm(113813): ("dlp_mgy_cm", "mGy.cm"),
}
# A Siemens Arcadis summary has no events, and states its totals directly under its title.
_OF_A_SUMMARY: Concepts = {
    _arcadis(200): ("frames", "1"),
    _arcadis(202): ("fluoro_time_s", "s"),
    _arcadis(204): ("dap_gy_cm2", "Gy.cm2"),
    _arcadis(210): ("dose_rp_mgy", "mGy"),
}
_LATERALITY = ("G-C171", "SRT"), ("272741003", "SCT")
# A side, or the breast of that side.
_BY_SIDE: dict[str, Quantity] = {
    **dict.fromkeys(("G-A101", "7771000", "T-04030", "80248007"), "agd_left_mgy"),
    **dict.fromkeys(("G-A100", "24028007", "T-04020", "73056007"), "agd_right_mgy"),
}
_OF_AN_EVENT: Concepts = {
    _dcm(111631): ("agd_mgy", "mGy"),
    _dcm(122130): ("dap_gy_cm2", "Gy.cm2"),
    _dcm(113738): ("dose_rp_mgy", "mGy"),
    _dcm(113838): ("dlp_mgy_cm", "mGy.cm"),
    _dcm(113830): ("ctdi_vol_mgy", "mGy"),
    _dcm(113507): ("activity_mbq", "MBq"),
    ("R-42806", "SRT"): ("half_life_s", "s"),
    ("304283002", "SCT"): ("half_life_s", "s"),
}
_OF_FLUOROSCOPY: Concepts = _OF_AN_EVENT | {_dcm(113742): ("fluoro_time_s", "s")}
# The units are those of PS3.3 C.4.16 as it last stood. Of two for one quantity, the later counts.
_OF_A_STEP: dict[str, tuple[Quantity, str, str]] = {
    "ImageAndFluoroscopyAreaDoseProduct": ("dap_gy_cm2", "dGy.cm2", "Gy.cm2"),
    "EntranceDose": ("dose_rp_mgy", "dGy", "mGy"),
    "EntranceDoseInmGy": ("dose_rp_mgy", "mGy", "mGy"),
    "TotalTimeOfFluoroscopy": ("fluoro_time_s", "s", "s"),
}
_NOT_ADDED_UP: tuple[Quantity, ...] = ("ctdi_vol_mgy", "half_life_s")


class Irradiation(BaseModel):
    """Or an administration."""

    uid: str = ""
    protocol: str
    amounts: Amounts


class Dose(BaseModel):
    kind: DoseKind
    scope: str = ""  # the UID of the step or study that its totals are of
    totals: Amounts
    event_count: int
    events: list[Irradiation]  # a step has one that stands for them all
    notes: list[str] = []


def is_dose_report(header: Attributes) -> bool:
    """Also by its title, since older devices write theirs as Enhanced SR.

    One that we cannot read counts too, so that it is listed and not passed over.
    """
    is_titled = concept_of(header) in _REPORTS or _DOSE_TITLE.search(meaning(header))
    return bool(is_titled) or "Radiation Dose SR" in name_of(text(header, "SOPClassUID"))


def combine_amounts(parts: Iterable[Amounts]) -> Amounts:
    total: Amounts = {}
    for part in parts:
        for quantity, amount in part.items():
            before = total.get(quantity, 0)
            both = max(before, amount) if quantity in _NOT_ADDED_UP else before + amount
            total[quantity] = round_amount(both)
    return total


def read_report(root: Attributes) -> Dose:
    notes: dict[str, None] = {}
    found = [item for item in children(root) if concept_of(item) in _EVENTS]
    events = [_event(item, notes) for item in found]
    planes = [item for item in children(root) if concept_of(item) in _ACCUMULATED]
    stated = combine_amounts(_amounts(plane, _TOTALS, notes) for plane in planes)
    if concept_of(root) == _arcadis(10):
        stated = _amounts(root, _OF_A_SUMMARY, notes)
    kinds = [_EVENTS[concept_of(item)] for item in found]
    kinds += ["radiopharmaceutical"] if concept_of(root) == _REPORTS[1] else []
    scopes = (item for item in children(root) if concept_of(item) == _SCOPE)
    totals = combine_amounts(event.amounts for event in events)
    if stated.keys() & _BY_SIDE.values():  # they include the events that name no side
        totals.pop("agd_mgy", None)
    elif totals.keys() & _BY_SIDE.values():  # and a total for both breasts would count them twice
        stated.pop("agd_mgy", None)
    if not (totals := totals | stated):
        notes["It tells no dose in a form that is understood."] = None
    return Dose(
        kind=kinds[0] if kinds else "ct" if "dlp_mgy_cm" in stated else "projection",
        scope=next((text(each, "UID") for scope in scopes for each in children(scope)), ""),
        totals=totals,
        event_count=len(events),
        events=events,
        notes=list(notes),
    )


def read_mpps(uid: str, step: Attributes) -> Dose | None:
    totals: Amounts = {}
    for keyword, (quantity, unit, ours) in _OF_A_STEP.items():
        if amount := convert_amount(text(step, keyword), unit, ours):
            totals[quantity] = amount
    exposures = convert_amount(text(step, "TotalNumberOfExposures"), "1", "1") or 0
    protocol = text(first(step, "PerformedSeriesSequence"), "ProtocolName")
    dose = Dose(
        kind="ct" if text(step, "Modality") in ("CT", "PT") else "projection",
        scope=uid,
        totals=totals,
        event_count=len(items(step, "ExposureDoseSequence")) or int(min(exposures, 0xFFFF)),
        events=[Irradiation(protocol=protocol, amounts=totals)],
    )
    return dose if totals else None


def _event(item: Attributes, notes: dict[str, None]) -> Irradiation:
    def named(*concepts: Code) -> Attributes:
        return next((each for each in children(item) if concept_of(each) in concepts), {})

    is_fluoroscopy = code_in(named(_EVENT_TYPE), "ConceptCodeSequence") in _FLUOROSCOPY
    protocol = named(*_PROTOCOLS)
    return Irradiation(
        uid=text(named(*_EVENT_UIDS), "UID"),
        protocol=text(protocol, "TextValue") or meaning(protocol, "ConceptCodeSequence"),
        amounts=_amounts(item, _OF_FLUOROSCOPY if is_fluoroscopy else _OF_AN_EVENT, notes),
    )


def _side_in(item: Attributes) -> Quantity:
    named = (each for each in descendants(item) if concept_of(each) in _LATERALITY)
    return _BY_SIDE.get(code_in(next(named, {}), "ConceptCodeSequence")[0], "agd_mgy")


def _amounts(container: Attributes, concepts: Concepts, notes: dict[str, None]) -> Amounts:
    amounts: Amounts = {}
    for item in descendants(container):
        number, unit = measurement(item)
        if number and concept_of(item) in concepts:
            quantity, ours = concepts[concept_of(item)]
            if quantity == "agd_mgy":  # a total names its own side, and an event names it elsewhere
                quantity = _side_in(item if concept_of(item) == _dcm(111637) else container)
            if (amount := convert_amount(number, unit, ours)) is None:
                notes[f"{meaning(item)} is left out: {number} {unit} is not understood."] = None
            else:
                amounts.setdefault(quantity, amount)
    return amounts
