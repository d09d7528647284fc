"""The options of `dimsehub media`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from dimsehub.errors import UsageError
from dimsehub_cli.data_directory import DataDirectory
from dimsehub_cli.options import Data, Id, Json, Limit, in_panel, is_bare

media = typer.Typer(help="Discs, images, ZIPs and folders: out to patients, in from outside.")


class LevelName(StrEnum):
    BASIC = "basic"
    LOW = "low"
    REDUCED = "reduced"
    HIGH = "high"


WHAT, WHERE, HOW, WHO = "What goes on it", "Where it goes", "How it is made", "De-identification"

OUT_HELP = "A folder, or a file that ends in .iso or .zip."
SOURCE_HELP = "A folder, a DICOMDIR, a ZIP or an ISO image."
UnpackLimit = Annotated[
    str | None, Option("--limit", metavar="SIZE", help="What an archive may unpack to, as 80GB.")
]
Append = Annotated[bool, in_panel(WHERE, "--append", help="Add to the .iso that is there.")]
Replace = Annotated[bool, in_panel(WHERE, "--replace", help="Replace the .iso or .zip there.")]


@media.command()
def export(
    patient: Annotated[list[str] | None, in_panel(WHAT, metavar="ID", help="All studies.")] = None,
    issuer: Annotated[
        str | None, in_panel(WHAT, metavar="NAME", help="Of the patient's ID.")
    ] = None,
    study: Annotated[list[str] | None, in_panel(WHAT, metavar="UID")] = None,
    series: Annotated[list[str] | None, in_panel(WHAT, metavar="UID")] = None,
    patient_id: Annotated[
        str | None, in_panel(WHAT, metavar="ID", help="Whose, if patients share a UID.")
    ] = None,
    out: Annotated[Path | None, in_panel(WHERE, metavar="PATH", help=OUT_HELP)] = None,
    to: Annotated[
        str | None, in_panel(WHERE, metavar="BURNER", help="A title under burners.")
    ] = None,
    append: Append = False,
    replace: Replace = False,
    copies: Annotated[
        int | None, in_panel(WHERE, min=1, max=99, metavar="N", help="Of discs.")
    ] = None,
    wait: Annotated[
        bool, in_panel(WHERE, help="With --to: return only when it is written.")
    ] = True,
    dry_run: Annotated[bool, in_panel(WHERE, "--dry-run", help="Only show its volumes.")] = False,
    profile: Annotated[
        str | None, in_panel(HOW, metavar="NAME", help="As STD-GEN-CD or STD-GEN-DVD-JPEG.")
    ] = None,
    capacity: Annotated[
        str | None, in_panel(HOW, metavar="SIZE", help="Of a volume, as 8GB.")
    ] = None,
    previews: Annotated[
        bool | None, in_panel(HOW, help="Pictures for a browser; on if unset.")
    ] = None,
    icons: Annotated[bool | None, in_panel(HOW, help="In the DICOMDIR; on if unset.")] = None,
    viewer: Annotated[bool | None, in_panel(HOW, help="Add the folder `media.viewer`.")] = None,
    private_classes: Annotated[bool | None, in_panel(HOW, help="Take vendors' own too.")] = None,
    split_frames: Annotated[
        bool | None, in_panel(HOW, help="Enhanced MR as single frames.")
    ] = None,
    deidentify: Annotated[
        LevelName | None, in_panel(WHO, case_sensitive=False, help="`low` is not anonymous.")
    ] = None,
    retain: Annotated[
        list[str] | None,
        in_panel(
            WHO,
            metavar="WHAT",
            help="With basic: dates, shifted-dates, patient, device, institution, uids, "
            "safe-private, descriptors or dose.",
        ),
    ] = None,
    keep: Annotated[
        list[str] | None,
        in_panel(WHO, metavar="ATTRIBUTE", help="A keyword, a tag, or GROUP:CREATOR:ELEMENT."),
    ] = None,
    remove: Annotated[
        list[str] | None, in_panel(WHO, metavar="ATTRIBUTE", help="Remove this one too.")
    ] = None,
    pseudonym: Annotated[str | None, in_panel(WHO, metavar="NAME", help="As name and ID.")] = None,
    include_burned_in: Annotated[
        bool, in_panel(WHO, "--include-burned-in", help="Also take what may show text.")
    ] = False,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Put patients, studies or series into a folder, a ZIP or an ISO image, or on a disc."""
    from dimsehub_cli.commands.media import exporter

    if (retain or include_burned_in) and not deidentify:
        raise UsageError("--retain and --include-burned-in go with --deidentify LEVEL.")
    if (keep or remove) and not deidentify:
        raise UsageError("--keep and --remove go with --deidentify LEVEL.")
    if (out and to) or not (out or to or dry_run):
        raise UsageError("Say where it goes, with either --out PATH or --to BURNER.")
    if not (patient or study or series):
        raise UsageError("Say what goes on it, with --patient ID, --study UID or --series UID.")
    privacy = {"retain": ",".join(retain or ()), "include_burned_in": include_burned_in}
    lists = {"keep": keep or [], "remove": remove or []}
    values = {
        "patients": patient,
        "issuer": issuer,
        "studies": study,
        "series": series,
        "patient_id": patient_id,
        "to": to,
        "copies": copies,
        "dry_run": dry_run,
        "pseudonym": pseudonym,
        "profile": profile,
        "capacity": capacity,
        "previews": previews,
        "icons": icons,
        "viewer": viewer,
        "private_classes": private_classes,
        "split_frames": split_frames,
        "deidentify": deidentify and {"level": deidentify.value, **privacy, **lists},
    }
    given = {name: value for name, value in values.items() if value is not None}
    exporter.export(
        DataDirectory(data, None), given, out, wait, as_json, _existing(append, replace)
    )


