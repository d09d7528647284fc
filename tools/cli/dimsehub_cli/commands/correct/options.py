"""This module declares the options that several `dimsehub correct` commands share."""

from typing import Annotated

from typer import Argument, Option

NewValues = Annotated[
    list[str] | None,
    Argument(metavar="KEY=VALUE...", help="The new values, by DICOM keyword."),
]
TargetIssuer = Annotated[
    str | None, Option(metavar="NAME", help="The issuer of the target patient's ID.")
]
Resend = Annotated[
    bool, Option("--resend", help="Send the changed instances to the peers that received them.")
]
DryRun = Annotated[bool, Option("--dry-run", help="Show what would change, but change nothing.")]
