"""Fetch the worklist, check its items, and pick one as the operator would."""

from datetime import datetime, timedelta

from dimsehub.dicom import worklist
from dimsehub.dicom.attributes import Attributes, items, text
from dimsehub.dicom.net.scu import context_of
from dimsehub.dicom.query.matching import BadKey, Matcher
from dimsehub.dicom.worklist import WORKLIST_FIND, flat_steps, nested, worklist_options
from dimsehub.util.wording import count
from dimsehub_emulator.plan import Scenario
from dimsehub_emulator.profiles.schema import Worklist
from dimsehub_emulator.scene import Scene
from dimsehub_emulator.steps.finding import find, is_valid

# PS3.4 Table K.6-1
_TYPE_1 = (
    *("PatientName", "PatientID", worklist.STUDY, worklist.PROCEDURE_ID, "Modality"),
    *(worklist.STATION, worklist.START_DATE, worklist.START_TIME, worklist.STEP_ID),
)
_EITHER = {
    worklist.STEP_DESCRIPTION: worklist.PROTOCOL_CODES,
    worklist.PROCEDURE_DESCRIPTION: worklist.PROCEDURE_CODES,
}
_NAMING = (worklist.ACCESSION, "PatientID")


async def fetch_order(scene: Scene, own: Worklist) -> Attributes | None:
    """Its queries are tried in turn, until one brings something to do."""
    listed = 0
    for query in own.queries:
        keys = {worklist.START_DATE: _days(own), **query, **scene.plan.keys}
        async with scene.association([WORKLIST_FIND], extended=bytes(own.extended)) as association:
            context, asked = context_of(association, WORKLIST_FIND), nested(own.keys | keys)
            asked[worklist.STEPS] = [items(asked, worklist.STEPS)[0] | _of_the_step(keys)]
            about = ", ".join(f"{keyword} {value}" for keyword, value in keys.items())
            found = await find(scene, own, association, context, asked, about)
        orders = [order for item in found for order in flat_steps(item)]
        listed += len(orders)
        usable = [order for order in orders if _check(scene, own, order, keys)]
        if order := _pick(scene, own, usable):
            name = text(order, worklist.ACCESSION) or text(order, "PatientID")
            scene.step.summary = f"{count(listed, 'item')}. It takes {name}."
            return order
    scene.step.summary = f"{count(listed, 'item')}, and none for this exam."
    return None


def _days(own: Worklist) -> str:
    today = datetime.now().astimezone()
    return "-".join(dict.fromkeys(f"{today + timedelta(days=each):%Y%m%d}" for each in own.days))


def _of_the_step(keys: Attributes) -> Attributes:
    return {keyword: key for keyword, key in keys.items() if keyword in worklist.STEP_KEYWORDS}


def _check(scene: Scene, own: Worklist, order: Attributes, keys: Attributes) -> bool:
    """Whether the device keeps the item."""
    if own.needs_one_of and not any(map(order.get, own.needs_one_of)):
        names = ", ".join(own.needs_one_of)
        what, device = f"An item has none of {names}.", "It ignores the item, and says nothing."
        scene.find("failed", "type-1-key", what, device, "Have the provider give each item one.")
        return False
    (asked,) = flat_steps(own.keys)
    missing = [keyword for keyword in _TYPE_1 if keyword in asked and not order.get(keyword)]
    missing += [
        description
        for description, codes in _EITHER.items()
        if {description, codes} <= asked.keys()
        and not (order.get(description) or any(i.get("CodeValue") for i in items(order, codes)))
    ]
    faults = {keyword: ("type-1-key", f"An item has no {keyword}.") for keyword in missing}
    for keyword in (keyword for keyword in order if not is_valid(order, keyword)):
        faults[keyword] = "invalid-value", f"An item's {keyword} is not valid for its VR."
    for keyword, (check, what) in faults.items():
        remedy = f"Have the provider give each item a valid {keyword}."
        if keyword in own.needs:
            scene.find("failed", check, what, "It rejects the item.", remedy)
        else:
            scene.find("warning", check, what, "It takes the item as it is.", remedy)
    for keyword, key in keys.items():
        if order.get(keyword) and not _matches(order, keyword, str(key)):
            what, remedy = f"An item does not match the key {keyword}.", "Have it match on that."
            scene.find("warning", "wrong-match", what, "It lists the item with the rest.", remedy)
    return not faults.keys() & {*own.needs}


def _matches(order: Attributes, keyword: str, key: str) -> bool:
    try:
        return Matcher({keyword: key}, worklist_options()).matches(order)
    except BadKey:  # the user's, for the peer to refuse
        return True


def _pick(scene: Scene, own: Worklist, orders: list[Attributes]) -> Attributes | None:
    plan = scene.plan
    if named := {k: plan.patient[k] for k in _NAMING if k in plan.patient}:
        orders = [order for order in orders if named.items() <= order.items()]
    else:
        orders = [order for order in orders if text(order, "Modality") in ("", *own.performs)]
    if plan.scenario is Scenario.NON_LATIN and not named:
        orders = [
            order for order in orders if max(text(order, "PatientName"), default="") > "\u036f"
        ]
    if plan.images and len({text(order, "PatientID") for order in orders}) > 1:
        what = "The worklist has several patients, and your images can be of only one."
        scene.give_up("which-patient", what, "Name the order with --accession or --patient-id.")

    def rank(order: Attributes) -> tuple[bool, bool]:
        is_here = scene.title in text(order, worklist.STATION).split("\\")
        return not is_here, text(order, worklist.STEP_STATUS) not in ("", "SCHEDULED")

    return min(orders, key=rank, default=None)
