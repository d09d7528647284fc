"""This module registers all commands, and turns errors into messages and exit statuses."""

import io
import sys
from typing import Annotated

import typer

from dimsehub import __version__
from dimsehub.errors import DimsehubError, UsageError
from dimsehub_cli import output
from dimsehub_cli.command_group import CommandGroup
from dimsehub_cli.commands import (
    associations,
    audit,
    backup,
    certs,
    cohort,
    commitments,
    conflicts,
    console,
    correct,
    dose,
    echo,
    emulate,
    events,
    films,
    find,
    get,
    hl7,
    holds,
    hooks,
    jobs,
    load,
    media,
    migrate,
    move,
    ohif,
    orders,
    print_images,
    priors,
    pull,
    pulls,
    reindex,
    restore,
    reviews,
    round_trips,
    routes,
    send,
    serve,
    steps,
    studies,
    tokens,
    up,
    verify,
)

# The sections of `dimsehub --help`. They appear in the order of their first commands.
HUB = "Run the hub"
CLIENT = "Talk to any DICOM peer"
MAINTENANCE = "Monitor and maintain the hub"
SECURITY = "Security"
FILMS = "Films and discs"
EXAMS = "Orders, exams and patients"

app = CommandGroup(
    """dimsehub is the DICOM hub of an imaging department.

    Run `dimsehub COMMAND --help` to see the options of a command. The exit status is 0 on success,
    1 if the work failed, and 2 if the command was used wrongly.

    Examples:
        dimsehub up
        dimsehub send DIMSEHUB ./images
        dimsehub find DIMSEHUB
    """,
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    suggest_commands=False,  # `CommandGroup` makes its own, stricter suggestions.
    pretty_exceptions_enable=False,  # Those show local variables, which may hold patient data.
    context_settings={"help_option_names": ["-h", "--help"]},
)

app.command(rich_help_panel=HUB)(up.up)
app.command(rich_help_panel=HUB)(serve.serve)
app.command(rich_help_panel=HUB)(migrate.migrate)
app.command(rich_help_panel=HUB)(console.console)
app.add_typer(ohif.app, name="ohif", rich_help_panel=HUB)

app.command(rich_help_panel=CLIENT)(echo.echo)
app.command(rich_help_panel=CLIENT)(send.send)
app.command(rich_help_panel=CLIENT)(find.find)
app.command(rich_help_panel=CLIENT)(move.move)
app.command(rich_help_panel=CLIENT)(get.get)
app.command(rich_help_panel=CLIENT)(emulate.emulate)
app.command(rich_help_panel=CLIENT)(load.load)

app.command(rich_help_panel=MAINTENANCE)(verify.verify)
app.command(rich_help_panel=MAINTENANCE)(reindex.reindex)
app.command(rich_help_panel=MAINTENANCE)(backup.backup)
app.command(rich_help_panel=MAINTENANCE)(restore.restore)
app.command(rich_help_panel=MAINTENANCE)(associations.associations)
app.command(rich_help_panel=MAINTENANCE)(pull.pull)
app.command(rich_help_panel=MAINTENANCE)(pull.compare)
app.add_typer(pulls.app, name="pulls", rich_help_panel=MAINTENANCE)
app.add_typer(routes.app, name="routes", rich_help_panel=MAINTENANCE)
app.add_typer(jobs.app, name="jobs", rich_help_panel=MAINTENANCE)
app.add_typer(commitments.app, name="commitments", rich_help_panel=MAINTENANCE)
app.add_typer(studies.app, name="studies", rich_help_panel=MAINTENANCE)
app.add_typer(conflicts.app, name="conflicts", rich_help_panel=MAINTENANCE)
app.add_typer(holds.app, name="holds", rich_help_panel=MAINTENANCE)
app.add_typer(hooks.app, name="hooks", rich_help_panel=MAINTENANCE)
app.add_typer(round_trips.app, name="round-trips", rich_help_panel=MAINTENANCE)
app.add_typer(events.app, name="events", rich_help_panel=MAINTENANCE)

app.command(rich_help_panel=SECURITY)(certs.certs)
app.command(rich_help_panel=SECURITY)(audit.audit)
app.add_typer(tokens.app, name="tokens", rich_help_panel=SECURITY)

app.command("print", rich_help_panel=FILMS)(print_images.print_images)
app.add_typer(films.app, name="films", rich_help_panel=FILMS)
app.add_typer(media.app, name="media", rich_help_panel=FILMS)
app.command(rich_help_panel=FILMS)(cohort.cohort)

app.add_typer(orders.app, name="orders", rich_help_panel=EXAMS)
app.add_typer(priors.app, name="priors", rich_help_panel=EXAMS)
app.add_typer(steps.app, name="steps", rich_help_panel=EXAMS)
app.add_typer(hl7.app, name="hl7", rich_help_panel=EXAMS)
app.add_typer(correct.app, name="correct", rich_help_panel=EXAMS)
app.add_typer(reviews.app, name="reviews", rich_help_panel=EXAMS)
app.add_typer(dose.app, name="dose", rich_help_panel=EXAMS)


def _print_version(is_requested: bool) -> None:
    if is_requested:
        print(f"dimsehub {__version__}")
        raise typer.Exit


@app.callback()
def _root_options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version and exit.")
    ] = False,
) -> None:
    """Declare the options of `dimsehub` itself."""


def main() -> None:
    """Run the command line. This is the entry point of the `dimsehub` program."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # The terminal's encoding may lack some characters of a patient's name.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="dimsehub")
    except DimsehubError as error:
        output.error(str(error))
        sys.exit(2 if isinstance(error, UsageError) else 1)
