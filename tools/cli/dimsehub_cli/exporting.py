"""`dimsehub media`: the media that the hub makes."""

import tempfile
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from dimsehub.contracts.calls import media as calls
from dimsehub.contracts.calls.jobs import ById
from dimsehub.contracts.calls.media import Download, Export, MediaView, VolumeView
from dimsehub.dicom.media_profiles import profile_named
from dimsehub.errors import DimsehubError, Unavailable, UsageError, describe
from dimsehub.platform.adapters.http_calls import BlockingHttpCalls
from dimsehub.util.files import check_room, make_durable_folder, whole_file, write_behind
from dimsehub.util.wording import count, size
from dimsehub_cli import output
from dimsehub_cli.asking import ask, columns_of, question_for, running_hub, show, show_one
from dimsehub_cli.place import Place

_FILES = (".iso", ".zip")
_LEFT_OUT_SHOWN = 20


def export(
    place: Place,
    values: Mapping[str, object],
    out: Path | None,
    wait: bool,
    as_json: bool,
    existing: str = "keep",
) -> None:
    wish = question_for(calls.EXPORT, values)
    say = output.note if as_json else output.say
    if out:
        _check_target(out, existing)
    elif existing != "keep":
        raise UsageError(f"--{existing} goes with --out. A burner has the setting `append`.")
    with running_hub(place) as hub:
        view = hub.one(calls.EXPORT, wish)
        try:
            if wish.to and not (wait or wish.dry_run):
                say(f"Queued. `dimsehub media explain {view.id}` shows how it is going.")
            else:
                view = _follow(hub, view)
            for volume in view.volumes:
                if wish.dry_run:
                    say(f"{_volume_line(volume)}, at most {size(volume.size_on_disc)} on a disc.")
                elif out:
                    say(_save(hub, view, volume, out, existing, capacity=_capacity(wish)))
                else:
                    say(f"{_volume_line(volume)}, written at {wish.to}.")
        finally:
            if not wish.to:  # nobody else wants it, and it holds patient data
                with suppress(DimsehubError):
                    view = hub.one(calls.DISCARD, ById(id=view.id))
    if as_json:
        show_one(view, as_json)
    if faults := sum(each.is_fault for each in view.left_out):
        raise DimsehubError(f"{count(faults, 'instance')} could not be put on it.")


def save(place: Place, medium: str, out: Path, existing: str = "keep") -> None:
    _check_target(out, existing)
    with running_hub(place) as hub:
        view = hub.one(calls.EXPLAIN, ById(id=medium))
        if not view.volumes:
            raise UsageError(f"Medium {medium} is {view.state}, and has no volume yet.")
        for volume in view.volumes:
            output.say(_save(hub, view, volume, out, existing, (*_FILES, ".png")))


def list_media(place: Place, as_json: bool, **wanted: object) -> None:
    columns = columns_of(ID="id", Created="created", From="peer", To="to")
    columns["Patient"] = lambda each: "; ".join(each.patients[:1]) + ", …" * bool(each.patients[1:])
    columns |= {"Volumes": lambda each: len(each.volumes) or "", "State": _state}
    show(ask(place, calls.MEDIA, **wanted), "order", columns | columns_of(Reason="reason"), as_json)


def act(place: Place, action: str, medium: str, as_json: bool) -> None:
    (view,) = ask(place, getattr(calls, action.upper()), id=medium)
    told = {
        "volumes": list(map(_volume_line, view.volumes)),
        "left_out": [f"{each.sop_instance_uid}: {each.reason}" for each in view.left_out],
        "state": _state(view),
        "percent": None,
        "subjects": None,
        "written": count(view.written, "volume") if view.to else None,
    }
    show_one(view if as_json else view.model_copy(update=told), as_json)


def _state(view: MediaView) -> str:
    return f"{view.state} {view.percent}%" if view.state in ("preparing", "writing") else view.state


def _volume_line(volume: VolumeView) -> str:
    amount = f"{count(volume.instances, 'instance')}, {size(volume.size)}"
    return f"Volume {volume.number} ({volume.file_set_id}): {amount}"


def _follow(hub: BlockingHttpCalls, view: MediaView) -> MediaView:
    told = ""
    with output.progress_bar("Making", 100) as advance:
        for view in hub.ask(calls.WATCH, ById(id=view.id)):  # noqa: B020
            advance(view.percent)
            if view.state == "waiting" and view.reason != told:
                output.note(f"Medium {view.id} is waiting. {(told := view.reason)}")
    _tell_left_out(view)
    if view.state in ("failed", "cancelled"):
        raise DimsehubError(view.reason or "It was cancelled.")
    return view


def _tell_left_out(view: MediaView) -> None:
    for each in view.left_out[:_LEFT_OUT_SHOWN]:
        (output.complain if each.is_fault else output.note)(
            f"{each.sop_instance_uid}: {each.reason}"
        )
    for reason, more in Counter(each.reason for each in view.left_out[_LEFT_OUT_SHOWN:]).items():
        output.note(f"{more:,} more: {reason}")
    if view.left_out[_LEFT_OUT_SHOWN:]:
        output.note(f"`dimsehub media explain {view.id}` lists them all.")


def _capacity(wish: Export) -> int | None:
    return wish.capacity or (profile_named(wish.profile).capacity if wish.profile else None)


