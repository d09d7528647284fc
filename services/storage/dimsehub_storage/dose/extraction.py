"""Extract the dose from a dose report (PS3.16 TID 10001, 10011 and 10021) or from an MPPS."""

import re
from collections.abc import Iterable

from pydantic import BaseModel

from dimsehub.contracts.calls.dose import DoseAmounts, DoseKind
from dimsehub.dicom.attributes import Attributes, first_item, items, text
from dimsehub.dicom.reports import (
    Code,
    children,
    code_in,
    concept_of,
    descendants,
    meaning,
    measurement,
)
from dimsehub.dicom.uids import uid_name
from dimsehub.settings.dose import Quantity
from dimsehub_storage.dose.units import convert_amount, round_amount

# Each concept with its quantity and the unit in which the hub stores that.
Concepts = dict[Code, tuple[Quantity, str]]


def _dcm(value: int) -> Code:
    return str(value), "DCM"


def _arcadis(value: int) -> Code:
    return f"C-{value}", "99SMS_RADSUM"


_RADIOPHARMACEUTICAL_REPORT = _dcm(113500)
_ARCADIS_SUMMARY = _arcadis(10)
_REPORT_TITLES = _dcm(113701), _RADIOPHARMACEUTICAL_REPORT, _ARCADIS_SUMMARY
_DOSE_TITLE = re.compile(
    r"\bdose (report|summary|sr)\b|\bradiation (dose|summary)\b", re.IGNORECASE
)
# The containers of accumulated dose, for projection X-ray and for CT.
_ACCUMULATED = _dcm(113702), _dcm(113811)
_EVENTS: dict[Code, DoseKind] = {
    _dcm(113706): "projection",
    _dcm(113819): "ct",
    _dcm(113502): "radiopharmaceutical",
}
_EVENT_UIDS = _dcm(113769), _dcm(113503)
_SCOPE = _dcm(113705)
_EVENT_TYPE = _dcm(113721)
_ACCUMULATED_GLANDULAR_DOSE = _dcm(111637)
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
    _ACCUMULATED_GLANDULAR_DOSE: ("agd_mgy", "mGy"),
    _dcm(113813): ("dlp_mgy_cm", "mGy.cm"),
}
# A Siemens Arcadis summary has no events, and states its totals directly under its title.
_ARCADIS_TOTALS: Concepts = {
    _arcadis(200): ("frames", "1"),
    _arcadis(202): ("fluoro_time_s", "s"),
    _arcadis(204): ("dap_gy_cm2", "Gy.cm2"),
    _arcadis(210): ("dose_rp_mgy", "mGy"),
}
_LATERALITY = ("G-C171", "SRT"), ("272741003", "SCT")
# The codes for a side, and for the breast on that side.
_GLANDULAR_DOSE_BY_SIDE: dict[str, Quantity] = {
    **dict.fromkeys(("G-A101", "7771000", "T-04030", "80248007"), "agd_left_mgy"),
    **dict.fromkeys(("G-A100", "24028007", "T-04020", "73056007"), "agd_right_mgy"),
}
_EVENT_AMOUNTS: Concepts = {
    _dcm(111631): ("agd_mgy", "mGy"),
    _dcm(122130): ("dap_gy_cm2", "Gy.cm2"),
    _dcm(113738): ("dose_rp_mgy", "mGy"),
    _dcm(113838): ("dlp_mgy_cm", "mGy.cm"),
    _dcm(113830): ("ctdi_vol_mgy", "mGy"),
    _dcm(113507): ("activity_mbq", "MBq"),
    ("R-42806", "SRT"): ("half_life_s", "s"),
    ("304283002", "SCT"): ("half_life_s", "s"),
}
_FLUOROSCOPY_AMOUNTS: Concepts = _EVENT_AMOUNTS | {_dcm(113742): ("fluoro_time_s", "s")}
# Each attribute with its quantity, its unit (from the last edition of PS3.3 C.4.16) and the stored
# unit. If two attributes give the same quantity, the later one is used.
_MPPS_AMOUNTS: dict[str, tuple[Quantity, str, str]] = {
    "ImageAndFluoroscopyAreaDoseProduct": ("dap_gy_cm2", "dGy.cm2", "Gy.cm2"),
    "EntranceDose": ("dose_rp_mgy", "dGy", "mGy"),
    "EntranceDoseInmGy": ("dose_rp_mgy", "mGy", "mGy"),
    "TotalTimeOfFluoroscopy": ("fluoro_time_s", "s", "s"),
}
_COMBINED_BY_MAXIMUM: tuple[Quantity, ...] = ("ctdi_vol_mgy", "half_life_s")


class Irradiation(BaseModel):
    """One irradiation event, or one administration of a radiopharmaceutical."""

    uid: str = ""
    protocol: str
    amounts: DoseAmounts


class Dose(BaseModel):
    """The dose that one report or one MPPS states."""

    kind: DoseKind
    scope: str = ""  # the UID of the MPPS or study that the totals cover
    totals: DoseAmounts
    event_count: int
    events: list[Irradiation]  # an MPPS has a single entry for all its events
    notes: list[str] = []


def is_dose_report(header: Attributes) -> bool:
    """Return whether an instance is a dose report, by its SOP class or by its document title.

    Older devices write dose reports as Enhanced SR. A report whose content the hub cannot interpret
    counts too, so that it is listed rather than overlooked.
    """
    is_titled = concept_of(header) in _REPORT_TITLES or _DOSE_TITLE.search(meaning(header))
    return bool(is_titled) or "Radiation Dose SR" in uid_name(text(header, "SOPClassUID"))


