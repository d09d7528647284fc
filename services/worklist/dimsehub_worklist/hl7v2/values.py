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

HELD = "HELD"
SCHEDULED = "SCHEDULED"
ORDER_NUMBERS = frozenset({*NUMBER_COLUMNS, PROCEDURE_ID, STEP_ID})

_NEVER_TRUNCATED = ORDER_NUMBERS | {"PatientName", "AdmissionID"}
_DESCRIPTIVE_VRS = ("SH", "LO", "PN", "ST", "LT", "UT", "UC")
# Diagnostic service sections (HL7 table 0074). Any other code is used as a DICOM modality.
_MODALITIES = {"NMR": "MR", "NMS": "NM", "RAD": "DX", "RX": "DX", "XRC": "XA", "CTH": "XA"}
_MODALITIES |= {"EC": "ECG", "EN": "EEG", **dict.fromkeys(("CUS", "OUS", "RUS", "VUS"), "US")}
# Order status (HL7 table 0038).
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
    """Collects the attributes of one scheduled step or one patient.

    The first field that has a value for an attribute wins. Later fields are only fallbacks.
    """

    def __init__(self, sender: Hl7Sender) -> None:
        self.sender = sender
        self.attributes: Attributes = {}
        self.fields: dict[str, str] = {}  # the HL7 field of each keyword, for error messages
        self._overridden: set[str] = set()

    def draft(self) -> Draft:
        return Draft("", self.attributes, self.fields)

    def read_overrides(
        self, segments: Sequence[Segment], only: Container[str] | None = None
    ) -> None:
        """Read the fields that the sender's settings name, instead of the standard fields."""
        for keyword in self.sender.fields:
            # The patient's identifiers are ranked together, in `patients.patient_identifiers`.
            if keyword in ("PatientID", "IssuerOfPatientID") or (only and keyword not in only):
                continue
            for position in self.sender.positions(keyword):
                self._read_override(keyword, first_segment(segments, position.segment), position)
            self._overridden.add(keyword)

    def put_exact(self, keyword: str, field: str, value: Value) -> None:
        """Set a value that is never truncated. If it is too long, the order is refused later."""
        if isinstance(value, str):
            self.put_identifier(keyword, field, self._translated(keyword, value))
        else:
            self._put(keyword, field, value)

    def put_identifier(self, keyword: str, field: str, value: str) -> None:
        """Set a value like `put_exact`, but without applying the sender's value maps."""
        if "\n" in value and self._needs_value(keyword):
            raise InvalidOrder(
                f"{field}: The value has a line break. Each segment must be one line.", field=field
            )
        self._put(keyword, field, value)

    def put_text(self, keyword: str, field: str, *values: str) -> None:
        """Set descriptive text, truncated to fit, so that a long remark never refuses an order."""
        max_length = MAX_LENGTHS.get(vr_of_keyword(keyword))
        translated = [self._translated(keyword, value) for value in values]
        parts = [
            each.replace("\\", "/")[:max_length] for each in translated if each not in ("", NULL)
        ]
        joined = "\\".join(parts) if is_multi_valued(keyword) else "\n".join(parts)[:max_length]
        self._put(keyword, field, joined or datatypes.first_filled(*translated))

    def put_timestamp(self, date_keyword: str, time_keyword: str, field: str, value: str) -> None:
        """Set a date and a time from an HL7 timestamp, converted to the hub's time zone.

        A birth date is never converted, because it would then differ from the patient's record.
        """
        if not self._needs_value(date_keyword):
            return
        is_birth = date_keyword == "PatientBirthDate"
        if is_birth and value.isdecimal() and len(value) in (4, 6):
            value = ""  # DICOM has no partial dates
        day, time = datatypes.date_and_time(
            value, field, self.sender.time_zone, as_written=is_birth
        )
        self._put(date_keyword, field, day)
        if time_keyword:
            if day and not time:
                time = NULL  # a date without a time clears the earlier time
            self._put(time_keyword, field, time)

    def _needs_value(self, keyword: str) -> bool:
        return keyword not in self._overridden and not self.attributes.get(keyword)

    def _put(self, keyword: str, field: str, value: Value) -> None:
        """Set a value unless there is one. A null clears it, but a later field may still set it."""
        self.fields.setdefault(keyword, field)
        if value and self._needs_value(keyword):
            self.attributes[keyword] = "" if value == NULL else value
            self.fields[keyword] = field

    def _translated(self, keyword: str, value: str) -> str:
        """Apply the sender's value map, or else the standard translation of an HL7 code."""
        if (replacement := self.sender.values.get(keyword, {}).get(value)) is not None:
            return replacement or NULL
        translate = _TRANSLATIONS.get(keyword)
        return translate(value.upper()) if translate and value not in ("", NULL) else value

    def _read_override(self, keyword: str, segment: Segment, position: FieldPosition) -> None:
        vr = vr_of_keyword(keyword)
        name = str(position)
        field = position.field
        component = position.component or 1
        subcomponent = position.subcomponent or 1
        value = segment.get(field, component, subcomponent)
        if vr == "SQ":
            self.put_exact(keyword, name, datatypes.code_sequence(segment, field, component))
        elif vr == "DA":
            self.put_timestamp(keyword, parse_keyword(keyword.replace("Date", "Time")), name, value)
        elif vr == "TM" and len(value.partition(".")[0]) >= len("YYYYMMDDHH"):
            _, time = datatypes.date_and_time(value, name, self.sender.time_zone)
            self.put_exact(keyword, name, time)
        else:
            texts = [value]
            if vr == "PN":  # In a staff member's field (XCN), the name follows an ID.
                first = position.component or (1 if segment.name in ("PID", "NK1") else 2)
                texts = [datatypes.person_name(segment, field, first)]
            elif is_multi_valued(keyword) or vr in ("ST", "LT", "UT"):
                texts = [
                    segment.get(field, component, subcomponent, n) for n in segment.repeats(field)
                ]
            if vr in _DESCRIPTIVE_VRS and keyword not in _NEVER_TRUNCATED:
                self.put_text(keyword, name, *texts)
            else:
                translated = [self._translated(keyword, each) for each in texts]
                joined = "\\".join(each for each in translated if each not in ("", NULL))
                self.put_identifier(keyword, name, joined or datatypes.first_filled(*translated))
