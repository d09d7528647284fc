"""`dimsehub films` lists prints, and saves, cancels, reprints or assigns one."""

import re
from collections.abc import Sequence
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context, Option

from dimsehub.errors import DimsehubError, UsageError, describe
from dimsehub.util.files import atomic_write
from dimsehub_cli import output
from dimsehub_cli.api_client import HubApi
from dimsehub_cli.command_group import CommandGroup, has_subcommand
from dimsehub_cli.options import Data, Json, Limit, PeerFilter

if TYPE_CHECKING:
    from dimsehub.contracts.calls.printing import PrintOutput, PrintView

app = CommandGroup(
    """List, save and reprint the films that were printed.

    A print is one or more films that were printed together. The hub delivers it to the outputs of
    its virtual printer: a PDF file, an IPP printer or a DICOM printer.

    The default command is `list`.

    Examples:
        dimsehub films
        dimsehub films save 3f9c1e0a7b42 --out film.pdf
    """
)


class PrintPriority(StrEnum):
    """These are the values of `--priority`."""

    HIGH = "high"
    MED = "med"
    LOW = "low"


class ArchiveForm(StrEnum):
    """These are the values of `--as`."""

    IMAGE = "image"
    PDF = "pdf"


PrintId = Annotated[str, Argument(metavar="ID", help="The print's ID, from `dimsehub films`.")]
Destination = Annotated[
    str | None,
    Option(
        metavar="PRINTER",
        help="The AE title of a virtual printer, or of a peer that is a DICOM printer.",
    ),
]
Copies = Annotated[int | None, Option(min=1, max=99, metavar="N", help="The number of copies.")]
Priority = Annotated[
    PrintPriority | None,
    Option(case_sensitive=False, help="The priority in the printer's queue."),
]


@app.callback(invoke_without_command=True)
@app.command("list")
def list_prints(
    context: Context,
    peer: PeerFilter = None,
    printer: Annotated[
        str | None, Option(metavar="AE", help="List only the prints for this virtual printer.")
    ] = None,
    limit: Limit = 100,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """List the prints, newest first.

    Examples:
        dimsehub films list --peer CT1
    """
    if has_subcommand(context):
        return
    from dimsehub.contracts.calls.printing import PRINTS

    show_prints(HubApi(data).request(PRINTS, peer=peer, printer=printer, limit=limit), as_json)


@app.command()
def explain(print_id: PrintId, as_json: Json = False, data: Data = None) -> None:
    """Show the state of each output of a print, with the reason.

    Examples:
        dimsehub films explain 3f9c1e0a7b42
    """
    from dimsehub.contracts.calls.printing import EXPLAIN

    (view,) = HubApi(data).request(EXPLAIN, id=print_id)
    _show_details(view, as_json)


@app.command()
def cancel(print_id: PrintId, as_json: Json = False, data: Data = None) -> None:
    """Cancel the outputs of a print that are not done yet.

    Examples:
        dimsehub films cancel 3f9c1e0a7b42
    """
    from dimsehub.contracts.calls.printing import CANCEL

    (view,) = HubApi(data).request(CANCEL, id=print_id)
    _show_details(view, as_json)


@app.command()
def save(
    print_id: PrintId,
    out: Annotated[
        Path, Option(metavar="PATH", help="A .pdf file, a .png file, or a directory for the PDF.")
    ] = Path(),
    film: Annotated[
        int, Option(min=1, metavar="N", help="The number of the film to save in a .png file.")
    ] = 1,
    data: Data = None,
) -> None:
    """Save a print as a PDF, or one film as a PNG preview.

    Examples:
        dimsehub films save 3f9c1e0a7b42 --out film.pdf
        dimsehub films save 3f9c1e0a7b42 --film 2 --out second.png
    """
    path = save_print(HubApi(data), print_id, out, film)
    output.info(f"Saved {path}.")


@app.command()
def reprint(
    print_id: PrintId,
    to: Destination = None,
    copies: Copies = None,
    priority: Priority = None,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Send a print to the same printer again, or to another printer.

    The printer, the number of copies and the priority default to those of the original print.

    Examples:
        dimsehub films reprint 3f9c1e0a7b42 --to DRYVIEW --copies 2
    """
    from dimsehub.contracts.calls.printing import REPRINT

    (view,) = HubApi(data).request(REPRINT, id=print_id, to=to, copies=copies, priority=priority)
    _show_details(view, as_json)


@app.command()
def assign(
    print_id: PrintId,
    study: Annotated[str, Option(metavar="UID", help="The study in the hub that gets the print.")],
    patient_id: Annotated[
        str | None,
        Option(metavar="ID", help="Refuse the study unless it belongs to this patient."),
    ] = None,
    form: Annotated[
        ArchiveForm | None,
        Option(
            "--as",
            help="Store a Secondary Capture image of each film, or one Encapsulated PDF. "
            "The default is the printer's setting `archive_as`.",
        ),
    ] = None,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Store a print in a study, as a new series.

    Warning: a print from a device carries no Patient ID, so the hub cannot check whose film it is.
    Look at the film first, with `dimsehub films save`.

    Examples:
        dimsehub films assign 3f9c1e0a7b42 --study 1.2.3 --patient-id 4711
    """
    from dimsehub.contracts.calls.printing import ASSIGN

    (view,) = HubApi(data).request(
        ASSIGN, id=print_id, study=study, patient_id=patient_id, form=form
    )
    _show_details(view, as_json)


def check_save_target(out: Path) -> None:
    if not (out.is_dir() or out.suffix.lower() in (".pdf", ".png")):
        raise UsageError(f"Cannot save to {out}. Give a directory, a .pdf file or a .png file.")


def save_print(api: HubApi, print_id: str, out: Path, film: int = 1) -> Path:
    """Download a print, and return the path of the file. The file appears only when complete."""
    from dimsehub.contracts.calls.printing import SAVE, SavePrintRequest

    check_save_target(out)
    file_stem = re.sub(r"\W", "", print_id)
    path = out / f"{file_stem}.pdf" if out.is_dir() else out
    request = SavePrintRequest(id=print_id, preview=film if path.suffix.lower() == ".png" else None)
    try:
        with api.connect() as connection, atomic_write(path) as file:
            file.writelines(piece.data for piece in connection.request(SAVE, request))
    except OSError as error:
        raise DimsehubError(f"Cannot write {path}: {describe(error)}.") from None
    return path


def show_prints(views: Sequence["PrintView"], as_json: bool) -> None:
    output.print_list(views, "print", _row, as_json)


def _row(view: "PrintView") -> output.Row:
    reasons = [
        print_output.reason for print_output in view.outputs if print_output.state == view.state
    ]
    return {
        "ID": view.id,
        "Created": view.created,
        "Device": view.peer,
        "Printer": view.printer,
        "Label": view.label,
        "Size": view.film_size,
        "Films": view.films,
        "Images": view.images,
        "State": view.state,
        "Reason": reasons[0] if reasons else "",
    }


def _show_details(view: "PrintView", as_json: bool) -> None:
    output.print_details(view, as_json, {"outputs": list(map(_describe_output, view.outputs))})


def _describe_output(print_output: "PrintOutput") -> str:
    destination = print_output.to
    if destination.lower() != print_output.kind:  # The queues PDF and ARCHIVE show their kind.
        destination += f", by {print_output.kind.upper()}"
    state: str = print_output.state
    if print_output.reason:
        state += f". {print_output.reason}"
    return f"{destination}: {state} (job {print_output.job})"
