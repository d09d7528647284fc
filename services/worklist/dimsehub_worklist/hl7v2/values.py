"""Collect DICOM values from a message's fields, with the sender's overrides and value maps."""

from collections.abc import Callable, Container, Sequence

from dimsehub.dicom.attributes import Attributes, Value, vr_of_keyword
from dimsehub.dicom.worklist import PROCEDURE_ID, STEP_ID, STEP_STATUS
from dimsehub.settings import Hl7Sender
from dimsehub.settings.hl7_senders import FieldPosition
from dimsehub_worklist.hl7v2 import datatypes
from dimsehub_worklist.hl7v2.messages import NULL, Segment, first_segment
from dimsehub_worklist.orders.drafts import Draft, InvalidOrder
from dimsehub_worklist.orders.keywords import is_multi_valued, parse_keyword
from dimsehub_worklist.orders.order import NUMBER_COLUMNS
from dimsehub_worklist.orders.validation import MAX_LENGTHS

HELD, SCHEDULED = "HELD", "SCHEDULED"
ORDER_NUMBERS = frozenset({*NUMBER_COLUMNS, PROCEDURE_ID, STEP_ID})

_NEVER_CUT = ORDER_NUMBERS | {"PatientName", "AdmissionID"}
_PROSE_VRS = ("SH", "LO", "PN", "ST", "LT", "UT", "UC")
# Diagnostic service sections (HL7 table 0074). Any other code is taken for a DICOM modality.
_MODALITIES = {"NMR": "MR", "NMS": "NM", "RAD": "DX", "RX": "DX", "XRC": "XA", "CTH": "XA"}
_MODALITIES |= {"EC": "ECG", "EN": "EEG", **dict.fromkeys(("CUS", "OUS", "RUS", "VUS"), "US")}
_STATUSES = {"IP": "STARTED", "CM": "COMPLETED", "DC": "DISCONTINUED", "CA": "CANCELLED"}
_STATUSES |= {"HD": HELD, "SC": SCHEDULED}
_PRIORITIES = {"S": "STAT", "A": "HIGH", "P": "HIGH", "C": "HIGH", "T": "MEDIUM", "R": "ROUTINE"}
_PRIORITIES |= {term: term for term in ("STAT", "HIGH", "MEDIUM", "ROUTINE", "LOW")}
_SEXES = {"M": "M", "F": "F", "O": "O", "A": "O", "N": "O"}
_TRANSLATIONS: dict[str, Callable[[str], str]] = {
    "Modality": lambda code: _MODALITIES.get(code, code),
    "PatientSex": lambda code: _SEXES.get(code, NULL),
    "RequestedProcedurePriority": lambda code: _PRIORITIES.get(code, ""),
    STEP_STATUS: lambda code: _STATUSES.get(code, ""),
}


class ValueCollector:
    """The values of one step or one patient. The first field that has a value gives it."""

    def __init__(self, sender: Hl7Sender) -> None:
        self.sender = sender
        self.attributes: Attributes = {}
        self.fields: dict[str, str] = {}
        self._overridden: set[str] = set()

    def draft(self) -> Draft:
        return Draft("", self.attributes, self.fields)

    def read_overrides(
        self, segments: Sequence[Segment], only: Container[str] | None = None
    ) -> None:
        """Read the fields that the sender's settings name. The usual fields are then not read."""
        for keyword in self.sender.fields:
            # The patient's identifiers are ranked together, in `patients.identifiers_in`.
            if keyword in ("PatientID", "IssuerOfPatientID") or (only and keyword not in only):
                continue
            for position in self.sender.positions(keyword):
                self._read(keyword, first_segment(segments, position.segment), position)
            self._overridden.add(keyword)

    def put_exact(self, keyword: str, field: str, value: Value) -> None:
        """For a value that is refused where it does not fit."""
        if isinstance(value, str):
            self.put_identifier(keyword, field, self._translated(keyword, value))
        else:
            self._put(keyword, field, value)

    def put_identifier(self, keyword: str, field: str, value: str) -> None:
        """As `exact`, for a value to which the value maps have been applied."""
        if "\n" in value and self._is_wanted(keyword):
            raise InvalidOrder(
                f"{field}: the value has a line break. Each segment must be one line.", field=field
            )
        self._put(keyword, field, value)

    def put_text(self, keyword: str, field: str, *values: str) -> None:
        """Text that only describes is cut to fit: no order should be refused for a long remark."""
        longest = MAX_LENGTHS.get(vr_of_keyword(keyword))
        translated = [self._translated(keyword, value) for value in values]
        parts = [each.replace("\\", "/")[:longest] for each in translated if each not in ("", NULL)]
        whole = "\\".join(parts) if is_multi_valued(keyword) else "\n".join(parts)[:longest]
        self._put(keyword, field, whole or datatypes.first_filled(*translated))

    def put_timestamp(self, date: str, time: str, field: str, value: str) -> None:
        """A birth date is never converted, since it would no longer be the one on record."""
        if not self._is_wanted(date):
            return
        if is_birth := date == "PatientBirthDate":
            value = "" if value.isdecimal() and len(value) in (4, 6) else value  # no partial dates
        day, clock = datatypes.date_and_time(
            value, field, self.sender.time_zone, as_written=is_birth
        )
        self._put(date, field, day)
        if time:
            self._put(time, field, clock or (day and NULL))

    def _is_wanted(self, keyword: str) -> bool:
        return keyword not in self._overridden and not self.attributes.get(keyword)

    def _put(self, keyword: str, field: str, value: Value) -> None:
        """A null gives way to a value in a later field."""
        self.fields.setdefault(keyword, field)
        if value and self._is_wanted(keyword):
            self.attributes[keyword] = "" if value == NULL else value
            self.fields[keyword] = field

    def _translated(self, keyword: str, value: str) -> str:
        if (replacement := self.sender.values.get(keyword, {}).get(value)) is not None:
            return replacement or NULL
        translate = _TRANSLATIONS.get(keyword)
        return translate(value.upper()) if translate and value not in ("", NULL) else value

    def _read(self, keyword: str, segment: Segment, position: FieldPosition) -> None:
        vr, name, field = vr_of_keyword(keyword), str(position), position.field
        component, subcomponent = position.component or 1, position.subcomponent or 1
        value = segment.get(field, component, subcomponent)
        if vr == "SQ":
            self.put_exact(keyword, name, datatypes.code_sequence(segment, field, component))
        elif vr == "DA":
            self.put_timestamp(keyword, parse_keyword(keyword.replace("Date", "Time")), name, value)
        elif vr == "TM" and len(value.partition(".")[0]) >= len("YYYYMMDDHH"):
            self.put_exact(
                keyword, name, datatypes.date_and_time(value, name, self.sender.time_zone)[1]
            )
        else:
            found = [value]
            if vr == "PN":  # a staff member's name follows an ID
                first = position.component or (1 if segment.name in ("PID", "NK1") else 2)
                found = [datatypes.person_name(segment, field, first)]
            elif is_multi_valued(keyword) or vr in ("ST", "LT", "UT"):
                found = [
                    segment.get(field, component, subcomponent, n) for n in segment.repeats(field)
                ]
            if vr in _PROSE_VRS and keyword not in _NEVER_CUT:
                self.put_text(keyword, name, *found)
            else:
                translated = [self._translated(keyword, each) for each in found]
                real = "\\".join(each for each in translated if each not in ("", NULL))
                self.put_identifier(keyword, name, real or datatypes.first_filled(*translated))
