"""The commands and their options. Each imports its work when it runs, so that --help is quick."""

import io
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from dimsehub import __version__
from dimsehub.errors import DimsehubError, UsageError
from dimsehub_cli.commands import (
    conflicts,
    correct,
    dose,
    emulate,
    films,
    hl7,
    jobs,
    load,
    media,
    orders,
    reviews,
    tokens,
)
from dimsehub_cli.data_directory import DataDirectory
from dimsehub_cli.options import Calling, Config, Data, Json, Keys, Peer, Series, Studies
from dimsehub_cli.repeated_options import RootCommand

app = typer.Typer(
    cls=RootCommand,
    help="The DICOM hub of an imaging department.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # it would print local variables, names among them
    context_settings={"help_option_names": ["-h", "--help"]},
)
HUB, CLIENT, UPKEEP = "Run the hub", "Talk to any DICOM peer", "Look after the hub"

WORKLIST, FILMS, SECURITY = "Orders and exams", "Films and discs", "Security"


class ServiceName(StrEnum):
    GATEWAY = "gateway"
    STORAGE = "storage"
    COMMITMENT = "commitment"
    WORKLIST = "worklist"
    PRINT = "print"
    MEDIA = "media"
    CONSOLE = "console"


class LevelName(StrEnum):
    PATIENT = "patient"
    STUDY = "study"
    SERIES = "series"
    IMAGE = "image"


