"""`dimsehub reindex` rebuilds the index."""

from dimsehub_cli.data_directory import DataDirectory
from dimsehub_cli.options import Config, Data, Json


def reindex(as_json: Json = False, config: Config = None, data: Data = None) -> None:
    """Rebuild the index of studies from the stored files.

    A running hub continues to serve during the rebuild. An embedded hub may also be stopped.

    Examples:
        dimsehub reindex
    """
    from dimsehub.contracts.calls.storage import REINDEX
    from dimsehub_cli.blob_scan import scan_blobs

    scan_blobs(DataDirectory(data, config), REINDEX, "Indexing", "Indexed", as_json)