def _check_target(out: Path, existing: str) -> None:
    if existing == "append" and out.suffix.lower() == ".zip":
        raise UsageError("--append adds to an .iso. A folder is added to anyway, and a .zip never.")
    if out.suffix.lower() in _FILES and out.is_dir():
        raise UsageError(f"{out} is a folder. Name a file, or a folder with another ending.")
    if out.suffix.lower() not in (*_FILES, ".png") and out.exists() and not out.is_dir():
        raise UsageError(f"{out} is a file. Name a folder, or a file that ends in .iso or .zip.")


def _save(
    hub: BlockingHttpCalls,
    view: MediaView,
    volume: VolumeView,
    out: Path,
    existing: str,
    files: tuple[str, ...] = _FILES,
    capacity: int | None = None,
) -> str:
    """Returns what to tell the user."""
    is_file, which = out.suffix.lower() in files, Download(id=view.id, volume=volume.number)
    if len(view.volumes) > 1:
        if existing == "append" and is_file:
            raise UsageError("It needs several volumes, so it cannot be added to one image.")
        number = f"{volume.number:0{len(str(len(view.volumes)))}}"
        out = out.with_stem(f"{out.stem}-{number}") if is_file else out / f"VOL{number}"
    is_there = is_file and out.suffix.lower() in _FILES and out.is_file()
    try:
        if is_there and existing == "append":
            there = _add_to_image(hub, which, out, capacity)
        else:
            if is_there and existing == "keep":
                _check_nothing_is_lost(hub, which, out)
            there = _to_file(hub, which, volume, out) if is_file else _to_folder(hub, which, out)
    except OSError as error:
        raise DimsehubError(f"Cannot write {out}: {describe(error)}.") from None
    except Unavailable as error:  # only the hub knows why it cut the file off
        raise DimsehubError(hub.one(calls.EXPLAIN, ById(id=view.id)).reason or str(error)) from None
    if out.suffix.lower() == ".png" and is_file:
        return f"Saved the label of volume {volume.number} as {out}."
    said = f"{_volume_line(volume)}, in {out}."
    said += " It replaces the file that was there." * (is_there and existing != "append")
    return said + f" {there:,} of them were there already." * bool(there)


def _check_nothing_is_lost(hub: BlockingHttpCalls, which: Download, out: Path) -> None:
    from dimsehub_media.carriers.image_update import directory_in, instances_in, patients_in
    from dimsehub_media.filesets.directory import DICOMDIR, Directory

    if not (there := directory_in(out)):
        return
    asked = which.model_copy(update={"form": "files", "files": [DICOMDIR]})
    own = Directory.decode(b"".join(chunk.data for chunk in hub.ask(calls.DOWNLOAD, asked)))
    if lost := instances_in(there) - instances_in(own):
        whose = ", and it has another patient's" * bool(patients_in(there) - patients_in(own))
        add = "add to it with --append, " * (out.suffix.lower() == ".iso")
        raise UsageError(
            f"{out} has {count(len(lost), 'instance')} that this export lacks{whose}. "
            f"Name another file, {add}or overwrite it with --replace."
        )


def _add_to_image(hub: BlockingHttpCalls, which: Download, out: Path, capacity: int | None) -> int:
    """The image is made anew beside the old one, which it replaces only when it is whole."""
    from dimsehub_media.carriers.image_update import directory_in, image_of, unpack_image

    with tempfile.TemporaryDirectory(prefix=f".{out.name}.", dir=out.parent) as scratch:
        udf, directory = unpack_image(out, folder := Path(scratch)), directory_in(out)
        there = _to_folder(hub, which, folder)
        length, pieces = image_of(folder, directory.file_set_id if directory else "", udf)
        if capacity and length > capacity:
            raise UsageError(
                f"With this export {out} would have {size(length)}, and the medium holds "
                f"{size(capacity)}. Name another file."
            )
        check_room(out.parent, [length])
        with whole_file(out) as file:
            file.writelines(pieces)
    return there


def _to_file(hub: BlockingHttpCalls, which: Download, volume: VolumeView, out: Path) -> int:
    form = out.suffix.lower()[1:]
    asked = {"form": "files", "files": ["LABEL.PNG"]} if form == "png" else {"form": form}
    make_durable_folder(out.parent)
    check_room(out.parent, [volume.size_on_disc] if form == "iso" else [])
    with whole_file(out) as file, output.progress_bar("Writing", 100) as advance:
        chunks = hub.ask(calls.DOWNLOAD, which.model_copy(update=asked))
        for written in write_behind(file, (chunk.data for chunk in chunks)):
            advance(100 * written // volume.size_on_disc)
    return 0


def _to_folder(hub: BlockingHttpCalls, which: Download, out: Path) -> int:
    from dimsehub.util.text_images import Lettering
    from dimsehub_media.carriers.folders import add_to_folder

    def fetch(paths: list[str]) -> Iterator[bytes]:
        asked = which.model_copy(update={"form": "files", "files": paths})
        return (chunk.data for chunk in hub.ask(calls.DOWNLOAD, asked))

    listing = hub.one(calls.FILES, calls.OfVolume(id=which.id, volume=which.volume))
    with output.progress_bar("Writing", 100) as advance:
        for step in add_to_folder(out, listing, fetch, Lettering(None)):
            advance(step.percent)
    return step.already_there
