"""This module fetches the worklist, checks its items, and picks one as the operator would."""

from datetime import datetime, timedelta

from dimsehub.dicom import worklist
from dimsehub.dicom.attributes import Attributes, items, text
from dimsehub.dicom.net.scu import require_context
from dimsehub.dicom.query.matching import InvalidKey, Matcher
from dimsehub.dicom.worklist import (
    WORKLIST_FIND,
    flatten_scheduled_steps,
    to_worklist_item,
    worklist_options,
)
from dimsehub.util.wording import count
from dimsehub_emulator.plan import Scenario
from dimsehub_emulator.profiles.schema import Worklist
from dimsehub_emulator.step_runner import StepRunner
from dimsehub_emulator.steps.c_find import find, is_valid

# The return keys that must have a value (PS3.4 Table K.6-1).
_TYPE_1_KEYWORDS = (
    *("PatientName", "PatientID", worklist.STUDY, worklist.PROCEDURE_ID, "Modality"),
    *(worklist.STATION, worklist.START_DATE, worklist.START_TIME, worklist.STEP_ID),
)
# An item must have at least one attribute of each pair.
_DESCRIPTION_OR_CODES = {
    worklist.STEP_DESCRIPTION: worklist.PROTOCOL_CODES,
    worklist.PROCEDURE_DESCRIPTION: worklist.PROCEDURE_CODES,
}
_SELECTING_KEYWORDS = (worklist.ACCESSION, "PatientID")


async def fetch_order(runner: StepRunner, behaviour: Worklist) -> Attributes | None:
    """Try the device's worklist queries in turn, and return the first suitable order."""
    item_count = 0
    for query in behaviour.queries:
        keys = {worklist.START_DATE: _date_range(behaviour), **query, **runner.plan.keys}
        async with runner.association(
            [WORKLIST_FIND], extended=bytes(behaviour.extended)
        ) as association:
            context = require_context(association, WORKLIST_FIND)
            identifier = to_worklist_item(behaviour.keys | keys)
            identifier[worklist.SCHEDULED_STEP_SEQUENCE] = [
                items(identifier, worklist.SCHEDULED_STEP_SEQUENCE)[0] | _scheduled_step_keys(keys)
            ]
            about = ", ".join(f"{keyword} {value}" for keyword, value in keys.items())
            matches = await find(runner, behaviour, association, context, identifier, about)
        orders = [order for item in matches for order in flatten_scheduled_steps(item)]
        item_count += len(orders)
        usable = [order for order in orders if _check_item(runner, behaviour, order, keys)]
        if order := _pick_order(runner, behaviour, usable):
            name = text(order, worklist.ACCESSION) or text(order, "PatientID")
            runner.step.summary = f"{count(item_count, 'item')}. The device selects {name}."
            return order
    runner.step.summary = f"{count(item_count, 'item')}, and none for this exam."
    return None


def _date_range(behaviour: Worklist) -> str:
    today = datetime.now().astimezone()
    return "-".join(
        dict.fromkeys(f"{today + timedelta(days=each):%Y%m%d}" for each in behaviour.days)
    )


def _scheduled_step_keys(keys: Attributes) -> Attributes:
    return {keyword: key for keyword, key in keys.items() if keyword in worklist.STEP_KEYWORDS}


def _check_item(
    runner: StepRunner, behaviour: Worklist, order: Attributes, keys: Attributes
) -> bool:
    """Report what is wrong with a worklist item, and return whether the device keeps it."""
    if behaviour.needs_one_of and not any(map(order.get, behaviour.needs_one_of)):
        names = ", ".join(behaviour.needs_one_of)
        runner.add_finding(
            "failed",
            "type-1-key",
            f"An item has none of {names}.",
            device="The device ignores the item without a message.",
            remedy="Configure the worklist SCP to give each item one of them.",
        )
        return False
    (requested,) = flatten_scheduled_steps(behaviour.keys)
    missing = [
        keyword for keyword in _TYPE_1_KEYWORDS if keyword in requested and not order.get(keyword)
    ]
    missing += [
        description
        for description, codes in _DESCRIPTION_OR_CODES.items()
        if {description, codes} <= requested.keys()
        and not (order.get(description) or any(i.get("CodeValue") for i in items(order, codes)))
    ]
    faults = {keyword: ("type-1-key", f"An item has no {keyword}.") for keyword in missing}
    for keyword in order:
        if not is_valid(order, keyword):
            faults[keyword] = "invalid-value", f"An item's {keyword} is not valid for its VR."
    for keyword, (check, what) in faults.items():
        remedy = f"Configure the worklist SCP to give each item a valid {keyword}."
        if keyword in behaviour.needs:
            runner.add_finding(
                "failed", check, what, device="The device rejects the item.", remedy=remedy
            )
        else:
            runner.add_finding(
                "warning",
                check,
                what,
                device="The device accepts the item as it is.",
                remedy=remedy,
            )
    for keyword, key in keys.items():
        if order.get(keyword) and not _matches(order, keyword, str(key)):
            runner.add_finding(
                "warning",
                "wrong-match",
                f"An item does not match the key {keyword}.",
                device="The device lists the item with the others.",
                remedy="Configure the worklist SCP to match on that key.",
            )
    return not faults.keys() & {*behaviour.needs}


def _matches(order: Attributes, keyword: str, key: str) -> bool:
    try:
        return Matcher({keyword: key}, worklist_options()).matches(order)
    except InvalidKey:  # the user gave an invalid key, which is for the peer to refuse
        return True


def _pick_order(
    runner: StepRunner, behaviour: Worklist, orders: list[Attributes]
) -> Attributes | None:
    """Return the order that the user has named, or else the best one for this device."""
    plan = runner.plan
    if named := {k: plan.patient[k] for k in _SELECTING_KEYWORDS if k in plan.patient}:
        orders = [order for order in orders if named.items() <= order.items()]
    else:
        orders = [order for order in orders if text(order, "Modality") in ("", *behaviour.performs)]
    # U+036F is the last combining mark. The Latin letters come before it.
    if plan.scenario is Scenario.NON_LATIN and not named:
        orders = [
            order for order in orders if max(text(order, "PatientName"), default="") > "\u036f"
        ]
    if plan.images and len({text(order, "PatientID") for order in orders}) > 1:
        what = "The worklist has several patients, but your images belong to only one."
        runner.stop_step("which-patient", what, "Name the order with --accession or --patient-id.")

    def rank(order: Attributes) -> tuple[bool, bool]:
        """Sort orders for this station first, and then those that have not been started."""
        is_here = runner.calling_ae in text(order, worklist.STATION).split("\\")
        return not is_here, text(order, worklist.STEP_STATUS) not in ("", "SCHEDULED")

    return min(orders, key=rank, default=None)
