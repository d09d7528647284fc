"""`dimsehub certs` creates certificates for trying out TLS."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from dimsehub_cli import output


def certs(
    names: Annotated[
        list[str] | None,
        Argument(
            metavar="[NAME]...",
            help="One name for each certificate, which is also its file name. The default is hub.",
        ),
    ] = None,
    host: Annotated[
        list[str] | None,
        Option(
            metavar="HOST",
            help="A host name or IP address to include in the certificates, in addition to "
            "NAME and localhost.",
        ),
    ] = None,
    out: Annotated[
        Path,
        Option(
            metavar="DIR",
            help="The directory for the files. If it has an authority, that authority is used.",
        ),
    ] = Path("certs"),
    days: Annotated[
        int, Option(min=1, max=3650, metavar="N", help="How many days the certificates are valid.")
    ] = 365,
    renew: Annotated[
        bool, Option("--renew", help="Replace existing certificates and keys with these names.")
    ] = False,
) -> None:
    """Create a test certificate authority and TLS certificates.

    The command also prints the settings that make the hub use the first certificate.

    Examples:
        dimsehub certs
        dimsehub certs hub ct1 --host 192.0.2.10 --out certs
    """
    from dimsehub.platform.tls.trust import thumbprint
    from dimsehub_cli.commands.certs.authority import AUTHORITY, issue_certificates

    names = names or ["hub"]
    folder = out.expanduser().absolute()
    certificates = issue_certificates(folder, names, host or [], days, renew)
    rows = [
        [f"{name}.pem", f"{certificate.not_valid_after_utc:%F}", thumbprint(certificate)]
        for name, certificate in certificates.items()
    ]
    output.print_table(["Certificate", "Valid until", "Thumbprint"], rows)
    output.info(f"""
The certificates and their .key files are in {folder}.
Configure your peers to trust {AUTHORITY}.pem. These are the settings for {names[0]}:

[tls]
certificate = "{folder / names[0]}.pem"
key = "{folder / names[0]}.key"
trust = "{folder / AUTHORITY}.pem"

[dicom]
tls_port = 2762""")
