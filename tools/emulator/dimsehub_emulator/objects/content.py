"""The content items of a structured report (PS3.3 C.17.3)."""

import re
from datetime import datetime
from typing import Any

from pydicom.sr.codedict import codes
from pydicom.sr.coding import Code

from dimsehub.dicom.attributes import Attributes
from dimsehub_emulator.objects.irradiation import decimal

DCM: Any = codes.DCM
SCT: Any = codes.SCT

MODIFIER, CONTEXT, PROPERTY = "HAS CONCEPT MOD", "HAS OBS CONTEXT", "HAS PROPERTIES"


def code(concept: Code) -> Attributes:
    return {
        "CodeValue": concept.value,
        "CodingSchemeDesignator": concept.scheme_designator,
        "CodeMeaning": re.sub(r" \((attribute|qualifier value)\)$", "", concept.meaning),
    }


def item(name: Code, kind: str, value: Attributes, *children: Attributes) -> Attributes:
    own: Attributes = {"RelationshipType": "CONTAINS", "ValueType": kind}
    own["ConceptNameCodeSequence"] = [code(name)]
    return own | value | ({"ContentSequence": list(children)} if children else {})


def related(relationship: str, content: Attributes) -> Attributes:
    return content | {"RelationshipType": relationship}


def container(name: Code, *children: Attributes) -> Attributes:
    return item(name, "CONTAINER", {"ContinuityOfContent": "SEPARATE"}, *children)


def coded(name: Code, value: Code, *children: Attributes) -> Attributes:
    return item(name, "CODE", {"ConceptCodeSequence": [code(value)]}, *children)


def number(name: Code, value: float, unit: str) -> Attributes:
    units = code(Code(unit, "UCUM", "no units" if unit == "1" else unit.strip("{}")))
    measured: Attributes = {"NumericValue": decimal(value), "MeasurementUnitsCodeSequence": [units]}
    return item(name, "NUM", {"MeasuredValueSequence": [measured]})


def words(name: Code, value: str) -> Attributes:
    return item(name, "TEXT", {"TextValue": value})


def uid_item(name: Code, value: str) -> Attributes:
    return item(name, "UIDREF", {"UID": value})


def moment(name: Code, value: datetime) -> Attributes:
    return item(name, "DATETIME", {"DateTime": f"{value:%Y%m%d%H%M%S}"})
