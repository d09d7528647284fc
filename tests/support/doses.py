"""This module builds synthetic dose reports (PS3.16 TID 10001, 10011 and 10021)."""

from pydicom import uid

from tests.support.instances import instance, new_uid

# Each concept has a retired SNOMED-RT code and a current SNOMED CT code.
FLUOROSCOPY = ("P5-06000", "SRT"), ("44491008", "SCT")
AGENT = ("F-61FDB", "SRT"), ("349358000", "SCT")
HALF_LIFE = ("R-42806", "SRT"), ("304283002", "SCT")
NO_PIXELS = dict.fromkeys(
    (
        *("PixelData", "Rows", "Columns", "SamplesPerPixel", "PhotometricInterpretation"),
        *("BitsAllocated", "BitsStored", "HighBit", "PixelRepresentation"),
    )
)


def code(concept, meaning=None):
    """Return a code sequence. `concept` is (value, scheme), or a number in the scheme DCM."""
    value, scheme = (str(concept), "DCM") if isinstance(concept, int) else concept
    return [{"CodeValue": value, "CodingSchemeDesignator": scheme, "CodeMeaning": meaning or value}]


def item(kind, concept, **values):
    """Return an SR content item of this value type."""
    named = {"ValueType": kind, "ConceptNameCodeSequence": code(concept)}
    return {"RelationshipType": "CONTAINS"} | named | values


def container(concept, *children):
    return item("CONTAINER", concept, ContinuityOfContent="SEPARATE", ContentSequence=[*children])


def number(concept, value, unit):
    """Return a NUM content item with a UCUM unit."""
    measured = {"NumericValue": str(value), "MeasurementUnitsCodeSequence": code((unit, "UCUM"))}
    return item("NUM", concept, MeasuredValueSequence=[measured])


def _event_identity(event_uid, protocol):
    """Return an event's protocol and UID. None gives a new UID, and "" gives no UID."""
    items = [item("TEXT", 125203, TextValue=protocol)]
    if event_uid != "":
        items.append(item("UIDREF", 113769, UID=event_uid or new_uid()))
    return items


def irradiation(dap, event_uid=None, protocol="Coro", seconds=None, kind=FLUOROSCOPY[1]):
    """Return an X-ray irradiation event. `dap` is in Gy·m². With `seconds`, it is fluoroscopy."""
    return container(
        113706,
        *_event_identity(event_uid, protocol),
        item("CODE", 113721, ConceptCodeSequence=code(kind if seconds else 113611)),
        number(122130, dap, "Gy.m2"),
        number(113742, seconds or 1, "s"),
    )


def acquisition(dlp, ctdi, event_uid=None, protocol="Chest"):
    """Return a CT acquisition. `dlp` is in mGy·cm, and `ctdi` in mGy."""
    dose = container(113829, number(113830, ctdi, "mGy"), number(113838, dlp, "mGy.cm"))
    return container(113819, *_event_identity(event_uid, protocol), dose)


def administration(activity, unit="MBq", agent=AGENT[1], half_life=HALF_LIFE[1]):
    """Return an administration of FDG."""
    drug = code(("35321007", "SCT"), "FDG")
    given = item("CODE", agent, ConceptCodeSequence=drug)
    given["ContentSequence"] = [number(half_life, 109.77, "min")]
    named = item("UIDREF", 113503, UID=new_uid())
    return container(113502, given, named, number(113507, activity, unit))


def total_dap(amount, unit="Gy.m2"):
    return container(113702, number(113722, amount, unit))


def total_dlp(amount, unit="mGy.cm"):
    return container(113811, number(113813, amount, unit))


def report(*content, scope=None, title=113701, **values):
    """Return a dose report. `scope` is the UID of the MPPS that it covers."""
    accumulation = item("CODE", 113705, ConceptCodeSequence=code(113016))
    accumulation["ContentSequence"] = [item("UIDREF", 121126, UID=scope)]
    root = container(title, accumulation, *content) if scope else container(title, *content)
    del root["RelationshipType"]
    defaults = {
        "SOPClassUID": uid.XRayRadiationDoseSRStorage,
        "Modality": "SR",
        "StationName": "LAB1",
    }
    return instance(**NO_PIXELS | defaults | root | values)


def side(value):
    """Return a Laterality content item."""
    return item("CODE", ("G-C171", "SRT"), ConceptCodeSequence=code((value, "SRT")))


def mammogram(agd, laterality=None):
    """Return a mammography event with an average glandular dose in mGy."""
    breast = item("CODE", ("T-D0005", "SRT"), ConceptCodeSequence=code(("T-04000", "SRT")))
    breast["ContentSequence"] = [side(laterality)] if laterality else []
    return container(113706, *_event_identity(None, "CC"), breast, number(111631, agd, "mGy"))


def total_agd(**by_breast):
    """Return the accumulated glandular dose for the breasts `left` and `right`."""
    breasts = {"left": "T-04030", "right": "T-04020"}
    totals = (
        number(111637, agd, "mGy") | {"ContentSequence": [side(breasts[name])]}
        for name, agd in by_breast.items()
    )
    return container(113702, *totals)
