"""Choose a message's acknowledgements, in original or enhanced mode (HL7 v2.5.1, section 2.9)."""

from typing import NamedTuple

from dimsehub.settings import Hl7Sender
from dimsehub_worklist.hl7v2.messages import Message, build_ack
from dimsehub_worklist.orders.drafts import ErrorCode, InvalidOrder

_UNSUPPORTED = (ErrorCode.MESSAGE_TYPE, ErrorCode.EVENT, ErrorCode.PROCESSING_ID)
_REJECTIONS = (*_UNSUPPORTED, ErrorCode.STRUCTURE, ErrorCode.INTERNAL)


class _Condition(NamedTuple):
    """When the sender wants an acknowledgement, according to MSH-15 or MSH-16."""

    on_success: bool
    on_failure: bool


# HL7 table 0155: always, never, only on success, and only on error.
_CONDITIONS = {
    "AL": _Condition(on_success=True, on_failure=True),
    "NE": _Condition(on_success=False, on_failure=False),
    "SU": _Condition(on_success=True, on_failure=False),
    "ER": _Condition(on_success=False, on_failure=True),
}


def application_code(problem: InvalidOrder | None) -> str:
    """Return AA (accept), AE (error) or AR (reject), as in HL7 table 0008."""
    if not problem:
        return "AA"
    return "AR" if problem.error_code in _REJECTIONS else "AE"


def acknowledgements(
    message: Message | None,
    sender: Hl7Sender,
    problem: InvalidOrder | None,
    *,
    is_logged: bool = True,
) -> list[bytes]:
    """Return zero, one or two acknowledgements, in the order in which they are sent."""
    requested = [message.header.text(field).upper() if message else "" for field in (15, 16)]
    code = application_code(problem)
    if sender.original_acknowledgements or not _CONDITIONS.keys() & requested:
        return [build_ack(message, code, problem)]
    accept, application = (_CONDITIONS.get(each, _CONDITIONS["NE"]) for each in requested)
    wants_application_ack = application.on_failure if problem else application.on_success
    application_acks = []
    if wants_application_ack:
        application_acks.append(build_ack(message, code, problem, enhanced=True))
    # CA tells the sender that it may discard the message. A refused message therefore gets CA only
    # if it is in the HL7 log and an application acknowledgement will report the error.
    if not problem or (code == "AE" and is_logged and application_acks):
        if accept.on_success:
            return [build_ack(message, "CA", enhanced=True), *application_acks]
        return application_acks
    if not accept.on_failure:
        return application_acks
    code = "CR" if problem.error_code in _UNSUPPORTED else "CE"
    return [build_ack(message, code, problem, enhanced=True)]