def combine_amounts(parts: Iterable[DoseAmounts]) -> DoseAmounts:
    """Add up amounts. For CTDIvol and half-life, the highest value is used instead."""
    total: DoseAmounts = {}
    for part in parts:
        for quantity, amount in part.items():
            before = total.get(quantity, 0)
            combined = max(before, amount) if quantity in _COMBINED_BY_MAXIMUM else before + amount
            total[quantity] = round_amount(combined)
    return total


def read_report(root: Attributes) -> Dose:
    """Return the dose in a report. A total that the report states overrides the events' sum."""
    notes: dict[str, None] = {}  # used as an ordered set
    event_items = [item for item in children(root) if concept_of(item) in _EVENTS]
    events = [_read_event(item, notes) for item in event_items]
    planes = [item for item in children(root) if concept_of(item) in _ACCUMULATED]
    stated = combine_amounts(_read_amounts(plane, _TOTALS, notes) for plane in planes)
    if concept_of(root) == _ARCADIS_SUMMARY:
        stated = _read_amounts(root, _ARCADIS_TOTALS, notes)
    scopes = (item for item in children(root) if concept_of(item) == _SCOPE)
    totals = combine_amounts(event.amounts for event in events)
    if stated.keys() & _GLANDULAR_DOSE_BY_SIDE.values():
        totals.pop("agd_mgy", None)  # the stated totals include the events that name no side
    elif totals.keys() & _GLANDULAR_DOSE_BY_SIDE.values():
        stated.pop("agd_mgy", None)  # a total for both breasts would count the events twice
    totals |= stated
    if not totals:
        notes["The report has no dose in a form that the hub understands."] = None
    kind: DoseKind = "projection"
    if event_items:
        kind = _EVENTS[concept_of(event_items[0])]
    elif concept_of(root) == _RADIOPHARMACEUTICAL_REPORT:
        kind = "radiopharmaceutical"
    elif "dlp_mgy_cm" in stated:
        kind = "ct"
    return Dose(
        kind=kind,
        scope=next((text(each, "UID") for scope in scopes for each in children(scope)), ""),
        totals=totals,
        event_count=len(events),
        events=events,
        notes=list(notes),
    )


def read_mpps(uid: str, mpps: Attributes) -> Dose | None:
    """Return the dose in an MPPS, or None if it states none."""
    totals: DoseAmounts = {}
    for keyword, (quantity, unit, stored_unit) in _MPPS_AMOUNTS.items():
        if amount := convert_amount(text(mpps, keyword), unit, stored_unit):
            totals[quantity] = amount
    exposures = convert_amount(text(mpps, "TotalNumberOfExposures"), "1", "1") or 0
    protocol = text(first_item(mpps, "PerformedSeriesSequence"), "ProtocolName")
    dose = Dose(
        kind="ct" if text(mpps, "Modality") in ("CT", "PT") else "projection",
        scope=uid,
        totals=totals,
        event_count=len(items(mpps, "ExposureDoseSequence")) or int(min(exposures, 0xFFFF)),
        events=[Irradiation(protocol=protocol, amounts=totals)],
    )
    return dose if totals else None


def _read_event(item: Attributes, notes: dict[str, None]) -> Irradiation:
    def child(*concepts: Code) -> Attributes:
        return next((each for each in children(item) if concept_of(each) in concepts), {})

    is_fluoroscopy = code_in(child(_EVENT_TYPE), "ConceptCodeSequence") in _FLUOROSCOPY
    protocol = child(*_PROTOCOLS)
    return Irradiation(
        uid=text(child(*_EVENT_UIDS), "UID"),
        protocol=text(protocol, "TextValue") or meaning(protocol, "ConceptCodeSequence"),
        amounts=_read_amounts(
            item, _FLUOROSCOPY_AMOUNTS if is_fluoroscopy else _EVENT_AMOUNTS, notes
        ),
    )


def _glandular_quantity(item: Attributes) -> Quantity:
    """Return the quantity for a glandular dose, by the laterality that the item names."""
    lateralities = (each for each in descendants(item) if concept_of(each) in _LATERALITY)
    return _GLANDULAR_DOSE_BY_SIDE.get(
        code_in(next(lateralities, {}), "ConceptCodeSequence")[0], "agd_mgy"
    )


def _read_amounts(container: Attributes, concepts: Concepts, notes: dict[str, None]) -> DoseAmounts:
    """Return the amounts below a content item. An unknown unit adds a line to `notes`."""
    amounts: DoseAmounts = {}
    for item in descendants(container):
        number, unit = measurement(item)
        if number and concept_of(item) in concepts:
            quantity, stored_unit = concepts[concept_of(item)]
            if quantity == "agd_mgy":
                # A total has its own laterality. An event has it elsewhere in its container.
                is_total = concept_of(item) == _ACCUMULATED_GLANDULAR_DOSE
                quantity = _glandular_quantity(item if is_total else container)
            if (amount := convert_amount(number, unit, stored_unit)) is None:
                notes[f"{meaning(item)} is left out: {number} {unit} is not understood."] = None
            else:
                amounts.setdefault(quantity, amount)
    return amounts
