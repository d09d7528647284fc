"""This module sends a C-FIND as a device does, for both worklist and study queries."""

import time

from pydicom.valuerep import STR_VR

from dimsehub.dicom import status
from dimsehub.dicom.attributes import CHARACTER_SET, Attributes, text, vr_of_keyword
from dimsehub.dicom.elements import MalformedDataSet, tag_of
from dimsehub.dicom.net.association import Association
from dimsehub.dicom.net.commands import Command, Operation
from dimsehub.dicom.net.negotiation import AcceptedContext
from dimsehub.dicom.writer import encode_data_set
from dimsehub.settings.dicom_values import check_value
from dimsehub_emulator import character_sets
from dimsehub_emulator.profiles.schema import FindBehaviour
from dimsehub_emulator.step_runner import StepRunner


async def find(
    runner: StepRunner,
    behaviour: FindBehaviour,
    association: Association,
    context: AcceptedContext,
    keys: Attributes,
    about: str,
) -> list[Attributes]:
    """Return the matches. A device with a limit cancels or releases when it reaches the limit."""
    elements = character_sets.encode_for_device(runner.profile, keys)
    if CHARACTER_SET not in keys and str(keys).isascii():
        elements.pop(tag_of(CHARACTER_SET), None)
    command = Command(Operation.C_FIND, sop_class_uid=context.abstract_syntax, priority=0)
    began = time.monotonic()
    matches: list[Attributes] = []
    exchange = await association.request(
        context, command, encode_data_set(elements, context.transfer_syntax)
    )
    while status.is_pending((response := await exchange.response()).status):
        if len(matches) == behaviour.limit:
            continue  # the peer sent this match before it saw the C-CANCEL
        try:
            matches.append(character_sets.read_match(runner, response))
        except MalformedDataSet as error:
            runner.stop_step(
                "malformed", f"A response cannot be read: {error}.", "Tell the peer's vendor."
            )
        if len(matches) == behaviour.limit:
            runner.add_finding(
                "warning",
                "limit",
                f"The device stops at {behaviour.limit} matches.",
                device=(
                    f"The device ends the query with a {behaviour.at_limit}, and its user does "
                    "not see the other matches."
                ),
                remedy="Narrow the query, or configure the peer to return fewer matches.",
            )
            if behaviour.at_limit == "release":
                runner.record("C-FIND", about, response.status, began)
                await association.release()
                return matches
            await exchange.cancel()
    if len(matches) == behaviour.limit and response.status == status.CANCELLED:
        runner.record("C-FIND", about, response.status, began)
    else:
        runner.handle_response(response.command, about, began)
    return matches


def is_valid(match: Attributes, keyword: str) -> bool:
    """Return whether an attribute of a match is valid for its VR. An empty one is valid."""
    try:
        if vr_of_keyword(keyword) in STR_VR and text(match, keyword):
            check_value(keyword, text(match, keyword))
    except ValueError:
        return False
    return True
