"""List the peers, and add, change and remove those that are not in the settings file."""

from collections.abc import AsyncGenerator, Callable

import sqlalchemy as sa

from dimsehub.contracts.call import Handlers, Nothing
from dimsehub.contracts.calls import peers as calls
from dimsehub.contracts.calls.peers import PeerView
from dimsehub.errors import UsageError
from dimsehub.platform.added_peers import Added, AddedPeer, read_added, write_added
from dimsehub.platform.audit import Entry
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.ports.blobs import BlobStore
from dimsehub.platform.ports.tables import Tables
from dimsehub.settings import SettingsSource


class Editor:
    def __init__(
        self, source: SettingsSource, tables: Tables, blobs: BlobStore, outbox: Outbox
    ) -> None:
        self._outbox = outbox
        self._source, self._tables, self._blobs = source, tables, blobs

    def handlers(self) -> Handlers:
        return (
            calls.PEERS.handled_by(self._listed)
            | calls.SAVE.handled_by(self._save)
            | calls.REMOVE.handled_by(self._remove)
        )

    async def _listed(self, _: Nothing) -> AsyncGenerator[PeerView]:
        written = self._source.written
        views = [self._view(title, *each) for title, each in self._source.added.items()]
        for title, peer in written.peers.items():
            values = peer.model_dump(mode="json", exclude_defaults=True)
            is_routed = any(title in route.to for route in written.routes)
            views.append(
                PeerView(title=title, settings=values, forward=is_routed, is_editable=False)
            )
        for view in sorted(views, key=lambda each: each.title.casefold()):
            yield view

    async def _save(self, wish: calls.SavePeer) -> AsyncGenerator[PeerView]:
        def save(peers: dict[str, AddedPeer]) -> str:
            if (was_there := wish.title in peers) and wish.is_new:
                raise UsageError(f"{wish.title} is a peer already.")
            if wish.forward and not wish.settings.get("port"):
                raise UsageError("To be forwarded to, a peer needs a host and a port.")
            peers[wish.title] = AddedPeer(settings=wish.settings, forward=wish.forward)
            return f"peers.{wish.title}" + " added" * (not was_there)

        await self._change(wish.title, save)
        yield self._view(wish.title, wish.settings, wish.forward)

    async def _remove(self, wish: calls.OfPeer) -> AsyncGenerator[PeerView]:
        def remove(peers: dict[str, AddedPeer]) -> str:
            if not peers.pop(wish.title, None):
                where = "in the settings file" if wish.title in self._source.written.peers else ""
                raise UsageError(f"{wish.title} is {where or 'no peer'}.")
            return f"peers.{wish.title} removed"

        await self._change(wish.title, remove)
        yield self._view(wish.title, {}, False)

    async def _change(self, title: str, change: Callable[[dict[str, AddedPeer]], str]) -> None:
        def write(db: sa.Connection) -> Added:
            self._tables.lock(db, ["added peers"])
            added = read_added(self._blobs) or Added()
            detail = change(added.peers)
            unused = self._source.unused.keys() - {title}
            self._source.with_peers({t: p for t, p in added.pairs().items() if t not in unused})
            added.version = max(added.version, self._source.added_version) + 1
            self._outbox.audit(db, [Entry(kind="settings-changed", detail=detail)])
            write_added(self._blobs, added)  # last, since a rollback cannot undo it
            return added

        added = await self._tables.write(write)
        self._source.add_peers(added.version, added.pairs())
        self._outbox.wake()

    def _view(self, title: str, settings: dict[str, object], forward: bool) -> PeerView:
        trouble = self._source.unused.get(title, "")
        return PeerView(
            title=title, settings=settings, forward=forward, is_editable=True, trouble=trouble
        )
