"""`dimsehub jobs`, `commitments`, `studies`, `events` and `associations`."""

import json
from operator import attrgetter
from typing import Any

from dimsehub.contracts.call import Nothing
from dimsehub.contracts.calls import commitment, events, forwarding, gateway
from dimsehub.contracts.calls.catalogue import WITH_JOBS
from dimsehub.contracts.calls.jobs import JobCalls
from dimsehub.errors import DimsehubError, UsageError
from dimsehub_cli import output
from dimsehub_cli.api_client import ask, columns_of, running_hub, show, show_one
from dimsehub_cli.data_directory import DataDirectory

_WITH_JOBS = [*map(JobCalls, WITH_JOBS)]


def list_jobs(place: DataDirectory, as_json: bool, limit: int, **wanted: object) -> None:
    found = ask(place, *(each.jobs for each in _WITH_JOBS), limit=limit, **wanted)
    found = sorted(found, key=attrgetter("created"), reverse=True)[:limit]
    columns = columns_of(
        ID="id",
        Kind="kind",
        Queue="queue",
        State="state",
        Created="created",
        Subject="subject",
        Reason="reason",
    )
    show(found, "job", columns, as_json)


def act_on_job(place: DataDirectory, action: str, job_id: str, as_json: bool) -> None:
    found = ask(place, *(getattr(each, action) for each in _WITH_JOBS), id=job_id)
    if not found:
        raise UsageError(f"There is no job {job_id}. `dimsehub jobs --all` lists them.")
    show_one(found[0], as_json)


def act_on_failed_jobs(place: DataDirectory, action: str, as_json: bool, **values: object) -> None:
    steps = ask(place, *(getattr(each, f"{action}_failed") for each in _WITH_JOBS), **values)
    changed = sum(step.changed for step in steps)
    skipped = {job_id: why for step in steps for job_id, why in step.skipped.items()}
    if as_json:
        output.print_json({"changed": changed, "skipped": skipped})
    else:
        verb = "Retried" if action == "retry" else "Cancelled"
        output.say(f"{verb} {output.count(changed, 'job')} for {values['queue']}.")
        for job_id, why in skipped.items():
            output.say(f"Skipped {job_id}: {why}")
    if skipped:
        raise DimsehubError(f"Could not {action} {output.count(len(skipped), 'job')}.")


def list_queues(place: DataDirectory, as_json: bool) -> None:
    columns = columns_of(Queue="name", Service="service", Open_jobs="depth", Oldest="oldest")
    columns["Held up by"] = lambda queue: "It is paused." if queue.is_paused else queue.reason
    show(ask(place, *(each.queues for each in _WITH_JOBS)), "queue", columns, as_json)


def pause(place: DataDirectory, queue: str, is_paused: bool) -> None:
    found = ask(place, *(each.pause for each in _WITH_JOBS), queue=queue, is_paused=is_paused)
    depth = output.count(sum(each.depth for each in found), "open job")
    output.say(f"{'Paused' if is_paused else 'Resumed'} {queue}, with {depth}.")


def transfer(
    place: DataDirectory,
    action: str,
    studies: list[str],
    series: list[str],
    as_json: bool,
    **values: object,
) -> None:
    """One job for each study or series. One that is refused does not hold up the others."""
    if series and len({*studies}) > 1:
        raise UsageError("A series is in one study. With --series, give --study once.")
    call = forwarding.SEND if action == "send" else forwarding.RETRIEVE
    parts: list[str | None] = [*series] or [None]
    wanted = dict.fromkeys((study, part) for study in studies for part in parts)
    queued, refusals = [], []
    for study, part in wanted:
        try:
            queued += ask(place, call, study=study, series=part, **values)
        except DimsehubError as error:
            if len(wanted) == 1:
                raise
            refusals.append(f"{part or study} was not queued: {error}")
    if as_json:
        views = [job.model_dump(mode="json") for job in queued]
        output.print_json(views if len(wanted) > 1 else views[0])
    for job in () if as_json else queued:
        output.say(f"Queued. `dimsehub jobs explain {job.id}` shows how it is going.")
    if refusals:
        raise DimsehubError("\n".join(refusals))


def list_commitments(place: DataDirectory, as_json: bool, **wanted: object) -> None:
    columns: dict[str, Any] = {"ID": lambda each: each.id[:12]}
    columns["Asked"] = lambda each: f"{'by' if each.role == 'scp' else 'of'} {each.peer}"
    columns |= columns_of(
        State="state",
        Instances="instances",
        Committed="committed",
        Created="created",
        Reason="reason",
    )
    show(ask(place, commitment.TRANSACTIONS, **wanted), "transaction", columns, as_json)


