"""`dimsehub verify` checks the stored files."""

from dimsehub_cli.data_directory import DataDirectory
from dimsehub_cli.options import Config, Data, Json


def verify(as_json: Json = False, config: Config = None, data: Data = None) -> None:
    """Check every stored file against its SHA-256 checksum.

    The command lists each file (blob) that is damaged or missing, and exits with status 1 if there
    is one. An embedded hub may be running or stopped.

    Examples:
        dimsehub verify
    """
    from dimsehub.contracts.calls.storage import VERIFY
    from dimsehub_cli.blob_scan import scan_blobs

    scan_blobs(DataDirectory(data, config), VERIFY, "Verifying", "Verified", as_json)
