"""`dimsehub ohif` installs the OHIF viewer."""

import tempfile
from pathlib import Path
from typing import Annotated

from typer import Option

from dimsehub.errors import DimsehubError, UsageError, describe
from dimsehub_cli import output
from dimsehub_cli.command_group import CommandGroup
from dimsehub_cli.data_directory import DataDirectory
from dimsehub_cli.options import Config, Data

app = CommandGroup(
    """Install the OHIF viewer, which the hub then serves at /ohif.

    Examples:
        dimsehub ohif install
    """,
    no_args_is_help=True,
)


@app.command()
def install(
    registry: Annotated[
        str | None,
        Option(
            metavar="URL",
            help="The npm registry to download from. The default is the one in your npm "
            "configuration.",
        ),
    ] = None,
    tarball: Annotated[
        Path | None,
        Option(metavar="FILE", help="Install this file from `npm pack`, and download nothing."),
    ] = None,
    data: Data = None,
    config: Config = None,
) -> None:
    """Install the pinned version of OHIF, after checking its hash.

    It goes into `ohif.folder`, or else into the data directory. A running hub needs no restart.

    Examples:
        dimsehub ohif install
        dimsehub ohif install --tarball ohif-app-3.13.2.tgz
    """
    from dimsehub_console.ohif import package

    if registry and tarball:
        raise UsageError("Give either --registry or --tarball, but not both.")
    directory = DataDirectory(data, config)
    configured_folder = directory.settings().current.ohif.folder
    folder = configured_folder or directory.path / "ohif"
    if package.is_installed(folder):
        output.info(f"OHIF {package.VERSION} is already installed in {folder}.")
        return
    try:
        if not configured_folder:
            directory.path.mkdir(0o700, parents=True, exist_ok=True)  # It will hold patient data.
        _install(folder, registry, tarball)
    except OSError as error:
        place = error.filename or folder
        raise DimsehubError(f"Cannot install OHIF: {place}: {describe(error)}.") from None
    output.info(f"Installed OHIF {package.VERSION} in {folder}. The hub serves it at /ohif.")


def _install(folder: Path, registry_url: str | None, tarball: Path | None) -> None:
    from dimsehub_console.ohif import package, registry

    with tarball.open("rb") if tarball else tempfile.TemporaryFile() as file:
        if not tarball:
            registry_url = registry_url or registry.configured_registry()
            output.info(f"Downloading {package.NAME} {package.VERSION}, which has 50 MB.")
            registry.download(registry_url, file)
            file.seek(0)
        package.install(file, folder)
