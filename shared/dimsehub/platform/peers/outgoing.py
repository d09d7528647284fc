"""An instance's data set on its way out: checked, in the agreed syntax, a piece at a time."""

import asyncio
import hashlib
import io
import tempfile
from collections.abc import AsyncIterator, Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import product
from typing import IO, Self

from dimsehub.dicom import uids
from dimsehub.dicom.codecs.fragments import repair_encapsulation
from dimsehub.dicom.codecs.lossy import JPEG_2000, LOSSY_TARGETS, MAYBE_LOSSY, Lossy
from dimsehub.dicom.codecs.pixels import CannotTranscode
from dimsehub.dicom.codecs.transcode import TARGETS, inflated, write_in
from dimsehub.dicom.deidentification import Deidentifier, Site
from dimsehub.dicom.elements import MalformedDataSet
from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.dicom.net.link import PIECE
from dimsehub.dicom.part10 import FileMeta
from dimsehub.dicom.reader import read_data_set, states_pixel_length
from dimsehub.dicom.wrapping import CARRIERS, wrap
from dimsehub.errors import DimsehubError
from dimsehub.platform.peers.header_rules import apply_rules
from dimsehub.settings import Peer

CARRIER_SYNTAXES = (uids.EXPLICIT, uids.IMPLICIT)
_IN_MEMORY = 8 * PIECE


class Damaged(DimsehubError):
    def __init__(self) -> None:
        super().__init__("The stored copy fails its checksum. Run `dimsehub verify`.")


@dataclass(frozen=True, slots=True)
class Outgoing:
    sop_class_uid: str
    sop_instance_uid: str
    transfer_syntax: str
    open: Callable[[], IO[bytes]]
    data_offset: int  # where the data set starts in the file
    sha256: str | None = None  # of the whole file


class Prepared:
    """An open data set. Its first piece is read at once, so most faults show before sending."""

    def __init__(
        self,
        file: IO[bytes],
        start: int,
        sent_as: tuple[str, str],
        transfer_syntax: str,
        sha256: str | None = None,
    ) -> None:
        self.sent_as = sent_as  # class and instance, which need not be the stored ones
        self.transfer_syntax = transfer_syntax
        self._file = file
        self._expected = sha256
        self._remaining = file.seek(0, io.SEEK_END) - start
        file.seek(0)
        self._digest = hashlib.sha256(file.read(start))
        self._first = self._read()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._file.close()

    async def __aiter__(self) -> AsyncIterator[tuple[bytes, bool]]:
        piece = self._first
        while self._remaining:
            yield piece, False
            piece = await asyncio.to_thread(self._read)
        yield piece, True

    def _read(self) -> bytes:
        size = min(PIECE, self._remaining)
        piece = self._file.read(size)
        if len(piece) != size:
            raise DimsehubError("The file shrank while it was being read.")
        self._remaining -= size
        if self._expected:
            self._digest.update(piece)
            # The last piece is held back, so that the peer never has a damaged instance whole.
            if not self._remaining and self._digest.hexdigest() != self._expected:
                raise Damaged
        return piece + b"\0" * (size % 2)  # a deflated stream may be odd (PS3.5 A.5)


class _Editor:
    """What a peer's settings change in a header."""

    def __init__(self, peer: Peer, site: Site | None, limits: Limits) -> None:
        self.limits = limits
        self._rules = peer.rules_out
        self._deidentifier = (
            Deidentifier(peer.deidentify, site, limits=limits) if peer.deidentify else None
        )
        self.is_needed = bool(self._rules or self._deidentifier)

    def write(
        self,
        file: IO[bytes],
        stored: str,
        output: IO[bytes],
        target: str,
        lossy: Lossy | None = None,
        images_only: bool = False,
    ) -> None:
        """Write the data set at the file's position, with the changes, to an empty file."""
        with ExitStack() as stack:
            file, syntax = stack.enter_context(inflated(file, stored, limits=self.limits))
            elements, made = read_data_set(file, syntax, limits=self.limits), None
            syntax = repair_encapsulation(elements, file, syntax, self.limits)
            if self._deidentifier:
                made = stack.enter_context(self._deidentifier.applied(elements, file, syntax))
                elements, file, syntax = made.elements, made.file, made.syntax
            apply_rules(self._rules, elements)
            write_in(
                target,
                elements,
                file,
                syntax,
                output,
                lossy=lossy,
                images_only=images_only,
                limits=self.limits,
            )
            if made:
                output.seek(0)
                made.check(output, target)

    def instance_uid(self, original: str) -> str:
        return self._deidentifier.instance_uid(original) if self._deidentifier else original

    def version_uid(self, original: str) -> str:
        """For what is derived from it, which must not lead back to the patient either."""
        return self._deidentifier.uid_for(original) if self._deidentifier else original