def act_on_commitment(place: DataDirectory, action: str, transaction: str, as_json: bool) -> None:
    show_one(ask(place, getattr(commitment, action.upper()), id=transaction)[0], as_json)


def show_study(place: DataDirectory, study: str, patient_id: str | None, as_json: bool) -> None:
    (found,) = ask(place, forwarding.STUDY, study=study, patient_id=patient_id)
    if as_json:
        show_one(found, as_json)
        return
    rows = (
        [each.sop_instance_uid, *(_delivery(each.peers.get(peer)) for peer in found.peers)]
        for each in found.instances
    )
    output.print_table(["Instance UID", *found.peers], rows)
    for peer, summary in found.peers.items():
        counts = ", ".join(f"{count} {state}" for state, count in summary.counts.items())
        output.say(f"{peer}: {summary.state} ({counts}, of {len(found.instances)}).")
    if not found.peers:
        output.say("It has not been queued for any peer.")


def _delivery(delivery: forwarding.Delivery | None) -> str:
    return "" if delivery is None else ": ".join(filter(None, (delivery.state, delivery.reason)))


def delete_study(place: DataDirectory, **values: object) -> None:
    deleted = sum(each.instances for each in ask(place, forwarding.DELETE, **values))
    output.say(
        f"Deleted {output.count(deleted, 'instance')}. `dimsehub studies deleted` has the record."
    )


def list_deletions(place: DataDirectory, as_json: bool) -> None:
    columns = columns_of(
        Time="time", Study_UID="study", Instances="instances", Cause="cause", Reason="reason"
    )
    columns["Committed"] = lambda each: "yes" if each.was_committed else "NO"
    show(ask(place, forwarding.DELETIONS), "deletion", columns, as_json)


def list_kept_studies(place: DataDirectory, limit: int, as_json: bool) -> None:
    columns = columns_of(Received="received", Study_UID="study", Reason="reason")
    show(ask(place, forwarding.KEPT, limit=limit), "study", columns, as_json)


def list_outdated(place: DataDirectory, as_json: bool, **wanted: object) -> None:
    columns = columns_of(Peer="peer", Study_UID="study", Corrected="corrected", Rejected="rejected")
    columns["Old identity"] = lambda each: "yes" if each.has_old_identity else "no"
    columns["Being updated"] = lambda each: "yes" if each.is_being_updated else "no"
    show(ask(place, forwarding.OUTDATED, **wanted), "study", columns, as_json)


def update_peer(
    place: DataDirectory, peer: str, study: str | None, *, every: bool, sends: bool
) -> None:
    if bool(study) == every:
        raise UsageError("Name one study, or give --all.")
    call = forwarding.SEND_CORRECTED if sends else forwarding.MARK_CORRECTED
    studies = output.count(len(ask(place, call, peer=peer, study=study)), "study")
    output.say(
        f"Queued {studies} for {peer}." if sends else f"Marked {studies} as corrected at {peer}."
    )


def follow_events(place: DataDirectory, as_json: bool) -> None:
    with running_hub(place) as hub:
        next(stream := hub.ask(events.FOLLOW, Nothing()))
        output.note("Following events. Ctrl-C stops.")
        for event in (event for happened in stream for event in happened.events):
            print(json.dumps(event) if as_json else output.plain(_line(event)), flush=True)


def _line(event: dict[str, Any]) -> str:
    shown = {
        "exam": event.get("correlation_id"),
        "instance": event.get("instance", {}).get("sop_instance_uid"),
    }
    shown |= {
        name: event.get(name)
        for name in (
            "calling_ae",
            "peer",
            "count",
            "instances",
            "cause",
            "order_id",
            "state",
            "status",
        )
    }
    shown |= {name: len(event[name]) for name in ("committed", "failed") if name in event}
    details = " ".join(f"{name}={value}" for name, value in shown.items() if value is not None)
    return f"{str(event.get('time'))[:19]}Z {event.get('name')!s:<19} {details}"


def list_dead_letters(place: DataDirectory, as_json: bool) -> None:
    columns = columns_of(ID="id", Time="time", Group="group", Exam="key", Reason="reason")
    show(ask(place, events.DEAD_LETTERS), "dead letter", columns, as_json)


def replay(place: DataDirectory, ids: list[str] | None) -> None:
    output.say(f"Replayed {output.count(len(ask(place, events.REPLAY, ids=ids)), 'event')}.")


def list_associations(place: DataDirectory, as_json: bool) -> None:
    columns = columns_of(
        Calling="calling_ae", Called="called_ae", Host="host", Since="since", Gateway="gateway"
    )
    show(ask(place, gateway.ASSOCIATIONS), "open association", columns, as_json)