def _print_version(asked: bool) -> None:
    if asked:
        print(f"dimsehub {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command(rich_help_panel=HUB)
def up(config: Config = None, data: Data = None) -> None:
    """Run all services in this process, with nothing else to install."""
    from dimsehub_cli.bootstrap import hub

    hub.up(DataDirectory(data, config))


@app.command(rich_help_panel=HUB)
def serve(name: ServiceName, config: Config = None) -> None:
    """Run one service on Kafka, Redis and PostgreSQL."""
    from dimsehub_cli.bootstrap import hub

    hub.serve(name.value, config)


@app.command(rich_help_panel=HUB)
def migrate(
    wait: Annotated[
        int, Option(min=0, metavar="SECONDS", help="How long to wait for PostgreSQL.")
    ] = 0,
    config: Config = None,
) -> None:
    """Bring every service's tables in PostgreSQL up to this release."""
    from dimsehub_cli.bootstrap import migration

    migration.migrate(config, wait)


@app.command(rich_help_panel=HUB)
def console(data: Data = None) -> None:
    """Print a link that signs in to the web page, for the next hour."""
    from dimsehub_cli.api_client import sign_in_link

    print(sign_in_link(DataDirectory(data, None)))


@app.command(rich_help_panel=CLIENT)
def echo(peer: Peer, calling_ae: Calling = None, config: Config = None, data: Data = None) -> None:
    """Check that a peer answers."""
    from dimsehub_cli.dimse import client

    client.run(client.echo, DataDirectory(data, config), peer, calling_ae)


@app.command(rich_help_panel=CLIENT)
def send(
    peer: Peer,
    paths: Annotated[list[Path], Argument(metavar="PATH...", help="DICOM files, or folders.")],
    calling_ae: Calling = None,
    config: Config = None,
    data: Data = None,
) -> None:
    """Store files on a peer."""
    from dimsehub_cli.commands.send import store
    from dimsehub_cli.dimse import client

    client.run(store.send, DataDirectory(data, config), peer, calling_ae, paths)


@app.command(rich_help_panel=CLIENT)
def find(
    peer: Peer,
    keys: Keys = None,
    level: Annotated[
        LevelName | None, Option(case_sensitive=False, help="What to list; studies if unset.")
    ] = None,
    worklist: Annotated[bool, Option("--worklist", help="List its worklist instead.")] = False,
    study: Studies = None,
    series: Series = None,
    limit: Annotated[int | None, Option(min=1, metavar="N", help="Stop after N matches.")] = None,
    fuzzy: Annotated[bool, Option("--fuzzy", help="Also match names that sound alike.")] = False,
    as_json: Json = False,
    calling_ae: Calling = None,
    config: Config = None,
    data: Data = None,
) -> None:
    """List a peer's patients, studies, series or images. A KEY with no value adds a column."""
    from dimsehub_cli.commands.find import query
    from dimsehub_cli.dimse import client, identifiers

    if worklist and (level or series):
        raise UsageError("A worklist has no levels and no series. Leave out --level and --series.")
    identifier = identifiers.parse(keys, study, series)
    if not worklist:
        identifier = identifiers.for_find((level or LevelName.STUDY).name, identifier)
    command = query.find_worklist if worklist else query.find
    client.run(
        command, DataDirectory(data, config), peer, calling_ae, identifier, limit, fuzzy, as_json
    )


@app.command(rich_help_panel=CLIENT)
def move(
    peer: Peer,
    keys: Keys = None,
    to: Annotated[str | None, Option(metavar="AE", help="Where to; the hub if unset.")] = None,
    study: Studies = None,
    series: Series = None,
    calling_ae: Calling = None,
    config: Config = None,
    data: Data = None,
) -> None:
    """Have a peer send a patient, study, series or image to an AE title that it knows."""
    from dimsehub_cli.dimse import client, identifiers, retrieve

    identifier = identifiers.for_retrieve(identifiers.parse(keys, study, series))
    client.run(retrieve.move, DataDirectory(data, config), peer, calling_ae, identifier, to)


@app.command(rich_help_panel=CLIENT)
def get(
    peer: Peer,
    keys: Keys = None,
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the files.")] = Path(),
    study: Studies = None,
    series: Series = None,
    calling_ae: Calling = None,
    config: Config = None,
    data: Data = None,
) -> None:
    """Fetch a patient, study, series or image from a peer into a folder."""
    from dimsehub_cli.dimse import client, identifiers, retrieve

    identifier = identifiers.for_retrieve(identifiers.parse(keys, study, series))
    client.run(retrieve.get, DataDirectory(data, config), peer, calling_ae, identifier, out)


@app.command(rich_help_panel=UPKEEP)
def verify(as_json: Json = False, config: Config = None, data: Data = None) -> None:
    """Check every stored blob against its SHA-256."""
    from dimsehub_cli import blob_scan

    blob_scan.verify(DataDirectory(data, config), as_json)


@app.command(rich_help_panel=UPKEEP)
def reindex(as_json: Json = False, config: Config = None, data: Data = None) -> None:
    """Rebuild the index from the blobs. A running hub goes on serving."""
    from dimsehub_cli import blob_scan

    blob_scan.reindex(DataDirectory(data, config), as_json)


@app.command(rich_help_panel=UPKEEP)
def backup(
    folder: Annotated[Path, Argument(metavar="DIR", help="Empty, or an earlier backup.")],
    quick: Annotated[
        bool, Option("--quick", help="Do not read the blobs that the backup already has.")
    ] = False,
    config: Config = None,
    data: Data = None,
) -> None:
    """Copy an embedded hub, which may be running. Only new blobs are copied."""
    from dimsehub_cli.backup import create

    create.backup(DataDirectory(data, config), folder, quick=quick)


@app.command(rich_help_panel=UPKEEP)
def restore(
    folder: Annotated[Path, Argument(metavar="DIR", help="A backup.")],
    config: Config = None,
    data: Data = None,
) -> None:
    """Make a hub of a backup, in a data folder that has none."""
    from dimsehub_cli.backup import create

    create.restore(DataDirectory(data, config), folder)


@app.command(rich_help_panel=UPKEEP)
def associations(as_json: Json = False, data: Data = None) -> None:
    """List the associations that are open now."""
    from dimsehub_cli import operating

    operating.list_associations(DataDirectory(data, None), as_json)


app.command(rich_help_panel=SECURITY)(tokens.certs)
app.add_typer(tokens.tokens, name="tokens", rich_help_panel=SECURITY)
app.command(rich_help_panel=SECURITY)(tokens.audit)
app.command(rich_help_panel=CLIENT)(emulate.emulate)
app.command(rich_help_panel=CLIENT)(load.load)
app.add_typer(orders.orders, name="orders", rich_help_panel=WORKLIST)
app.add_typer(orders.steps, name="steps", rich_help_panel=WORKLIST)
app.add_typer(hl7.hl7, name="hl7", rich_help_panel=WORKLIST)
app.add_typer(correct.correct, name="correct", rich_help_panel=WORKLIST)
app.add_typer(reviews.reviews, name="reviews", rich_help_panel=WORKLIST)
app.add_typer(dose.dose, name="dose", rich_help_panel=WORKLIST)
app.command("print", rich_help_panel=FILMS)(films.print_images)
app.add_typer(films.films, name="films", rich_help_panel=FILMS)
app.add_typer(media.media, name="media", rich_help_panel=FILMS)
app.add_typer(conflicts.conflicts, name="conflicts", rich_help_panel=UPKEEP)
for _name in ("jobs", "commitments", "studies", "events"):
    app.add_typer(getattr(jobs, _name), name=_name, rich_help_panel=UPKEEP)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal may lack the letters of a name
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="dimsehub")
    except DimsehubError as error:
        from dimsehub_cli.output import complain

        complain(str(error))
        sys.exit(2 if isinstance(error, UsageError) else 1)
