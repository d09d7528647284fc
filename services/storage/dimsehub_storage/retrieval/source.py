"""One connection to the peer that is searched and retrieved from, by DIMSE or by DICOMweb."""

from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, AsyncIterator, Collection
from contextlib import aclosing, asynccontextmanager
from dataclasses import dataclass, field
from functools import partial

from dimsehub.archive.file_intake import Delivery
from dimsehub.archive.part_receiver import PartReceiver
from dimsehub.contracts.calls.pulls import RetrieveMethod
from dimsehub.dicom import status
from dimsehub.dicom.attributes import Attributes
from dimsehub.dicom.elements import MalformedDataSet
from dimsehub.dicom.net import scu
from dimsehub.dicom.net.association import Association, DimseRequest
from dimsehub.dicom.net.errors import AssociationError
from dimsehub.dicom.net.negotiation import RoleSelection
from dimsehub.dicom.net.retrieves import RetrieveTally, StoredAs, storage_contexts
from dimsehub.dicom.part10 import FileMeta
from dimsehub.dicom.query.models import LEVEL, STUDY_ROOT, Level
from dimsehub.dicom.status import DimseFailure
from dimsehub.dicom.web.multipart_reader import PartEnd, PartEvent, PartStart
from dimsehub.errors import DimsehubError, UsageError
from dimsehub.platform.audit import Participant
from dimsehub.platform.peers.address import Address
from dimsehub.platform.peers.connector import PeerConnector
from dimsehub.platform.peers.web.client import WebClient, WebConnector, resource_path
from dimsehub.platform.peers.web.errors import Forbidden, ServerError
from dimsehub.platform.peers.web.retrieve import retrieve
from dimsehub.platform.peers.web.search import search
from dimsehub.settings import Settings, SettingsSource


@dataclass
class Response:
    """The matches of one query. `problem` says why there may be more, and is otherwise empty."""

    matches: list[Attributes] = field(default_factory=list)
    problem: str = ""


@dataclass(frozen=True)
class Target:
    """What one retrieve request names: a study, a series, or some instances of a series."""

    study: str
    series: str = ""
    instances: tuple[str, ...] = ()

    def identifier(self) -> Attributes:
        values = self.study, self.series, "\\".join(self.instances)
        levels = zip((Level.STUDY, Level.SERIES, Level.IMAGE), values, strict=True)
        given = {level: value for level, value in levels if value}
        keys: Attributes = {level.unique_key: value for level, value in given.items()}
        return keys | {LEVEL: list(given)[-1].value}


class Source(ABC):
    """A peer that can be searched and retrieved from. An outage raises `AssociationError`."""

    def __init__(self, name: str, settings: Settings, receiver: PartReceiver) -> None:
        self.name = name
        self._settings = settings
        self._receiver = receiver

    async def find(self, level: Level, keys: Attributes, limit: int) -> Response:
        """Make one query. A failure status raises no error, since it often means a limit."""
        response = Response()
        matches = await self._matches(keys | {LEVEL: level.value}, limit)
        try:
            async with aclosing(matches):
                async for match in matches:
                    response.matches.append(match)
        except AssociationError:
            raise
        except DimsehubError as error:
            response.problem = str(error)
        if len(response.matches) == limit:
            response.problem = f"The query has more than {limit:,} matches."
        return response

    @abstractmethod
    async def retrieve(self, target: Target, stored: Collection[StoredAs]) -> str:
        """Have the instances stored in the hub. Return what went wrong, or an empty string."""

    @abstractmethod
    async def _matches(self, identifier: Attributes, limit: int) -> AsyncGenerator[Attributes]:
        """Connect if necessary, and return the generator that makes the query."""

    def _delivery(self, target: Target) -> Delivery:
        peer = self._settings.caller(self.name)
        return Delivery(self.name, self._settings.dicom.ae_title, peer, target.study)


