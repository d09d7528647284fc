"""This module sends the files of `dimsehub send`, and reports the result for each."""

from functools import partial
from pathlib import Path

from dimsehub.dicom.net.errors import AssociationError
from dimsehub.errors import DimsehubError
from dimsehub.platform.audit import Party
from dimsehub.platform.peers.sender import Sender, new_associations
from dimsehub.platform.peers.transfer_audit import audited
from dimsehub.util.wording import count
from dimsehub_cli import output
from dimsehub_cli.dimse.client import DicomClient
from dimsehub_cli.dimse.files import ScannedFiles, scan_paths


async def store_files(client: DicomClient, paths: list[Path]) -> None:
    """Send every instance under the paths. Raise an error at the end if any was not stored."""
    files = scan_paths(paths)
    for path, reason in files.unreadable.items():
        output.error(f"{path}: {reason}")
    if files.skipped:
        skipped = count(len(files.skipped), "file")
        output.warn(f"Skipped {skipped} with no DICOM instance, such as {files.skipped[0]}.")
    if not files.paths:
        raise DimsehubError("There is nothing to send.")
    stored = await _send(client, files)
    if stored:
        output.info(f"Stored {count(stored, 'instance')} on {client.address}.")
    failed = len(files.paths) + len(files.unreadable) - stored
    if failed:
        raise DimsehubError(f"{count(failed, 'file')} could not be stored.")


async def _send(client: DicomClient, files: ScannedFiles) -> int:
    """Return how many instances the peer has stored, with or without a warning."""
    associate = new_associations(partial(client.associate, pipelined=True))
    peer = Party(name=client.address.ae_title, host=client.address.host)
    outcomes = Sender().send_to(associate, files.paths)
    audited_outcomes = audited(outcomes, files.paths, files.study_uids.__getitem__, peer)
    finished = 0
    stored = 0
    try:
        with output.progress_bar("Sending", len(files.paths)) as set_progress:
            async for outcome in audited_outcomes:
                finished += 1
                set_progress(finished)
                if outcome.category in ("success", "warning"):
                    stored += 1
                if outcome.category != "success":
                    reason = ": ".join(filter(None, (outcome.reason, outcome.comment)))
                    report = output.warn if outcome.category == "warning" else output.error
                    report(f"{files.paths[outcome.instance]}: {reason}")
    except AssociationError as error:
        output.error(client.explain(error))
    return stored
