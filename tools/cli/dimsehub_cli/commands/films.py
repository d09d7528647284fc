"""The options of `dimsehub print` and `dimsehub films`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from dimsehub_cli.data_directory import DataDirectory
from dimsehub_cli.options import Data, Id, Json, Limit, Only, Whose, is_bare

films = typer.Typer(help="What devices have printed, and where it went.")


class PriorityName(StrEnum):
    HIGH = "high"
    MED = "med"
    LOW = "low"


class Form(StrEnum):
    IMAGE = "image"
    PDF = "pdf"


To = Annotated[
    str | None, Option(metavar="PRINTER", help="A title under printers, or a peer that prints.")
]
Copies = Annotated[int | None, Option(min=1, max=99, metavar="N")]
Priority = Annotated[PriorityName | None, Option(case_sensitive=False)]


def print_images(
    paths: Annotated[
        list[Path] | None, Argument(metavar="[PATH]...", help="DICOM files, or folders.")
    ] = None,
    study: Annotated[list[str] | None, Option(metavar="UID", help="A study of the hub's.")] = None,
    series: Annotated[list[str] | None, Option(metavar="UID", help="Only this series.")] = None,
    patient_id: Whose = None,
    to: To = None,
    out: Annotated[Path | None, Option(metavar="PATH", help="Also save the PDF here.")] = None,
    archive: Annotated[
        bool, Option("--archive", help="Also put the films in their study.")
    ] = False,
    layout: Annotated[str | None, Option(metavar="CxR", help="Columns and rows, as 3x4.")] = None,
    size: Annotated[str | None, Option(metavar="NAME", help="As 14INX17IN or A4.")] = None,
    landscape: Annotated[bool | None, Option("--landscape/--portrait")] = None,
    window: Annotated[
        str | None, Option(metavar="C/W", help="Centre and width, as 40/400.")
    ] = None,
    subtract: Annotated[
        bool | None, Option(help="Subtract a DSA run's mask; as the run recommends if unset.")
    ] = None,
    overlays: Annotated[bool, Option(help="Overlays, shutters and annotations.")] = True,
    presentation_states: Annotated[
        bool, Option(help="Apply each image's newest presentation state.")
    ] = True,
    all_frames: Annotated[
        bool, Option("--all-frames", help="Not only a run's middle frame.")
    ] = False,
    captions: Annotated[bool, Option(help="Patient, series and window beside each image.")] = True,
    copies: Copies = None,
    priority: Priority = None,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Lay out studies or files on films, and print them."""
    from dimsehub_cli import printing

    orientation = None if landscape is None else "landscape" if landscape else "portrait"
    wanted = {
        "archive": archive,
        "studies": study,
        "series": series,
        "patient_id": patient_id,
        "to": to,
        "layout": layout,
        "film_size": size,
    }
    options = {"orientation": orientation, "all_frames": all_frames, "captions": captions}
    more = {"copies": copies, "priority": priority, "window": window and printing.window_of(window)}
    look = {"subtract": subtract, "overlays": overlays, "presentation_states": presentation_states}
    values = {
        name: value
        for name, value in {**wanted, **options, **more, **look}.items()
        if value is not None
    }
    printing.print_images(DataDirectory(data, None), paths or [], values, out, as_json)


@films.callback(invoke_without_command=True)
@films.command("list")
def list_films(
    context: typer.Context,
    peer: Only = None,
    printer: Annotated[str | None, Option(metavar="TITLE", help="Only this printer's.")] = None,
    limit: Limit = 100,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """List the prints, latest first."""
    if is_bare(context):
        from dimsehub_cli import printing

        printing.list_prints(
            DataDirectory(data, None), as_json, peer=peer, printer=printer, limit=limit
        )


@films.command("explain", help="Show where each of its outputs stands, and why.")
@films.command("cancel", help="Give up the outputs that it has not reached.")
def act(context: typer.Context, print_id: Id, as_json: Json = False, data: Data = None) -> None:
    from dimsehub_cli import printing

    printing.act(DataDirectory(data, None), str(context.info_name), as_json, id=print_id)


@films.command()
def save(
    print_id: Id,
    out: Annotated[Path, Option(metavar="PATH", help="A .pdf or .png file, or a folder.")] = Path(),
    film: Annotated[int, Option(min=1, metavar="N", help="Which film a .png shows.")] = 1,
    data: Data = None,
) -> None:
    """Save it as a PDF, or one film's preview."""
    from dimsehub_cli import output, printing

    output.say(f"Saved {printing.save(DataDirectory(data, None), print_id, out, film)}.")


@films.command()
def reprint(
    print_id: Id,
    to: To = None,
    copies: Copies = None,
    priority: Priority = None,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Print it again, where it went or elsewhere."""
    from dimsehub_cli import printing

    values = {"id": print_id, "to": to, "copies": copies, "priority": priority}
    printing.act(DataDirectory(data, None), "reprint", as_json, **values)


@films.command()
def assign(
    print_id: Id,
    study: Annotated[str, Option(metavar="UID", help="A study of the hub's.")],
    patient_id: Annotated[
        str | None, Option(metavar="ID", help="Refuse unless this patient has the study.")
    ] = None,
    form: Annotated[
        Form | None, Option("--as", help="A Secondary Capture of each film, or one PDF.")
    ] = None,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Put it into a study. Look at it first: a film does not say whose it is."""
    from dimsehub_cli import printing

    values = {"id": print_id, "study": study, "patient_id": patient_id, "form": form}
    printing.act(DataDirectory(data, None), "assign", as_json, **values)