class DimseSource(Source):
    """Searches with C-FIND, and retrieves with C-MOVE or C-GET."""

    def __init__(
        self, name: str, source: SettingsSource, receiver: PartReceiver, method: RetrieveMethod
    ) -> None:
        super().__init__(name, source.current, receiver)
        self._associate = partial(PeerConnector(source).associate, Address.of(name, source.current))
        self._method = method
        self.association: Association | None = None

    async def retrieve(self, target: Target, stored: Collection[StoredAs]) -> str:
        tally = RetrieveTally()
        async with self._retrieve_association(target, stored) as association:
            is_get = self._method == "get"
            sop_class = STUDY_ROOT.get if is_get else STUDY_ROOT.move
            destination = None if is_get else self._settings.dicom.ae_title
            if not association.context_for(sop_class):
                other = "move" if is_get else "get"
                raise UsageError(
                    f"{self.name} does not support C-{self._method.upper()}. "
                    f"Use the method `{other}` instead."
                )
            async for response in scu.retrieve(
                association, sop_class, target.identifier(), destination
            ):
                tally.add(response.command)
        if tally.status == status.MOVE_DESTINATION_UNKNOWN:
            raise UsageError(
                f"{self.name} does not know the hub's AE title, {destination}. Register it there "
                "with the hub's host and port, or use the method `get`."
            )
        if tally.has_succeeded:
            return ""
        return f"The C-{self._method.upper()} ended with {tally.explain_status()}."

    async def _matches(self, identifier: Attributes, limit: int) -> AsyncGenerator[Attributes]:
        association = await self._open()
        scu.require_context(association, STUDY_ROOT.find)

        async def matches() -> AsyncGenerator[Attributes]:
            try:
                async for match in scu.find(association, STUDY_ROOT.find, identifier, limit):
                    yield match
            except MalformedDataSet:
                association.abort()  # the rest of the responses would never be read
                raise

        return matches()

    async def _open(self) -> Association:
        if not (self.association and self.association.is_open):
            sop_classes = STUDY_ROOT.find, STUDY_ROOT.move
            self.association = await self._associate([*map(scu.uncompressed_context, sop_classes)])
        return self.association

    @asynccontextmanager
    async def _retrieve_association(
        self, target: Target, stored: Collection[StoredAs]
    ) -> AsyncIterator[Association]:
        if self._method != "get":
            yield await self._open()
            return
        if self.association:  # some archives allow each caller only one association
            await self.association.release()
        contexts = storage_contexts(stored)
        async with await self._associate(
            [scu.uncompressed_context(STUDY_ROOT.get), *contexts],
            roles={each.abstract_syntax: RoleSelection(scu=False, scp=True) for each in contexts},
            provider=partial(self._store, self._delivery(target)),
        ) as association:
            yield association

    async def _store(self, delivery: Delivery, request: DimseRequest) -> None:
        """Handle a C-STORE of a C-GET. It is as durable as one that the gateway handles."""

        async def as_part() -> AsyncGenerator[PartEvent]:
            context = request.context
            uid = request.command.sop_instance_uid or ""
            yield PartStart({})
            yield FileMeta(context.abstract_syntax, uid, context.transfer_syntax).encode()
            async for piece, _ in request.data.pieces():
                yield piece
            yield PartEnd()

        sender = Participant(name=self.name, host=request.association.host)
        (result,) = (await self._receiver.receive(as_part(), delivery, sender)).parts
        if result.status != status.SUCCESS:
            raise DimseFailure(result.status, result.reason)
        await request.respond(status.SUCCESS)


class WebSource(Source):
    """Searches with QIDO-RS, and retrieves with WADO-RS."""

    def __init__(self, client: WebClient, settings: Settings, receiver: PartReceiver) -> None:
        super().__init__(client.name, settings, receiver)
        self._client = client

    async def retrieve(self, target: Target, stored: Collection[StoredAs]) -> str:
        parent = resource_path(*filter(None, (target.study, target.series)))
        paths = [resource_path(target.study, target.series, uid) for uid in target.instances]
        problems = [await self._download(path, target) for path in paths or [parent]]
        return next(filter(None, problems), "")

    async def _download(self, path: str, target: Target) -> str:
        async with aclosing(retrieve(self._client, path)) as events:
            reception = await self._receiver.receive(
                events, self._delivery(target), self._client.participant
            )
        error = reception.error
        if isinstance(error, AssociationError) and not isinstance(error, ServerError | Forbidden):
            raise error
        if error:
            return str(error)
        return next((f"{each.reason.rstrip('.')}." for each in reception.failures), "")

    async def _matches(self, identifier: Attributes, limit: int) -> AsyncGenerator[Attributes]:
        return search(self._client, identifier, limit)


class SourceConnector:
    """Opens a `Source` for a peer, with the protocol that its settings give."""

    def __init__(self, source: SettingsSource, receiver: PartReceiver) -> None:
        self._source = source
        self._receiver = receiver
        self._web = WebConnector(source)

    @asynccontextmanager
    async def open(self, peer: str, method: RetrieveMethod) -> AsyncIterator[Source]:
        if self._web.is_web_peer(peer):
            async with self._web.open(peer) as client:
                yield WebSource(client, self._source.current, self._receiver)
            return
        source = DimseSource(peer, self._source, self._receiver, method)
        try:
            yield source
        except BaseException:
            if source.association:
                source.association.abort()
            raise
        if source.association:
            await source.association.release()
