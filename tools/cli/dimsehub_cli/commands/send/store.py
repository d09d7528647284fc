"""This module sends the files of `dimsehub send`, and reports the result for each."""

from collections.abc import AsyncGenerator, Callable, Iterable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from dimsehub.dicom.net.errors import AssociationError
from dimsehub.errors import DimsehubError
from dimsehub.platform.audit import Participant
from dimsehub.platform.peers.outgoing import OutgoingInstance
from dimsehub.platform.peers.sender import InstanceSender, StoreOutcome, new_associations
from dimsehub.platform.peers.transfer_audit import audited
from dimsehub.util.wording import count
from dimsehub_cli import output
from dimsehub_cli.dimse.client import DicomClient
from dimsehub_cli.dimse.files import ScannedFiles, scan_paths

if TYPE_CHECKING:
    from dimsehub.platform.peers.web.client import WebClient


class _Destination(NamedTuple):
    address: str
    participant: Participant
    send: Callable[[Iterable[OutgoingInstance]], AsyncGenerator[StoreOutcome]]
    explain: Callable[[AssociationError], str] = str


async def store_files(client: DicomClient, paths: list[Path]) -> None:
    """Send the files with C-STORE."""
    associate = new_associations(partial(client.associate, pipelined=True))
    peer = Participant(name=client.address.ae_title, host=client.address.host)
    send = partial(InstanceSender().send_to, associate)
    await _send_paths(_Destination(str(client.address), peer, send, client.explain), paths)


async def post_files(client: "WebClient", paths: list[Path]) -> None:
    """Send the files with STOW-RS."""
    from dimsehub.platform.peers.web.store import WebSender

    destination = _Destination(str(client.peer.url), client.participant, WebSender(client).send)
    await _send_paths(destination, paths)


async def _send_paths(destination: _Destination, paths: list[Path]) -> None:
    """Send every instance under the paths. Raise an error at the end if any was not stored."""
    files = scan_paths(paths)
    for path, reason in files.unreadable.items():
        output.error(f"{path}: {reason}")
    if files.skipped:
        skipped = count(len(files.skipped), "file")
        output.warn(f"Skipped {skipped} with no DICOM instance, such as {files.skipped[0]}.")
    if not files.paths:
        raise DimsehubError("There is nothing to send.")
    stored = await _send(destination, files)
    if stored:
        output.info(f"Stored {count(stored, 'instance')} on {destination.address}.")
    failed = len(files.paths) + len(files.unreadable) - stored
    if failed:
        raise DimsehubError(f"{count(failed, 'file')} could not be stored.")


async def _send(destination: _Destination, files: ScannedFiles) -> int:
    """Return how many instances the peer has stored, with or without a warning."""
    outcomes = destination.send(files.paths)
    peer = destination.participant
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
        output.error(destination.explain(error))
    return stored
