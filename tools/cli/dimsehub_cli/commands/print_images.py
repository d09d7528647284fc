"""`dimsehub print` lays out studies or files on films, and prints them."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from dimsehub.errors import DimsehubError, UsageError
from dimsehub.util.wording import count
from dimsehub_cli import output
from dimsehub_cli.api_client import HubApi, build_request, without_none
from dimsehub_cli.commands.films import (
    Copies,
    Destination,
    Priority,
    check_save_target,
    save_print,
    show_prints,
)
from dimsehub_cli.options import Data, Json, OwnerId

if TYPE_CHECKING:
    from dimsehub.contracts.calls.printing import PrintImages, PrintView

_MAX_SKIPPED_SHOWN = 10


def print_images(
    paths: Annotated[
        list[Path] | None,
        Argument(metavar="[PATH]...", help="DICOM files to print, or directories of them."),
    ] = None,
    study: Annotated[
        list[str] | None, Option(metavar="UID", help="Print this study, which the hub has stored.")
    ] = None,
    series: Annotated[
        list[str] | None, Option(metavar="UID", help="Print only this series.")
    ] = None,
    patient_id: OwnerId = None,
    to: Destination = None,
    out: Annotated[
        Path | None, Option(metavar="PATH", help="Also save the PDF to this file or directory.")
    ] = None,
    archive: Annotated[
        bool, Option("--archive", help="Also store the films in their study.")
    ] = False,
    layout: Annotated[
        str | None,
        Option(
            metavar="CxR",
            help="The columns and rows of images on a film, such as 3x4. "
            "The default is the smallest grid that fits, up to 4x5.",
        ),
    ] = None,
    size: Annotated[
        str | None, Option(metavar="NAME", help="The film size, such as 14INX17IN or A4.")
    ] = None,
    landscape: Annotated[
        bool | None, Option("--landscape/--portrait", help="The orientation of the film.")
    ] = None,
    window: Annotated[
        str | None, Option(metavar="C/W", help="The window centre and width, such as 40/400.")
    ] = None,
    subtract: Annotated[
        bool | None,
        Option(help="Subtract the mask of a DSA run. The default is what the run recommends."),
    ] = None,
    overlays: Annotated[bool, Option(help="Draw overlays, shutters and annotations.")] = True,
    presentation_states: Annotated[
        bool, Option(help="Apply the newest presentation state of each image.")
    ] = True,
    all_frames: Annotated[
        bool,
        Option(
            "--all-frames",
            help="Print every frame of a multi-frame image, not only the middle one.",
        ),
    ] = False,
    captions: Annotated[
        bool, Option(help="Print the patient, the series and the window with each image.")
    ] = True,
    copies: Copies = None,
    priority: Priority = None,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Lay out studies or files on films, and print them.

    The running hub makes one print for each study. Without --to, it uses its own virtual printer,
    which writes a PDF unless the settings say otherwise.

    Examples:
        dimsehub print --study 1.2.3 --layout 3x4 --to DRYVIEW
        dimsehub print ./images --size A4 --out films.pdf
    """
    from dimsehub.contracts.calls.printing import PRINT
    from dimsehub_cli.dimse.files import scan_paths

    fields = without_none(
        studies=study,
        series=series,
        patient_id=patient_id,
        to=to,
        archive=archive,
        layout=layout,
        film_size=size,
        window=_parse_window(window) if window else None,
        subtract=subtract,
        overlays=overlays,
        presentation_states=presentation_states,
        all_frames=all_frames,
        captions=captions,
        copies=copies,
        priority=priority,
    )
    if landscape is not None:
        fields["orientation"] = "landscape" if landscape else "portrait"
    if not (paths or study or series):
        raise UsageError("Name what to print: files, --study UID or --series UID.")
    if out:
        check_save_target(out)
    files = scan_paths(paths or [])
    request = build_request(PRINT, fields)

    api = HubApi(data)
    skipped = [f"{path}: {reason}" for path, reason in files.unreadable.items()]
    try:
        prints = _queue_prints(api, list(files.paths.values()), request, skipped)
    finally:
        _report_skipped(skipped)
    show_prints(prints, as_json)
    if out:
        _save_prints(api, prints, out, as_json)
    if files.unreadable:
        raise DimsehubError(f"{count(len(files.unreadable), 'file')} could not be read.")


def _parse_window(text: str) -> dict[str, float]:
    match = re.fullmatch(r"(-?\d+(?:\.\d+)?)\s*[/,]\s*(\d+(?:\.\d+)?)", text.strip())
    if not match or float(match[2]) == 0:
        raise UsageError(f"{text!r} is not a window. Give its centre and width, such as 40/400.")
    return {"center": float(match[1]), "width": float(match[2])}


def _queue_prints(
    api: HubApi, files: list[Path], request: "PrintImages", skipped: list[str]
) -> list["PrintView"]:
    """Upload the files and request the prints. Add each instance that is left out to `skipped`."""
    from dimsehub.contracts.calls.printing import PRINT, UPLOAD, Upload

    prints = []
    with api.connect() as connection:
        with output.progress_bar("Sending", len(files)) as set_progress:
            for path in files:
                uploaded = connection.one(UPLOAD, Upload(content=path.read_bytes()))
                request.uploads.append(uploaded.key)
                set_progress(len(request.uploads))
        for update in connection.ask(PRINT, request):
            if update.left_out:
                skipped.append(update.left_out)
            if update.queued:
                prints.append(update.queued)
    return prints


def _report_skipped(skipped: list[str]) -> None:
    for line in skipped[:_MAX_SKIPPED_SHOWN]:
        output.warn(f"Left out {line.rstrip('.')}.")
    if len(skipped) > _MAX_SKIPPED_SHOWN:
        output.warn(f"Left out {len(skipped) - _MAX_SKIPPED_SHOWN:,} more.")


def _save_prints(api: HubApi, prints: list["PrintView"], out: Path, as_json: bool) -> None:
    for view in prints:
        target = out
        if len(prints) > 1 and not out.is_dir():
            target = out.with_stem(f"{out.stem}-{view.id}")
        output.info(f"Saved {save_print(api, view.id, target)}.", to_stderr=as_json)