def prepare(
    instance: Outgoing,
    taken: Collection[tuple[str, str]],
    peer: Peer,
    site: Site | None = None,
    limits: Limits = DEFAULT_LIMITS,
) -> Prepared:
    """Open the instance in the best of the classes and syntaxes that the peer takes. Blocks."""
    editor = _Editor(peer, site, limits)
    own = [s for s in _syntax_order(instance, peer) if (instance.sop_class_uid, s) in taken]
    if all(sop_class != instance.sop_class_uid for sop_class, _ in taken):
        carriers = product(CARRIERS if peer.wrap_refused else (), CARRIER_SYNTAXES)
        if carrier := next((each for each in carriers if each in taken), None):
            return _wrapped(instance, *carrier, editor)
        raise DimsehubError(f"The peer does not take {uids.name_of(instance.sop_class_uid)}.")
    problem = "it offered no other that we can write"
    # What may not be compressed with loss still fits JPEG 2000 without.
    exact = [(JPEG_2000, peer.for_retrieves())] if peer.lossy_psnr and JPEG_2000 in own else []
    for syntax, terms in [*product(own, [peer]), *exact]:
        try:
            # Compression that the peer prefers is for images; as a last resort it is for anything.
            return _in_syntax(instance, syntax, terms, editor, images_only=syntax != own[-1])
        except CannotTranscode as error:
            problem = str(error)
    stored = uids.name_of(instance.transfer_syntax)
    raise CannotTranscode(f"The peer does not take {stored}, and {problem}.")


def _syntax_order(instance: Outgoing, peer: Peer) -> list[str]:
    stored, peer = instance.transfer_syntax, peer.for_class(instance.sop_class_uid)
    writable = {stored, *TARGETS, *(LOSSY_TARGETS if peer.lossy_quality else ())}
    # What was compressed with loss would only grow in another syntax.
    order = [*({stored} & MAYBE_LOSSY), *peer.transfer_syntaxes, stored, *TARGETS]
    return [s for s in dict.fromkeys(order) if s in writable and s not in peer.excluded_syntaxes]


def _quality(instance: Outgoing, syntax: str, peer: Peer) -> int | None:
    """None for no loss. JPEG 2000 is a fallback too, and then it loses nothing."""
    if syntax == JPEG_2000 and syntax in peer.for_class(instance.sop_class_uid).transfer_syntaxes:
        return peer.lossy_psnr
    return peer.lossy_quality if syntax in LOSSY_TARGETS else None


def _in_syntax(
    instance: Outgoing, syntax: str, peer: Peer, editor: _Editor, *, images_only: bool
) -> Prepared:
    stored = instance.transfer_syntax
    sent_as = instance.sop_class_uid, editor.instance_uid(instance.sop_instance_uid)
    with ExitStack() as stack:
        file = stack.enter_context(instance.open())
        # An odd data set is written anew, which pads its odd value (PS3.8 E.1).
        is_even = (file.seek(0, io.SEEK_END) - instance.data_offset) % 2 == 0
        is_unchanged = syntax == stored and not editor.is_needed
        if is_unchanged and (
            syntax == uids.DEFLATED
            or (is_even and _is_encapsulated_if_compressed(instance, file, editor.limits))
        ):
            prepared = Prepared(file, instance.data_offset, sent_as, syntax, instance.sha256)
            stack.pop_all()
            return prepared
        _check(instance, file)
        lossy = None
        if syntax != stored and (quality := _quality(instance, syntax, peer)):
            source = editor.version_uid(instance.sha256 or instance.sop_instance_uid)
            lossy = Lossy(quality, uids.derived_uid(source, syntax, str(quality)), syntax)
            sent_as = (instance.sop_class_uid, lossy.new_uid)
        with _scratch() as output:
            editor.write(file, stored, output, syntax, lossy, images_only)
            return Prepared(output, 0, sent_as, syntax)


def _wrapped(instance: Outgoing, carrier: str, syntax: str, editor: _Editor) -> Prepared:
    stored = instance.transfer_syntax
    with instance.open() as file, tempfile.SpooledTemporaryFile(_IN_MEMORY) as edited:
        _check(instance, file)
        if editor.is_needed:  # what is removed must not travel inside either
            try:
                editor.write(file, stored, edited, stored)
            except CannotTranscode:  # its pixels were changed, and we cannot write that syntax
                file.seek(instance.data_offset)
                edited.truncate(edited.seek(0))
                editor.write(file, stored, edited, stored := uids.EXPLICIT)
            edited.seek(0)
        inner_uid = editor.instance_uid(instance.sop_instance_uid)
        inner = FileMeta(instance.sop_class_uid, inner_uid, stored)
        with _scratch() as output:
            own_uid = wrap(
                edited if editor.is_needed else file,
                inner,
                carrier,
                output,
                syntax,
                limits=editor.limits,
            )
            return Prepared(output, 0, (carrier, own_uid), syntax)


def _is_encapsulated_if_compressed(instance: Outgoing, file: IO[bytes], limits: Limits) -> bool:
    """No peer can read pixel data that has a stated length in a compressed syntax (PS3.5 A.4)."""
    if instance.transfer_syntax in uids.UNCOMPRESSED:
        return True
    file.seek(instance.data_offset)
    with suppress(MalformedDataSet):  # then its checksum decides
        return not states_pixel_length(file, instance.transfer_syntax, limits)
    return True


def _check(instance: Outgoing, file: IO[bytes]) -> None:
    """Leaves the file at its data set."""
    file.seek(0)
    if instance.sha256 and sha256_of(file) != instance.sha256:
        raise Damaged
    file.seek(instance.data_offset)


@contextmanager
def _scratch() -> Iterator[IO[bytes]]:
    """A temporary file that stays open unless the block fails."""
    with ExitStack() as stack:
        yield stack.enter_context(tempfile.SpooledTemporaryFile(_IN_MEMORY))
        stack.pop_all()


def sha256_of(file: IO[bytes]) -> str:
    """Of the rest of the file."""
    digest = hashlib.sha256()
    while piece := file.read(PIECE):
        digest.update(piece)
    return digest.hexdigest()
