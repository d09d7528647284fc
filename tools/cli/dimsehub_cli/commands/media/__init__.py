"""`dimsehub media` exports studies to media, imports media, and controls the media orders."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from dimsehub.errors import UsageError
from dimsehub_cli.api_client import HubApi, without_none
from dimsehub_cli.command_group import CommandGroup, has_subcommand
from dimsehub_cli.commands.media.views import show_order, show_orders
from dimsehub_cli.options import OWNER_HELP, Data, Json, Limit, option_in

app = CommandGroup(
    """Export and import discs, ISO images, ZIPs and directories.

    Each export is a media order, which has one volume, or several if the images do not fit on one.

    If you give no command, the media orders are listed.

    Examples:
        dimsehub media
        dimsehub media export --study 1.2.3 --out disc.iso
        dimsehub media import /media/cdrom
    """
)


class DeidentificationLevel(StrEnum):
    """These are the values of `--deidentify`."""

    BASIC = "basic"
    LOW = "low"
    REDUCED = "reduced"
    HIGH = "high"


class IfExists(StrEnum):
    """An export does one of these things if its .iso or .zip file exists already."""

    PROTECT = "protect"  # Replace the file only if that loses no instance.
    APPEND = "append"
    REPLACE = "replace"


# The sections of `dimsehub media export --help`.
CONTENTS = "Contents"
TARGET = "Destination"
FORMAT = "Format"
PRIVACY = "De-identification"

OrderId = Annotated[str, Argument(metavar="ID", help="The order's ID, from `dimsehub media`.")]
_SOURCE_HELP = "A directory, a DICOMDIR, a ZIP file or an ISO image."
UnpackLimit = Annotated[
    str | None,
    Option(
        "--limit",
        metavar="SIZE",
        help="The largest unpacked size to accept, such as 80GB. "
        "The default is the setting `media.unpack_limit`.",
    ),
]
Append = Annotated[
    bool, option_in(TARGET, "--append", help="Add the instances to an existing .iso file.")
]
Replace = Annotated[
    bool,
    option_in(
        TARGET,
        "--replace",
        help="Overwrite an existing .iso or .zip file, even if it has other instances.",
    ),
]


@app.callback(invoke_without_command=True)
def _list_by_default(
    context: Context, limit: Limit = 100, as_json: Json = False, data: Data = None
) -> None:
    """List the media orders if no command is given."""
    if not has_subcommand(context):
        from dimsehub.contracts.calls.media import MEDIA

        show_orders(HubApi(data).request(MEDIA, limit=limit), as_json)


@app.command()
def export(
    patient: Annotated[
        list[str] | None,
        option_in(CONTENTS, metavar="ID", help="Export all studies of this patient."),
    ] = None,
    issuer: Annotated[
        str | None, option_in(CONTENTS, metavar="NAME", help="The issuer of the ID in --patient.")
    ] = None,
    study: Annotated[
        list[str] | None, option_in(CONTENTS, metavar="UID", help="Export this study.")
    ] = None,
    series: Annotated[
        list[str] | None, option_in(CONTENTS, metavar="UID", help="Export this series.")
    ] = None,
    patient_id: Annotated[str | None, option_in(CONTENTS, metavar="ID", help=OWNER_HELP)] = None,
    out: Annotated[
        Path | None,
        option_in(TARGET, metavar="PATH", help="A directory, an .iso file or a .zip file."),
    ] = None,
    to: Annotated[
        str | None,
        option_in(TARGET, metavar="BURNER", help="The AE title of a burner in the settings."),
    ] = None,
    append: Append = False,
    replace: Replace = False,
    copies: Annotated[
        int | None,
        option_in(TARGET, min=1, max=99, metavar="N", help="The number of discs to burn."),
    ] = None,
    wait: Annotated[
        bool, option_in(TARGET, help="With --to, wait until the disc is written.")
    ] = True,
    dry_run: Annotated[
        bool, option_in(TARGET, "--dry-run", help="Show the volumes, but write nothing.")
    ] = False,
    profile: Annotated[
        str | None,
        option_in(
            FORMAT,
            metavar="NAME",
            help="The media application profile, such as STD-GEN-CD or STD-GEN-DVD-JPEG.",
        ),
    ] = None,
    capacity: Annotated[
        str | None, option_in(FORMAT, metavar="SIZE", help="The size of one volume, such as 8GB.")
    ] = None,
    previews: Annotated[
        bool | None,
        option_in(FORMAT, help="Add pictures for a web browser. This is on by default."),
    ] = None,
    icons: Annotated[
        bool | None, option_in(FORMAT, help="Add icons to the DICOMDIR. This is on by default.")
    ] = None,
    viewer: Annotated[
        bool | None, option_in(FORMAT, help="Add the viewer that the setting `media.viewer` names.")
    ] = None,
    private_classes: Annotated[
        bool | None, option_in(FORMAT, help="Include instances of private SOP classes.")
    ] = None,
    split_frames: Annotated[
        bool | None, option_in(FORMAT, help="Convert Enhanced MR to single-frame images.")
    ] = None,
    deidentify: Annotated[
        DeidentificationLevel | None,
        option_in(
            PRIVACY,
            case_sensitive=False,
            help="De-identify the instances. The level basic is the profile of PS3.15 Annex E. "
            "Warning: the level low is not anonymous.",
        ),
    ] = None,
    retain: Annotated[
        list[str] | None,
        option_in(
            PRIVACY,
            metavar="WHAT",
            help="With the level basic, keep this data: dates, shifted-dates, patient, device, "
            "institution, uids, safe-private, descriptors or dose.",
        ),
    ] = None,
    keep: Annotated[
        list[str] | None,
        option_in(
            PRIVACY,
            metavar="ATTRIBUTE",
            help="Keep this attribute. Give a keyword, a tag, or GROUP:CREATOR:ELEMENT for a "
            "private attribute.",
        ),
    ] = None,
    remove: Annotated[
        list[str] | None,
        option_in(PRIVACY, metavar="ATTRIBUTE", help="Also remove this attribute."),
    ] = None,
    pseudonym: Annotated[
        str | None,
        option_in(PRIVACY, metavar="NAME", help="Use this as the patient's name and ID."),
    ] = None,
    include_burned_in: Annotated[
        bool,
        option_in(
            PRIVACY,
            "--include-burned-in",
            help="Also export images whose pixels may show patient data.",
        ),
    ] = False,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Export studies to a directory, a ZIP, an ISO image or a disc.

    Choose the contents with --patient, --study or --series, and the destination with --out or --to.
    An export to a directory adds to the studies that are already there.

    Examples:
        dimsehub media export --patient 4711 --out /media/stick
        dimsehub media export --study 1.2.3 --to CD --copies 2
        dimsehub media export --study 1.2.3 --out case.zip --deidentify basic
    """
    from dimsehub_cli.commands.media.exporter import export_medium

    if (retain or include_burned_in) and not deidentify:
        raise UsageError("--retain and --include-burned-in need --deidentify LEVEL.")
    if (keep or remove) and not deidentify:
        raise UsageError("--keep and --remove need --deidentify LEVEL.")
    if (out and to) or not (out or to or dry_run):
        raise UsageError("Give one destination, with either --out PATH or --to BURNER.")
    if not (patient or study or series):
        raise UsageError("Choose what to export, with --patient ID, --study UID or --series UID.")
    fields = without_none(
        patients=patient,
        issuer=issuer,
        studies=study,
        series=series,
        patient_id=patient_id,
        to=to,
        copies=copies,
        dry_run=dry_run,
        pseudonym=pseudonym,
        profile=profile,
        capacity=capacity,
        previews=previews,
        icons=icons,
        viewer=viewer,
        private_classes=private_classes,
        split_frames=split_frames,
    )
    if deidentify:
        fields["deidentify"] = {
            "level": deidentify.value,
            "retain": ",".join(retain or ()),
            "include_burned_in": include_burned_in,
            "keep": keep or [],
            "remove": remove or [],
        }
    export_medium(HubApi(data), fields, out, _if_exists(append, replace), wait, as_json)


