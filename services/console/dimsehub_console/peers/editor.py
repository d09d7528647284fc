"""The calls that list, add, change and remove peers.

Only peers that were added through the console can be changed. Those in the settings file are
read-only.
"""

from collections.abc import AsyncGenerator, Callable

import sqlalchemy as sa

from dimsehub.contracts.call import Handlers
from dimsehub.contracts.calls import peers as calls
from dimsehub.contracts.calls.peers import PeerView
from dimsehub.contracts.paging import ListRequest
from dimsehub.errors import NotFound, UsageError
from dimsehub.platform.added_peers import (
    AddedPeer,
    AddedPeerList,
    read_added_peers,
    write_added_peers,
)
from dimsehub.platform.audit import AuditEntry
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.ports.blobs import BlobStore
from dimsehub.platform.ports.tables import Tables
from dimsehub.settings import SettingsSource
from dimsehub_console.peers.secrets import with_kept_secrets, without_secrets

# Changes the added peers (by AE title) in place, and returns a description for the audit trail.
_Edit = Callable[[dict[str, AddedPeer]], str]


class PeerEditor:
    """Keeps the added peers in the blob store, where every process reads them."""

    def __init__(
        self, source: SettingsSource, tables: Tables, blobs: BlobStore, outbox: Outbox
    ) -> None:
        self._source = source
        self._tables = tables
        self._blobs = blobs
        self._outbox = outbox

    def handlers(self) -> Handlers:
        return (
            calls.PEERS.handled_by(self._list)
            | calls.SAVE.handled_by(self._save)
            | calls.REMOVE.handled_by(self._remove)
        )

    async def _list(self, request: ListRequest) -> AsyncGenerator[PeerView]:
        views = [
            self._added_peer_view(ae_title, settings, forward)
            for ae_title, (settings, forward) in self._source.added.items()
        ]
        from_file = self._source.written
        for ae_title, peer in from_file.peers.items():
            view = PeerView(
                title=ae_title,
                settings=peer.model_dump(mode="json", exclude_defaults=True),
                forward=any(ae_title in route.to for route in from_file.routes),
                is_editable=False,
            )
            views.append(view)
        for view in request.page_of(sorted(views, key=lambda view: view.title.casefold())):
            yield view

    async def _save(self, request: calls.SavePeerRequest) -> AsyncGenerator[PeerView]:
        ae_title = request.title

        def save(peers: dict[str, AddedPeer]) -> str:
            exists = ae_title in peers
            if exists and request.is_new:
                raise UsageError(f"The peer {ae_title} already exists. Edit it instead.")
            if request.forward and not (
                request.settings.get("port") or request.settings.get("url")
            ):
                raise UsageError(
                    "To forward instances to this peer, set a host and a port, or a URL."
                )
            settings = with_kept_secrets(
                request.settings, peers[ae_title].settings if exists else {}
            )
            peers[ae_title] = AddedPeer(settings=settings, forward=request.forward)
            return f"peers.{ae_title}" if exists else f"peers.{ae_title} added"

        await self._apply(ae_title, save)
        yield self._added_peer_view(ae_title, request.settings, request.forward)

    async def _remove(self, request: calls.PeerRequest) -> AsyncGenerator[PeerView]:
        ae_title = request.title

        def remove(peers: dict[str, AddedPeer]) -> str:
            if ae_title in peers:
                del peers[ae_title]
                return f"peers.{ae_title} removed"
            if ae_title in self._source.written.peers:
                raise UsageError(f"{ae_title} is defined in the settings file. Remove it there.")
            raise NotFound(f"There is no peer with the AE title {ae_title}.")

        await self._apply(ae_title, remove)
        yield self._added_peer_view(ae_title, {}, forward=False)

    async def _apply(self, ae_title: str, edit: _Edit) -> None:
        """Validate an edit of one peer, store it, and start to use it in this process."""

        def write(db: sa.Connection) -> AddedPeerList:
            self._tables.lock(db, ["added peers"])
            added = read_added_peers(self._blobs) or AddedPeerList()
            audit_detail = edit(added.peers)
            self._validate(added, ae_title)
            added.version = max(added.version, self._source.added_version) + 1
            self._outbox.audit(db, [AuditEntry(kind="settings-changed", detail=audit_detail)])
            write_added_peers(
                self._blobs, added
            )  # this comes last, since a rollback cannot undo it
            return added

        added = await self._tables.write(write)
        self._source.add_peers(added.version, added.pairs())
        self._outbox.wake()

    def _validate(self, added: AddedPeerList, edited_ae_title: str) -> None:
        """Raise `UsageError` if the settings would be invalid with these peers.

        Other peers that are already invalid are ignored, so that they do not block this edit.
        """
        ignored = self._source.unused.keys() - {edited_ae_title}
        peers = added.pairs()
        self._source.with_peers({name: peers[name] for name in peers if name not in ignored})

    def _added_peer_view(
        self, ae_title: str, settings: dict[str, object], forward: bool
    ) -> PeerView:
        return PeerView(
            title=ae_title,
            settings=without_secrets(settings),
            forward=forward,
            is_editable=True,
            trouble=self._source.unused.get(ae_title, ""),
        )
