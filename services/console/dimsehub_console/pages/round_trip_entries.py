"""The timeline entries for round trips to de-identified peers, held instances and tags."""

from collections.abc import Iterator

from dimsehub.contracts.calls import forwarding
from dimsehub.contracts.calls.exams import TimelineEntry
from dimsehub.contracts.calls.holds import DISMISS_ROUND_TRIP, HoldView, RoundTripView
from dimsehub.contracts.calls.jobs import IdRequest
from dimsehub.contracts.calls.tags import TaggedStudy
from dimsehub.util.wording import count
from dimsehub_console.pages.remedies import remedy
from dimsehub_console.pages.timeline_entries import timeline_entry


def round_trip_entries(trip: RoundTripView) -> Iterator[TimelineEntry]:
    """Yield what happened after the send, which has a timeline entry of its own."""
    peer = trip.peer
    known_as = f"{peer} knows the patient as {trip.pseudonym}."
    if trip.results:
        headline = f"Re-identified {count(trip.results, 'result')} from {peer}"
        yield timeline_entry("received", trip.returned, "good", headline, known_as)
    elif trip.state == "waiting":
        headline = f"Waiting for a result from {peer}"
        yield timeline_entry("forwarded", None, "waiting", headline, known_as)
    elif trip.state == "dismissed":
        headline = f"No longer waiting for a result from {peer}"
        yield timeline_entry("forwarded", None, "waiting", headline, known_as)
    elif trip.state == "overdue":
        send_request = forwarding.TransferRequest(study=trip.study, peer=peer)
        remedies = [
            remedy("Send the whole study again", forwarding.SEND, send_request),
            remedy("Stop waiting", DISMISS_ROUND_TRIP, IdRequest(id=trip.id)),
        ]
        headline = f"The result from {peer} is overdue"
        yield timeline_entry("forwarded", trip.due, "bad", headline, known_as, remedies)


def hold_entry(hold: HoldView) -> TimelineEntry:
    headline = f"Held {count(hold.instances, 'instance')} from {hold.calling_ae or 'a medium'}"
    entry = timeline_entry("received", hold.received, "bad", headline, hold.explanation)
    entry.hold = hold.id
    return entry


def tag_entry(tagged: TaggedStudy) -> TimelineEntry:
    headline = f"A hook has tagged {count(tagged.instances, 'instance')} as {tagged.tag}"
    return timeline_entry("received", None, "good", headline)
