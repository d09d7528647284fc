"""This module has an HL7 order that fills most of the fields that the hub reads."""

from tests.support.workflow import message, segment

PID = segment("PID", f3="P1^^^HOSP^MR~X9^^^OLD", f5="Doe^Jane^Q^Jr^Dr", f7="19700203", f8="F")
PV1 = segment("PV1", f2="I", f3="ICU^4^B", f8="7^Ref^Rita", f15="A0~B6", f19="V1^^^HOSP")
ORC = segment("ORC", f1="NW", f2="PL1^HIS", f3="FL1^RIS", f5="SC", f7="1^^^202601021015^^S")
OBR = {"f4": "P1^Chest^L^X1^Chest PA^99RIS", "f13": "Pacemaker", "f16": "8^Req^Ray", "f18": "A1"}
OBR |= {"f19": "RP1", "f20": "S1", "f24": "CR", "f31": "^Cough", "f34": "9&Tech&Tom"}
OBR |= {"f44": "71045^XR chest^C4"}
ORM = message(
    *(
        PID,
        PV1,
        "AL1|1||^Iodine",
        "AL1|2||LATEX",
        ORC,
        segment("OBR", **OBR),
        "NTE|1||One\\.br\\two",
    ),
    *(
        "OBX|1|NM|29463-7^^LN||154|lb",
        "OBX|2|NM|^Body Height||172|cm",
        "ZDS|1.2.3^^Application^DICOM",
    ),
)


def code(value, scheme, meaning):
    """Return the attributes of a code sequence item."""
    return {"CodeValue": value, "CodingSchemeDesignator": scheme, "CodeMeaning": meaning}