@media.command("import")
def import_medium(
    path: Annotated[Path, Argument(metavar="PATH", help=SOURCE_HELP)],
    study: Annotated[list[str] | None, Option(metavar="UID", help="Only this study.")] = None,
    patient_id: Annotated[
        str | None, Option(metavar="ID", help="The local ID; the old one stays on record.")
    ] = None,
    issuer: Annotated[str | None, Option(metavar="NAME", help="Of the local ID.")] = None,
    limit: UnpackLimit = None,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Store what is on a medium in the hub."""
    from dimsehub_cli.commands.media import importer

    local = {"patient_id": patient_id, "issuer": issuer}
    importer.import_medium(DataDirectory(data, None), path, study or [], local, limit, as_json)


@media.command("list")
def list_medium(
    path: Annotated[Path | None, Argument(metavar="[PATH]", help=SOURCE_HELP)] = None,
    limit: UnpackLimit = None,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """List the studies on a medium; with no PATH, the media that the hub has made."""
    from dimsehub_cli.commands.media import exporter, importer

    if path:
        importer.list_studies(DataDirectory(data, None), path, limit, as_json)
    else:
        exporter.list_media(DataDirectory(data, None), as_json)


@media.callback(invoke_without_command=True)
def list_media(
    context: typer.Context, limit: Limit = 100, as_json: Json = False, data: Data = None
) -> None:
    if is_bare(context):
        from dimsehub_cli.commands.media import exporter

        exporter.list_media(DataDirectory(data, None), as_json, limit=limit)


@media.command("explain", help="Show its volumes, what was left out, and what it waits for.")
@media.command("retry", help="Go on with it now.")
@media.command("cancel", help="Give it up. A disc that is being burnt is spoilt.")
def act(context: typer.Context, medium: Id, as_json: Json = False, data: Data = None) -> None:
    from dimsehub_cli.commands.media import exporter

    exporter.act(DataDirectory(data, None), str(context.info_name), medium, as_json)


@media.command()
def save(
    medium: Id,
    out: Annotated[
        Path, Option(metavar="PATH", help="A folder, an .iso or a .zip; or a .png for its label.")
    ],
    append: Append = False,
    replace: Replace = False,
    data: Data = None,
) -> None:
    """Save a copy of what went to a burner, or its label."""
    from dimsehub_cli.commands.media import exporter

    exporter.save(DataDirectory(data, None), medium, out, _existing(append, replace))


def _existing(append: bool, replace: bool) -> str:
    """What is to be done with a file that is there already."""
    if append and replace:
        raise UsageError("Give either --append or --replace.")
    return "append" if append else "replace" if replace else "keep"
