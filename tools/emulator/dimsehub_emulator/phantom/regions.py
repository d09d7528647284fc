"""This module lists the body parts that an order can name, with their places in the phantom."""

import re
from dataclasses import dataclass, replace

from dimsehub.dicom.attributes import Attributes, code_item, items, text
from dimsehub_emulator.phantom.body import Point


@dataclass(frozen=True)
class Region:
    """A Region is a Body Part Examined, with its code (PS3.16 Annex L) and its X-ray field."""

    name: str
    code: Attributes
    centre: Point  # for a paired part, the left one
    field: float  # mm
    words: str  # a regular expression for its names in an order
    laterality: str = ""  # L or R, if it is paired

    @property
    def is_limb(self) -> bool:
        """Return whether the part is imaged with the rest of the body out of the beam."""
        return bool(self.laterality) and self.name not in ("HIP", "SHOULDER")


def _region(
    name: str, code: str, centre: Point, field: float, words: str, side: str = ""
) -> Region:
    value, meaning = code.split(" ", 1)
    return Region(name, code_item(value, meaning, "SCT"), centre, field, words, side)


# The first region that matches an order is used, so the more specific ones come first.
REGIONS = {
    each.name: each
    for each in (
        _region("KNEE", "72696002 Knee", (88, 0, -1285), 240, "knees?|knie|genou|patella", "L"),
        _region("HIP", "29836001 Hip joint", (95, 0, -900), 250, "hips?|hüfte|hanche", "L"),
        _region("ANKLE", "70258002 Ankle joint", (88, 0, -1650), 200, "ankles?|cheville", "L"),
        _region("FOOT", "56459004 Foot", (88, -50, -1690), 250, "foot|feet|fuß|pied", "L"),
        _region("HAND", "85562004 Hand", (222, 0, -940), 230, "hands?|wrists?|fingers?|main", "L"),
        _region("ELBOW", "16953009 Elbow joint", (222, 0, -620), 200, "elbows?|coude", "L"),
        _region("SHOULDER", "16982005 Shoulder", (180, 0, -350), 240, "shoulders?|schulter", "L"),
        _region("CSPINE", "122494005 Cervical spine", (0, 15, -240), 220, "c-?spine|cervical"),
        _region("LSPINE", "122496007 Lumbar spine", (0, 45, -740), 320, "l-?spine|lumbar"),
        _region("SPINE", "421060004 Spine", (0, 45, -540), 380, "spine|scoliosis|wirbelsäule"),
        _region("HEART", "80891009 Heart", (22, -28, -495), 170, r"heart|cardi\w+|coronar\w+|herz"),
        _region("NECK", "45048000 Neck", (0, 0, -240), 220, "neck|carotids?|swallow|hals"),
        _region("HEAD", "69536005 Head", (0, 0, -115), 250, r"head|skull|brain|cerebr\w+|schädel"),
        _region("CHEST", "51185008 Chest", (0, 0, -465), 380, r"chest|thora\w+|lungs?|ribs?"),
        _region(
            "ABDOMEN", "113345001 Abdomen", (0, 0, -700), 380, r"abdom\w+|liver|renal|kidneys?"
        ),
        _region("PELVIS", "12921003 Pelvis", (0, 0, -860), 380, r"pelvi\w+|iliac|becken|bassin"),
        _region("LEG", "30021000 Leg", (88, 0, -1290), 380, "legs?|femur|tibia|bein|jambe", "L"),
    )
}
_DESCRIPTIONS = ("ScheduledProcedureStepDescription", "RequestedProcedureDescription")
_CODES = ("ScheduledProtocolCodeSequence", "RequestedProcedureCodeSequence")


def ordered_region(order: Attributes) -> Region | None:
    """Return the body part that the order's descriptions or codes name, if there is one."""
    texts = [text(order, keyword) for keyword in _DESCRIPTIONS]
    texts += [text(item, "CodeMeaning") for keyword in _CODES for item in items(order, keyword)]
    for words in texts:
        for region in REGIONS.values():
            if re.search(rf"\b({region.words})\b", words, re.IGNORECASE):
                is_right = re.search(r"\b(right|rechts|droite?)\b", " ".join(texts), re.IGNORECASE)
                x, y, z = region.centre
                mirrored = replace(region, centre=(-x, y, z), laterality="R")
                return mirrored if is_right and region.laterality else region
    return None