@app.command("import")
def import_medium(
    path: Annotated[Path, Argument(metavar="PATH", help=_SOURCE_HELP)],
    study: Annotated[
        list[str] | None, Option(metavar="UID", help="Import only this study.")
    ] = None,
    patient_id: Annotated[
        str | None,
        Option(
            metavar="ID",
            help="Store the instances under this local Patient ID. The original stays on record.",
        ),
    ] = None,
    issuer: Annotated[
        str | None, Option(metavar="NAME", help="The issuer of the local Patient ID.")
    ] = None,
    limit: UnpackLimit = None,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Import the instances on a medium into the hub.

    Examples:
        dimsehub media import /media/cdrom --patient-id 4711
    """
    from dimsehub_cli.commands.media.importer import import_instances

    import_instances(data, path, study or [], patient_id, issuer, limit, as_json)


@app.command("list")
def list_medium(
    path: Annotated[Path | None, Argument(metavar="[PATH]", help=_SOURCE_HELP)] = None,
    limit: UnpackLimit = None,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """List the studies on a medium. Without PATH, list the media orders.

    Listing a medium needs no running hub.

    Examples:
        dimsehub media list /media/cdrom
    """
    from dimsehub.contracts.calls.media import MEDIA
    from dimsehub_cli.commands.media.importer import list_studies

    if path:
        list_studies(data, path, limit, as_json)
    else:
        show_orders(HubApi(data).request(MEDIA), as_json)


@app.command()
def explain(order_id: OrderId, as_json: Json = False, data: Data = None) -> None:
    """Show an order's state, volumes and omitted instances.

    Examples:
        dimsehub media explain 3f9c1e0a7b42
    """
    from dimsehub.contracts.calls.media import EXPLAIN

    (order,) = HubApi(data).request(EXPLAIN, id=order_id)
    show_order(order, as_json)


@app.command()
def retry(order_id: OrderId, as_json: Json = False, data: Data = None) -> None:
    """Continue a waiting or failed order now.

    Examples:
        dimsehub media retry 3f9c1e0a7b42
    """
    from dimsehub.contracts.calls.media import RETRY

    (order,) = HubApi(data).request(RETRY, id=order_id)
    show_order(order, as_json)


@app.command()
def cancel(order_id: OrderId, as_json: Json = False, data: Data = None) -> None:
    """Cancel an order.

    A disc that is being written becomes unusable.

    Examples:
        dimsehub media cancel 3f9c1e0a7b42
    """
    from dimsehub.contracts.calls.media import CANCEL

    (order,) = HubApi(data).request(CANCEL, id=order_id)
    show_order(order, as_json)


@app.command()
def save(
    order_id: OrderId,
    out: Annotated[
        Path,
        option_in(
            TARGET,
            metavar="PATH",
            help="A directory, an .iso file or a .zip file. A .png file gets the disc's label.",
        ),
    ],
    append: Append = False,
    replace: Replace = False,
    data: Data = None,
) -> None:
    """Save a copy of an order for a burner, or its label.

    Examples:
        dimsehub media save 3f9c1e0a7b42 --out copy.iso
        dimsehub media save 3f9c1e0a7b42 --out label.png
    """
    from dimsehub_cli.commands.media.exporter import save_order

    save_order(HubApi(data), order_id, out, _if_exists(append, replace))


def _if_exists(append: bool, replace: bool) -> IfExists:
    if append and replace:
        raise UsageError("Give either --append or --replace.")
    if append:
        return IfExists.APPEND
    return IfExists.REPLACE if replace else IfExists.PROTECT
