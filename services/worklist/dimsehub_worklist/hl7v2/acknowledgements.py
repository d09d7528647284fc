"""Which acknowledgements a message gets, in original and in enhanced mode (HL7 v2.5.1, 2.9)."""

from dimsehub.settings import Hl7Sender
from dimsehub_worklist.hl7v2.messages import Message, build_ack
from dimsehub_worklist.orders.drafts import ErrorCode, InvalidOrder

_UNSUPPORTED = (ErrorCode.MESSAGE_TYPE, ErrorCode.EVENT, ErrorCode.PROCESSING_ID)
_REJECTIONS = (*_UNSUPPORTED, ErrorCode.STRUCTURE, ErrorCode.INTERNAL)
# HL7 table 0155: whether each condition asks for an acknowledgement of success, and of failure.
_CONDITIONS = {"AL": (True, True), "NE": (False, False), "SU": (True, False), "ER": (False, True)}


def application_code(problem: InvalidOrder | None) -> str:
    return "AA" if not problem else "AR" if problem.error_code in _REJECTIONS else "AE"


def acknowledgements(
    message: Message | None,
    sender: Hl7Sender,
    problem: InvalidOrder | None,
    *,
    is_logged: bool = True,
) -> list[bytes]:
    """None, one or two, in the order in which they are sent."""
    asked = [message.header.text(field).upper() if message else "" for field in (15, 16)]
    code = application_code(problem)
    if sender.original_acknowledgements or not _CONDITIONS.keys() & asked:
        return [build_ack(message, code, problem)]
    accept, application = (_CONDITIONS.get(each, _CONDITIONS["NE"]) for each in asked)
    has_failed = problem is not None
    last = [build_ack(message, code, problem, enhanced=True)] * application[has_failed]
    # CA tells the sender to forget the message. So a refused one gets CA only if it is in the log
    # and the application acknowledgement is going to report the error.
    if not problem or (code == "AE" and is_logged and last):
        return [build_ack(message, "CA", enhanced=True)] * accept[False] + last
    if not accept[True]:
        return last
    code = "CR" if problem.error_code in _UNSUPPORTED else "CE"
    return [build_ack(message, code, problem, enhanced=True)]
