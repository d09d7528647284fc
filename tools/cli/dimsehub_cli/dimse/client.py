"""This module opens associations for the client commands, such as `echo`, `send` and `find`."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Any

from dimsehub.dicom.net.association import Association
from dimsehub.dicom.net.connect import request_association
from dimsehub.dicom.net.errors import AssociationError, AssociationRejected, Rejection
from dimsehub.dicom.net.negotiation import Offer
from dimsehub.errors import DimsehubError
from dimsehub.platform.audit import Entry
from dimsehub.platform.audit.recorder import start_buffering
from dimsehub.platform.peers.address import Address
from dimsehub.platform.runtime.logs import configure_logging
from dimsehub.settings import DicomSettings, LogSettings
from dimsehub_cli import output
from dimsehub_cli.api_client import HubApi
from dimsehub_cli.data_directory import DataDirectory
from dimsehub_cli.dimse.address_book import load_address_book, parse_ae_title


@dataclass(frozen=True)
class DicomClient:
    """The client calls one peer, with the hub's DICOM settings."""

    address: Address
    settings: DicomSettings  # `settings.ae_title` is the hub's AE title
    calling_ae: str

    async def associate(self, contexts: Sequence[Offer], **options: Any) -> Association:
        return await request_association(
            self.address, contexts, self.settings, calling_ae=self.calling_ae, **options
        )

    def explain(self, error: AssociationError) -> str:
        """Return the message for an error, with advice if the hub has rejected its own AE title.

        A hub that accepts only known callers rejects these commands until it is told about them.
        """
        hub_ae = self.settings.ae_title
        is_unknown_caller = (
            isinstance(error, AssociationRejected) and error.rejection is Rejection.CALLING_AE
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
) -> None:
    """Run a command's work with a client for `peer`, and then submit its audit entries."""

    async def run() -> None:
        book = await load_address_book(directory, [peer])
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


def _submit_audit_entries(directory: DataDirectory, entries: list[Entry]) -> None:
    """Add what the command did to the hub's audit trail. Without a running hub, there is none."""
    from dimsehub.contracts.calls.console import RECORD

    try:
        if directory.running_hub():
            HubApi(directory.path).request(RECORD, entries=entries)
    except DimsehubError as error:
        output.warn(f"This command could not be recorded in the audit trail: {error}")
