"""`dimsehub orders` and `dimsehub steps`."""

import sys
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from dimsehub.contracts.calls import worklist
from dimsehub.contracts.calls.worklist import (
    Difference,
    OrderFile,
    OrderView,
    StepView,
    ValueChange,
)
from dimsehub.dicom.worklist import STATION, flat_steps
from dimsehub.errors import UsageError, describe
from dimsehub_cli import output
from dimsehub_cli.api_client import ask, columns_of, show, show_one
from dimsehub_cli.data_directory import DataDirectory
from dimsehub_cli.dimse import identifiers

_SUFFIXES = (".wl", ".csv", ".tsv", ".json", ".hl7")
_MISSING_SHOWN = 20
_OPEN = ("scheduled", "started", "held")
_RESULTS = {  # what was done, and what a dry run would do
    "created": ("Created.", "It would be created."),
    "updated": ("Updated:", "It would be updated:"),
    "unchanged": ("Unchanged.", "It would be unchanged."),
}


def list_orders(
    place: DataDirectory, arguments: list[str] | None, every: bool, limit: int | None, as_json: bool
) -> None:
    (keys,) = flat_steps(identifiers.parse(arguments, None, None))
    states = () if every else _OPEN
    found = ask(place, worklist.ORDERS, keys=keys, states=states, limit=limit)
    _show_orders(found[::-1], as_json, list(keys))


def add(place: DataDirectory, arguments: list[str], as_json: bool, **options: object) -> None:
    if bare := [each for each in arguments if "=" not in each]:
        raise UsageError(f"{bare[0]!r} is not KEY=VALUE. Put a value with spaces in quotes.")
    order = identifiers.each_once(each.partition("=")[::2] for each in arguments)
    (added,) = found = ask(place, worklist.ADD, orders=[order], **options)
    _show_orders(found, as_json)
    if not as_json:
        output.say(_RESULTS[added.result][bool(options["dry_run"])])
        for change in added.changes:
            output.say(f"  {_change(change)}")
    if added.result != "created":
        output.note("It is like an order that was there. To add another, give --new.")
    if added.state not in _OPEN:
        output.note(f"That order is {added.state}, so it is not on the worklist.")
    elif STATION not in added.attributes:
        output.note(f"It has no {STATION}, so a device that asks by its title will not see it.")


def import_files(place: DataDirectory, paths: list[Path], as_json: bool, **options: object) -> None:
    (result,) = ask(place, worklist.IMPORT, files=list(_files(paths)), **options)
    if as_json:
        show_one(result, as_json)
        return
    total = output.count(result.new + result.changed + result.unchanged, "order")
    verb = "Would import" if options["dry_run"] else "Imported"
    output.say(
        f"{verb} {total}: {result.new:,} new, {result.changed:,} changed, "
        f"{result.unchanged:,} as before."
    )
    for each in result.orders:
        output.say(f"{each.where}: order {each.id}, {each.patient_name} ({each.patient_id})")
        for change in each.changes:
            output.say(f"  {_change(change)}")
        for edit in each.kept:
            output.say(f"  {edit.keyword} stays {edit.new!r}, as edited; the file has {edit.old!r}")
    for note in result.notes:
        output.note(note)


def cancel(place: DataDirectory, order: str, as_json: bool) -> None:
    _show_orders(ask(place, worklist.CANCEL, id=order), as_json)


def list_upstream(place: DataDirectory, as_json: bool) -> None:
    columns = columns_of(
        Peer="peer", Orders="orders", Answered="answered", Tried="tried", Failure="reason"
    )
    show(ask(place, worklist.UPSTREAM), "provider", columns, as_json)


def list_steps(place: DataDirectory, as_json: bool, **wanted: object) -> None:
    found = ask(place, worklist.STEPS, **wanted)
    columns = columns_of(Reported="created", Device="peer", Name="patient_name")
    columns["Accession"] = lambda step: ", ".join(step.accession_numbers)
    columns |= columns_of(Status="status", Instances="instances")
    columns |= {"Result": _result, **columns_of(Step_UID="uid")}
    show(found, "step", columns, as_json)
    for step in () if as_json else found:
        if "missing" in step.findings:
            output.say(f"\nMissing from step {step.uid}:")
            output.say("\n".join(f"  {uid}" for uid in step.missing[:_MISSING_SHOWN]))
            if len(step.missing) > _MISSING_SHOWN:
                output.say(f"  and more, which `dimsehub steps explain {step.uid}` lists")


def explain_step(place: DataDirectory, step: str, as_json: bool) -> None:
    found = ask(place, worklist.EXPLAIN_STEP, id=step)
    if as_json:
        output.print_json([each.model_dump(mode="json") for each in found])
    for index, each in enumerate(() if as_json else found):
        if index:
            output.say("")
        told = {"attributes": {}, "differences": [*map(_difference, each.differences)]}
        show_one(each.model_copy(update=told), as_json)


def _show_orders(found: Sequence[OrderView], as_json: bool, more: Sequence[str] = ()) -> None:
    def value(keyword: str, order: OrderView) -> str:
        return identifiers.cell(keyword, order.attributes.get(keyword, ""))

    headings = {keyword: keyword for keyword in (*identifiers.ORDER_COLUMNS, *more)}
    columns: dict[str, Any] = columns_of(ID="id", State="state")
    columns |= {h: partial(value, k) for k, h in (headings | identifiers.ORDER_COLUMNS).items()}
    show(found, "order", columns, as_json)


def _change(each: ValueChange) -> str:
    return f"{each.keyword}: {each.old!r} -> {each.new!r}"


def _result(step: StepView) -> str:
    keywords = ", ".join(dict.fromkeys(each.keyword for each in step.differences))
    told = {"missing": f"missing {len(step.missing)}", "differs": f"differs in {keywords}"}
    return "; ".join(told.get(finding, finding) for finding in step.findings)


def _difference(each: Difference) -> str:
    return (
        f"{each.keyword} is {each.ordered!r} in the order and {each.found!r} in the {each.found_in}"
    )


def _files(paths: list[Path]) -> Iterator[OrderFile]:
    for path in paths:
        if str(path) == "-":
            yield OrderFile(name="Standard input", content=sys.stdin.buffer.read())
            continue
        found = [path]
        if path.is_dir():
            found = sorted(
                p for p in path.rglob("*") if p.suffix.lower() in _SUFFIXES and p.is_file()
            )
            if not found:
                raise UsageError(f"{path} holds no file that ends in {', '.join(_SUFFIXES)}.")
        for each in found:
            try:
                yield OrderFile(name=output.plain(str(each)), content=each.read_bytes())
            except OSError as error:
                raise UsageError(f"Cannot read {each}: {describe(error)}.") from None
