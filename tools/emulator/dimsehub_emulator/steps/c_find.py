"""A C-FIND as a device makes it, for the worklist and for queries alike."""

import time

from pydicom.valuerep import STR_VR

from dimsehub.dicom import status
from dimsehub.dicom.attributes import CHARACTER_SET, Attributes, text, vr_of_keyword
from dimsehub.dicom.elements import MalformedDataSet, tag_of
from dimsehub.dicom.net.association import Association
from dimsehub.dicom.net.commands import Command, Operation
from dimsehub.dicom.net.negotiation import Context
from dimsehub.dicom.writer import encode_data_set
from dimsehub.settings.peers import check_value
from dimsehub_emulator import character_sets
from dimsehub_emulator.profiles.schema import FindBehaviour
from dimsehub_emulator.step_runner import StepRunner


async def find(
    runner: StepRunner,
    own: FindBehaviour,
    association: Association,
    context: Context,
    keys: Attributes,
    about: str,
) -> list[Attributes]:
    elements = character_sets.encode_for_device(runner.profile, keys)
    if CHARACTER_SET not in keys and str(keys).isascii():
        elements.pop(tag_of(CHARACTER_SET), None)
    command = Command(Operation.C_FIND, sop_class_uid=context.abstract_syntax, priority=0)
    began, matches, seen = time.monotonic(), [], 0
    exchange = await association.ask(
        context, command, encode_data_set(elements, context.transfer_syntax)
    )
    while status.is_pending((response := await exchange.response()).status):
        if seen == own.limit:
            continue  # those that were on their way
        try:
            matches.append(character_sets.read_match(runner, response))
        except MalformedDataSet as error:
            runner.stop_step("malformed", f"An answer cannot be read: {error}.", "Tell its vendor.")
        if (seen := seen + 1) == own.limit:
            what = f"The device stops at {own.limit} matches."
            device = f"It ends the query by a {own.at_limit}, and its user sees no more than those."
            runner.find("warning", "limit", what, device, "Narrow the query, or the peer's answer.")
            if own.at_limit == "release":
                runner.record("C-FIND", about, response.status, began)
                await association.release()
                return matches
            await exchange.cancel()
    if seen == own.limit and response.status == status.CANCELLED:
        runner.record("C-FIND", about, response.status, began)
    else:
        runner.handle_response(response.command, about, began)
    return matches


def is_valid(found: Attributes, keyword: str) -> bool:
    try:
        if vr_of_keyword(keyword) in STR_VR and text(found, keyword):
            check_value(keyword, text(found, keyword))
    except ValueError:
        return False
    return True
