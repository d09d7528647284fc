"""`dimsehub print` and `dimsehub films`."""

import re
from pathlib import Path
from typing import Any

from dimsehub.contracts.calls import printing as calls
from dimsehub.contracts.calls.printing import Output, PrintView
from dimsehub.errors import DimsehubError, UsageError, describe
from dimsehub.util.files import whole_file
from dimsehub_cli import output
from dimsehub_cli.api_client import ask, columns_of, question_for, running_hub, show, show_one
from dimsehub_cli.data_directory import DataDirectory
from dimsehub_cli.dimse.files import find_instances

_LEFT_OUT_SHOWN = 10


def window_of(given: str) -> dict[str, float]:
    found = re.fullmatch(r"(-?\d+(?:\.\d+)?)\s*[/,]\s*(\d+(?:\.\d+)?)", given.strip())
    if not found or not float(found[2]):
        raise UsageError(f"{given!r} is no window. Write its centre and its width, as 40/400.")
    return {"center": float(found[1]), "width": float(found[2])}


def print_images(
    place: DataDirectory, paths: list[Path], values: dict[str, Any], out: Path | None, as_json: bool
) -> None:
    if not (paths or values.keys() & {"studies", "series"}):
        raise UsageError("Name what to print: files, --study UID or --series UID.")
    if out:
        _check_target(out)
    found, question = find_instances(paths), question_for(calls.PRINT, values)
    left_out = [f"{path}: {why}" for path, why in found.unreadable.items()]
    try:
        queued = _lay_out(place, list(found.instances.values()), question, left_out)
    finally:
        for line in left_out[:_LEFT_OUT_SHOWN]:
            output.note(f"Left out {line}.")
        if len(left_out) > _LEFT_OUT_SHOWN:
            output.note(f"Left out {len(left_out) - _LEFT_OUT_SHOWN:,} more.")
    _show(queued, as_json)
    if out:
        for each in queued:
            is_alone = len(queued) == 1 or out.is_dir()
            path = save(
                place, each.id, out if is_alone else out.with_stem(f"{out.stem}-{each.id}"), 1
            )
            (output.note if as_json else output.say)(f"Saved {path}.")
    if found.unreadable:
        raise DimsehubError(f"{output.count(len(found.unreadable), 'file')} could not be read.")


def list_prints(place: DataDirectory, as_json: bool, **wanted: object) -> None:
    _show(ask(place, calls.PRINTS, **wanted), as_json)


def act(place: DataDirectory, action: str, as_json: bool, **values: object) -> None:
    (found,) = ask(place, getattr(calls, action.upper()), **values)
    told = {"outputs": [f"{_outcome(each)} (job {each.job})" for each in found.outputs]}
    show_one(found if as_json else found.model_copy(update=told), as_json)


def save(place: DataDirectory, print_id: str, out: Path, film: int) -> Path:
    """The file appears only when it is whole."""
    _check_target(out)
    name = re.sub(r"\W", "", print_id)
    path = out / f"{name}.pdf" if out.is_dir() else out
    question = calls.Save(id=print_id, preview=film if path.suffix.lower() == ".png" else None)
    try:
        with running_hub(place) as hub, whole_file(path) as file:
            file.writelines(piece.data for piece in hub.ask(calls.SAVE, question))
    except OSError as error:
        raise DimsehubError(f"Cannot write {path}: {describe(error)}.") from None
    return path


def _check_target(out: Path) -> None:
    if not (out.is_dir() or out.suffix.lower() in (".pdf", ".png")):
        raise UsageError(f"{out} is no folder, and ends in neither .pdf nor .png.")


def _lay_out(
    place: DataDirectory, files: list[Path], question: calls.PrintImages, left_out: list[str]
) -> list[PrintView]:
    queued = []
    with running_hub(place) as hub:
        with output.progress_bar("Sending", len(files)) as advance:
            for path in files:
                upload = calls.Upload(content=path.read_bytes())
                question.uploads.append(hub.one(calls.UPLOAD, upload).key)
                advance(len(question.uploads))
        for step in hub.ask(calls.PRINT, question):
            left_out += filter(None, [step.left_out])
            queued += [step.queued] if step.queued else []
    return queued


def _show(found: list[PrintView], as_json: bool) -> None:
    columns = columns_of(
        ID="id", Created="created", Device="peer", Printer="printer", Label="label"
    )
    columns |= columns_of(Size="film_size", Films="films", Images="images", State="state")
    columns["Reason"] = lambda each: next(
        (o.reason for o in each.outputs if o.state == each.state), ""
    )
    show(found, "print", columns, as_json)


def _outcome(each: Output) -> str:
    place = each.to if each.to.lower() == each.kind else f"{each.to}, by {each.kind.upper()}"
    return f"{place}: {'. '.join(filter(None, (each.state, each.reason)))}"
