"""The timeline entries for orders, MPPS, storage commitment, prints, media and corrections."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import datetime

from dimsehub.contracts.calls import commitment, corrections, forwarding, media, printing, worklist
from dimsehub.contracts.calls.exams import Moment, Remedy, Stage, Tone
from dimsehub.contracts.calls.jobs import ById
from dimsehub.dicom.attributes import text
from dimsehub.dicom.value_formats import day
from dimsehub.dicom.worklist import START_DATE, STATION, STEP_DESCRIPTION
from dimsehub.settings import Settings
from dimsehub.util.wording import count, listed
from dimsehub_console.pages.remedies import explain_missing_instances, remedy


def timeline_entry(
    stage: Stage,
    time: datetime | None,
    tone: Tone,
    headline: str,
    cause: str = "",
    remedies: Iterable[Remedy] = (),
) -> Moment:
    return Moment(
        stage=stage, time=time, tone=tone, what=headline, cause=cause, remedies=list(remedies)
    )


def tone_of(state: str) -> Tone:
    """Return the tone for the state of a job, a transaction, a print or a media order."""
    if state in ("done", "ready"):
        return "good"
    if state in ("failed", "cancelled", "refused", "expired"):
        return "bad"
    return "waiting"


def order_entries(order: worklist.OrderView) -> Iterator[Moment]:
    stations = text(order.attributes, STATION).replace("\\", ", ")
    start_date = day(text(order.attributes, START_DATE))
    summary = listed(text(order.attributes, STEP_DESCRIPTION), start_date, stations)
    cause = ""
    if order.state == "scheduled" and not stations:
        cause = (
            "The order has no Scheduled Station AE Title, so a device that queries the worklist "
            "by its own AE title does not get it."
        )
    yield timeline_entry("ordered", order.created, "good", f"Ordered: {summary}", cause)
    if order.state == "held":
        headline = "The RIS has put the order on hold"
        yield timeline_entry("ordered", order.changed, "waiting", headline)
    if order.state in ("cancelled", "withdrawn"):
        yield timeline_entry("ordered", order.changed, "bad", f"The order was {order.state}")


def mpps_entries(mpps: worklist.StepView, settings: Settings) -> list[Moment]:
    return [_mpps_start_entry(mpps), _mpps_end_entry(mpps, settings)]


def _mpps_start_entry(mpps: worklist.StepView) -> Moment:
    remarks = ["No order matches this MPPS."] if "unscheduled" in mpps.findings else []
    for difference in mpps.differences:
        source = "MPPS" if difference.found_in == "step" else "images"
        remarks.append(
            f"{difference.keyword} is {difference.ordered} in the order, "
            f"but {difference.found} in the {source}."
        )
    tone: Tone = "bad" if mpps.differences else "good"
    headline = f"Started on {mpps.peer}"
    return timeline_entry("started", mpps.created, tone, headline, " ".join(remarks))


def _mpps_end_entry(mpps: worklist.StepView, settings: Settings) -> Moment:
    if "in progress" in mpps.findings:
        headline = f"The MPPS on {mpps.peer} is still in progress"
        return timeline_entry("completed", None, "waiting", headline)
    headline = f"{mpps.status.capitalize()} on {mpps.peer}"
    if "missing" in mpps.findings:
        cause, remedies = explain_missing_instances(mpps, settings)
        return timeline_entry("completed", mpps.changed, "bad", headline, cause, remedies)
    tone: Tone = "waiting" if "unchecked" in mpps.findings else "good"
    headline += f", with {count(mpps.instances, 'instance')}"
    return timeline_entry("completed", mpps.changed, tone, headline, " ".join(mpps.notes))


def commitment_entries(transactions: list[commitment.TransactionView]) -> Iterator[Moment]:
    """Yield an entry for each transaction, but merge the successful ones of each peer and role."""
    successful = defaultdict(list)
    for transaction in transactions:
        if transaction.state == "done" and transaction.committed == transaction.instances:
            successful[transaction.role, transaction.peer].append(transaction)
        else:
            yield _commitment_entry(transaction)
    for group in successful.values():
        total = sum(transaction.instances for transaction in group)
        reason = f"This took {len(group):,} transactions." if len(group) > 1 else ""
        totals = {"instances": total, "committed": total, "reason": reason}
        yield _commitment_entry(group[0].model_copy(update=totals))


def _commitment_entry(transaction: commitment.TransactionView) -> Moment:
    has_failed_instances = transaction.committed not in (None, transaction.instances)
    report_is_failing = transaction.state == "reporting" and transaction.reason
    tone: Tone = "bad" if has_failed_instances or report_is_failing else tone_of(transaction.state)
    remedies = [remedy("Retry", commitment.RETRY, ById(id=transaction.id))] if tone == "bad" else []
    headline = _commitment_headline(transaction)
    cause = transaction.reason
    return timeline_entry("committed", transaction.created, tone, headline, cause, remedies)


def _commitment_headline(transaction: commitment.TransactionView) -> str:
    peer = transaction.peer
    instances = count(transaction.instances, "instance")
    if transaction.committed is None:
        if transaction.role == "scu":
            return f"Requesting storage commitment of {instances} from {peer}"
        return f"{peer} has requested storage commitment of {instances}"
    if transaction.committed != transaction.instances:
        instances = f"{transaction.committed:,} of {instances}"
    if transaction.role == "scu":
        return f"{peer} committed {instances}"
    if transaction.state == "done":
        return f"Committed {instances} for {peer}"
    return f"Committed {instances} for {peer}, but it has not accepted the report"


def print_entry(view: printing.PrintView) -> Moment:
    tone = tone_of(view.state)
    films = f"{count(view.films, 'film')} to {view.printer}"
    headline = f"Printed {films}" if tone == "good" else f"Printing {films}: {view.state}"
    last_outputs = {output.to: output for output in view.outputs}  # a reprint replaces the earlier
    cause = " ".join(output.reason for output in last_outputs.values() if output.reason)
    remedies = []
    if tone == "bad":
        remedies.append(remedy("Print again", printing.REPRINT, printing.Reprint(id=view.id)))
    return timeline_entry("printed", view.created, tone, headline, cause, remedies)


def media_entry(view: media.MediaView) -> Moment:
    tone = tone_of(view.state)
    volumes = count(len(view.volumes), "volume")
    if tone != "good":
        headline = f"Media order for {view.to or 'download'}: {view.state}"
    elif view.to:
        headline = f"Burnt {volumes} on {view.to}"
    else:
        headline = f"Prepared {volumes} for download"
    cause = view.reason
    if view.left_out and not cause:
        cause = f"The hub left out {count(len(view.left_out), 'instance')}."
    remedies = [remedy("Retry", media.RETRY, ById(id=view.id))] if tone == "bad" else []
    return timeline_entry("burnt", view.created, tone, headline, cause, remedies)


def correction_entry(view: corrections.CorrectionView) -> Moment:
    headline = f"Correction ({view.kind.replace('-', ' ')}) by {view.by}: {view.state}"
    tone: Tone = "good"
    if view.trouble:
        tone = "bad"
    elif view.state in ("applying", "undoing"):
        tone = "waiting"
    remedies = []
    if view.state == "applied":
        remedies.append(remedy("Undo", corrections.UNDO, corrections.Undo(id=view.id)))
    cause = view.trouble or view.reason
    return timeline_entry("corrected", view.time, tone, headline, cause, remedies)


def deletion_entry(deletion: forwarding.Deletion) -> Moment:
    method = "by hand" if deletion.cause == "by hand" else f"by retention ({deletion.cause})"
    headline = f"Deleted {count(deletion.instances, 'instance')} {method}"
    warning = "" if deletion.was_committed else "Not all of them had been committed by an archive."
    cause = f"{warning} {deletion.reason}".strip()
    return timeline_entry("deleted", deletion.time, "good", headline, cause)
