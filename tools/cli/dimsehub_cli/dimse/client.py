"""This module connects the client commands, such as `echo`, `send` and `find`, to their peer."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from dimsehub.dicom.net.association import Association
from dimsehub.dicom.net.connect import request_association
from dimsehub.dicom.net.errors import AssociationError, AssociationRejected, RejectReason
from dimsehub.dicom.net.negotiation import ProposedContext
from dimsehub.errors import DimsehubError, UsageError
from dimsehub.platform.audit import AuditEntry
from dimsehub.platform.audit.recorder import start_buffering
from dimsehub.platform.peers.address import Address
from dimsehub.platform.runtime.logs import configure_logging
from dimsehub.settings import DicomSettings, LogSettings
from dimsehub_cli import output
from dimsehub_cli.api_client import HubApi
from dimsehub_cli.data_directory import DataDirectory
from dimsehub_cli.dimse.address_book import load_address_book, parse_ae_title

if TYPE_CHECKING:
    from dimsehub.platform.peers.web.client import WebClient


@dataclass(frozen=True)
class DicomClient:
    """The client calls one peer, with the hub's DICOM settings."""

    address: Address
    settings: DicomSettings  # `settings.ae_title` is the hub's AE title
    calling_ae: str

    async def associate(self, contexts: Sequence[ProposedContext], **options: Any) -> Association:
        return await request_association(
            self.address, contexts, self.settings, calling_ae=self.calling_ae, **options
        )

    def explain(self, error: AssociationError) -> str:
        """Return the message for an error, with advice if the hub has rejected its own AE title.

        A hub that accepts only known callers rejects these commands until it is told about them.
        """
        hub_ae = self.settings.ae_title
        is_unknown_caller = (
            isinstance(error, AssociationRejected) and error.rejection is RejectReason.CALLING_AE
        )
        if not (is_unknown_caller and self.address.ae_title == self.calling_ae == hub_ae):
            return str(error)
        return (
            f"{self.address} accepts only configured peers, and this command calls as {hub_ae}. "
            f'To accept commands from the hub\'s own machine, add [peers."{hub_ae}"] with '
            'addresses = ["127.0.0.1"] to its settings. If that entry exists, the hub\'s log says '
            "why the call was rejected."
        )


def run_with_client(
    work: Callable[[DicomClient], Awaitable[None]],
    directory: DataDirectory,
    peer: str,
    calling_ae: str | None,
    web_work: Callable[["WebClient"], Awaitable[None]] | None = None,
) -> None:
    """Run a command's work with a client for `peer`, and then submit its audit entries.

    For a DICOMweb peer, `web_work` runs instead. Without it, such a peer is refused.
    """

    async def run() -> None:
        book = await load_address_book(directory, [peer])
        if web_work and (web_peer := book.web_peer(peer)):
            from dimsehub.platform.peers.web.client import open_client

            if calling_ae:
                raise UsageError("DICOMweb has no AE titles. Leave out --calling-ae.")
            async with open_client(peer, web_peer, book.tls, book.dicom) as web_client:
                await web_work(web_client)
            return
        address = book.resolve(peer)
        client = DicomClient(address, book.dicom, parse_ae_title(calling_ae or book.dicom.ae_title))
        try:
            await work(client)
        except AssociationRejected as error:
            raise DimsehubError(client.explain(error)) from None

    configure_logging(LogSettings(level="error", format="text"))
    audit_entries = start_buffering().entries
    try:
        asyncio.run(run())
    finally:
        if audit_entries.has_entries:
            _submit_audit_entries(directory, audit_entries.take(everything=True))


def _submit_audit_entries(directory: DataDirectory, entries: list[AuditEntry]) -> None:
    """Add what the command did to the hub's audit trail. Without a running hub, there is none."""
    from dimsehub.contracts.calls.console import RECORD

    try:
        if directory.running_hub():
            HubApi(directory.path).request(RECORD, entries=entries)
    except DimsehubError as error:
        output.warn(f"This command could not be recorded in the audit trail: {error}")
