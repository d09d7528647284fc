"""Prepare an instance for sending: verify it, convert it for the peer, and stream its data set.

If a peer refuses an instance's SOP class, the instance can be sent inside a *wrapper*, which is a
new instance of a common SOP class. That SOP class is called the *carrier* class.
"""

import asyncio
import hashlib
import io
import tempfile
from collections.abc import AsyncIterator, Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import IO, Self

from dimsehub.dicom import uids
from dimsehub.dicom.codecs.fragments import repair_encapsulation
from dimsehub.dicom.codecs.lossy import (
    JPEG_2000,
    LOSSY_JPEG_SYNTAXES,
    POSSIBLY_LOSSY_SYNTAXES,
    LossyCompression,
)
from dimsehub.dicom.codecs.pixels import CannotTranscode
from dimsehub.dicom.codecs.transcode import WRITABLE_SYNTAXES, inflated, write_elements
from dimsehub.dicom.deidentification import Deidentifier, Site
from dimsehub.dicom.elements import MalformedDataSet
from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.dicom.net.pdu_connection import PIECE_SIZE
from dimsehub.dicom.part10 import FileMeta
from dimsehub.dicom.reader import has_defined_pixel_length, read_data_set
from dimsehub.dicom.wrapped_instances import CARRIERS, wrap
from dimsehub.errors import DimsehubError
from dimsehub.platform.peers.header_rules import apply_rules
from dimsehub.settings import Peer

CARRIER_SYNTAXES = (uids.EXPLICIT, uids.IMPLICIT)
_IN_MEMORY = 8 * PIECE_SIZE


class ChecksumMismatch(DimsehubError):
    """A stored file no longer matches its checksum."""

    def __init__(self) -> None:
        super().__init__("The stored copy fails its checksum. Run `dimsehub verify`.")


@dataclass(frozen=True, slots=True)
class OutgoingInstance:
    """An instance to send, with a function that opens its file."""

    sop_class_uid: str
    sop_instance_uid: str
    transfer_syntax: str
    open: Callable[[], IO[bytes]]
    data_offset: int  # where the data set starts in the file
    sha256: str | None = None  # of the whole file


class PreparedInstance:
    """An open data set that yields (piece, is_last) pairs for a C-STORE or a STOW-RS request.

    The first piece is read at once, so that most faults show before anything is sent.
    """

    def __init__(
        self,
        file: IO[bytes],
        start: int,
        sent_as: tuple[str, str],
        transfer_syntax: str,
        sha256: str | None = None,
    ) -> None:
        self.sent_as = sent_as  # SOP class and instance UIDs, which may differ from the stored ones
        self.transfer_syntax = transfer_syntax
        self._file = file
        self._expected_sha256 = sha256
        self._start = start
        self._length = file.seek(0, io.SEEK_END) - start
        self.size = self._length + self._length % 2  # of all pieces together
        self.rewind()

    def rewind(self) -> None:
        """Go back to the first piece, so that the data set can be sent again. This blocks."""
        self._remaining = self._length
        self._file.seek(0)
        self._digest = hashlib.sha256(self._file.read(self._start))
        self._first_piece = self._read()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._file.close()

    async def __aiter__(self) -> AsyncIterator[tuple[bytes, bool]]:
        piece = self._first_piece
        while self._remaining:
            yield piece, False
            piece = await asyncio.to_thread(self._read)
        yield piece, True

    def pieces(self) -> Iterator[bytes]:
        """Yield the data set, for a caller that runs in a thread and may block."""
        yield self._first_piece
        while self._remaining:
            yield self._read()

    def _read(self) -> bytes:
        size = min(PIECE_SIZE, self._remaining)
        piece = self._file.read(size)
        if len(piece) != size:
            raise DimsehubError("The file shrank while it was being read.")
        self._remaining -= size
        if self._expected_sha256:
            self._digest.update(piece)
            # Fail before the last piece, so that the peer never receives a complete damaged
            # instance.
            if not self._remaining and self._digest.hexdigest() != self._expected_sha256:
                raise ChecksumMismatch
        return piece + b"\0" * (size % 2)  # a deflated stream may have an odd length (PS3.5 A.5)


class _Editor:
    """Applies a peer's de-identification and outgoing header rules."""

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
        stored_syntax: str,
        output: IO[bytes],
        target: str,
        lossy: LossyCompression | None = None,
        images_only: bool = False,
    ) -> None:
        """Write the data set at the file's position, with the changes, to an empty file."""
        with ExitStack() as stack:
            file, syntax = stack.enter_context(inflated(file, stored_syntax, limits=self.limits))
            elements = read_data_set(file, syntax, limits=self.limits)
            deidentified = None
            syntax = repair_encapsulation(elements, file, syntax, self.limits)
            if self._deidentifier:
                deidentified = stack.enter_context(
                    self._deidentifier.applied(elements, file, syntax)
                )
                elements, file, syntax = (
                    deidentified.elements,
                    deidentified.file,
                    deidentified.syntax,
                )
            apply_rules(self._rules, elements, limits=self.limits)
            write_elements(
                target,
                elements,
                file,
                syntax,
                output,
                lossy=lossy,
                images_only=images_only,
                limits=self.limits,
            )
            if deidentified:
                output.seek(0)
                deidentified.check(output, target)

    def instance_uid(self, original: str) -> str:
        return self._deidentifier.instance_uid(original) if self._deidentifier else original

    def derivation_seed(self, original: str) -> str:
        """Return a seed for a derived instance's UID that cannot be traced to the original."""
        return self._deidentifier.uid_for(original) if self._deidentifier else original


def prepare_instance(
    instance: OutgoingInstance,
    accepted: Collection[tuple[str, str]],
    peer: Peer,
    site: Site | None = None,
    limits: Limits = DEFAULT_LIMITS,
) -> PreparedInstance:
    """Open an instance in the best SOP class and transfer syntax that the peer accepts.

    `accepted` holds each (SOP class, transfer syntax) pair that the peer has accepted.
    Does blocking I/O.
    """
    editor = _Editor(peer, site, limits)
    syntaxes = [
        syntax
        for syntax in _syntax_order(instance, peer)
        if (instance.sop_class_uid, syntax) in accepted
    ]
    if all(sop_class != instance.sop_class_uid for sop_class, _ in accepted):
        carrier_pairs = product(CARRIERS if peer.wrap_refused else (), CARRIER_SYNTAXES)
        if carrier_pair := next((pair for pair in carrier_pairs if pair in accepted), None):
            return _prepare_wrapped(instance, *carrier_pair, editor)
        raise DimsehubError(f"The peer does not accept {uids.uid_name(instance.sop_class_uid)}.")
    problem = "it accepts no other transfer syntax that we can write"
    # If lossy compression is refused for this image, JPEG 2000 without loss can still work.
    # `for_retrieves` returns the peer's settings with lossy compression turned off.
    lossless_fallback = (
        [(JPEG_2000, peer.for_retrieves())] if peer.lossy_psnr and JPEG_2000 in syntaxes else []
    )
    for syntax, settings in [*product(syntaxes, [peer]), *lossless_fallback]:
        try:
            # For an instance without pixel data, such as a report, `images_only` skips the syntaxes
            # that compress pixels. Such a syntax is used only if it is the last one left.
            return _prepare_in_syntax(
                instance, syntax, settings, editor, images_only=syntax != syntaxes[-1]
            )
        except CannotTranscode as error:
            problem = str(error)
    stored_syntax = uids.uid_name(instance.transfer_syntax)
    raise CannotTranscode(f"The peer does not accept {stored_syntax}, and {problem}.")


def prepare_unedited(
    instance: OutgoingInstance, syntaxes: Sequence[str], limits: Limits
) -> PreparedInstance:
    """Open an instance in the first of these syntaxes that can hold it unchanged. This blocks."""
    *preferred, last = syntaxes
    peer = _default_peer()
    editor = _Editor(peer, None, limits)
    for syntax in preferred:
        with suppress(CannotTranscode):
            return _prepare_in_syntax(instance, syntax, peer, editor, images_only=True)
    return _prepare_in_syntax(instance, last, peer, editor, images_only=False)


@cache
def _default_peer() -> Peer:
    return Peer()


def _syntax_order(instance: OutgoingInstance, peer: Peer) -> list[str]:
    """Return the transfer syntaxes in which this instance could be sent, best first."""
    stored_syntax = instance.transfer_syntax
    peer = peer.for_class(instance.sop_class_uid)
    writable = {
        stored_syntax,
        *WRITABLE_SYNTAXES,
        *(LOSSY_JPEG_SYNTAXES if peer.lossy_quality else ()),
    }
    # A lossy image is best sent as it is, because it would only grow in another syntax.
    order = [
        *({stored_syntax} & POSSIBLY_LOSSY_SYNTAXES),
        *peer.transfer_syntaxes,
        stored_syntax,
        *WRITABLE_SYNTAXES,
    ]
    return [
        syntax
        for syntax in dict.fromkeys(order)
        if syntax in writable and syntax not in peer.excluded_syntaxes
    ]


def _quality(instance: OutgoingInstance, syntax: str, peer: Peer) -> int | None:
    """Return the quality for lossy compression, or None for lossless.

    JPEG 2000 is lossy only if the peer's settings list it. As a fallback it is lossless.
    """
    if syntax == JPEG_2000 and syntax in peer.for_class(instance.sop_class_uid).transfer_syntaxes:
        return peer.lossy_psnr
    return peer.lossy_quality if syntax in LOSSY_JPEG_SYNTAXES else None


def _prepare_in_syntax(
    instance: OutgoingInstance, syntax: str, peer: Peer, editor: _Editor, *, images_only: bool
) -> PreparedInstance:
    """Open the stored file if it can be sent as it is, or else write a converted copy."""
    stored_syntax = instance.transfer_syntax
    sent_as = instance.sop_class_uid, editor.instance_uid(instance.sop_instance_uid)
    with ExitStack() as stack:
        file = stack.enter_context(instance.open())
        # A data set of odd length is rewritten, which pads its odd value (PS3.8 E.1).
        is_even = (file.seek(0, io.SEEK_END) - instance.data_offset) % 2 == 0
        is_unchanged = syntax == stored_syntax and not editor.is_needed
        if is_unchanged and (
            syntax == uids.DEFLATED
            or (is_even and not _lacks_encapsulation(instance, file, editor.limits))
        ):
            prepared = PreparedInstance(
                file, instance.data_offset, sent_as, syntax, instance.sha256
            )
            stack.pop_all()
            return prepared
        _verify_checksum(instance, file)
        lossy = None
        if syntax != stored_syntax and (quality := _quality(instance, syntax, peer)):
            source = editor.derivation_seed(instance.sha256 or instance.sop_instance_uid)
            lossy = LossyCompression(
                quality, uids.derived_uid(source, syntax, str(quality)), syntax
            )
            sent_as = (instance.sop_class_uid, lossy.new_uid)
        with _scratch_file() as output:
            editor.write(file, stored_syntax, output, syntax, lossy, images_only)
            return PreparedInstance(output, 0, sent_as, syntax)


def _prepare_wrapped(
    instance: OutgoingInstance, carrier_class: str, syntax: str, editor: _Editor
) -> PreparedInstance:
    stored_syntax = instance.transfer_syntax
    with instance.open() as file, tempfile.SpooledTemporaryFile(_IN_MEMORY) as edited:
        _verify_checksum(instance, file)
        if editor.is_needed:  # what the rules remove must not be inside the wrapper either
            try:
                editor.write(file, stored_syntax, edited, stored_syntax)
            except CannotTranscode:  # the pixels were changed, and we cannot encode that syntax
                file.seek(instance.data_offset)
                edited.truncate(edited.seek(0))
                editor.write(file, stored_syntax, edited, uids.EXPLICIT)
                stored_syntax = uids.EXPLICIT
            edited.seek(0)
        inner_uid = editor.instance_uid(instance.sop_instance_uid)
        inner = FileMeta(instance.sop_class_uid, inner_uid, stored_syntax)
        with _scratch_file() as output:
            wrapper_uid = wrap(
                edited if editor.is_needed else file,
                inner,
                carrier_class,
                output,
                syntax,
                limits=editor.limits,
            )
            return PreparedInstance(output, 0, (carrier_class, wrapper_uid), syntax)


def _lacks_encapsulation(instance: OutgoingInstance, file: IO[bytes], limits: Limits) -> bool:
    """Return whether compressed pixel data has a defined length, which PS3.5 A.4 forbids."""
    if instance.transfer_syntax in uids.UNCOMPRESSED:
        return False
    file.seek(instance.data_offset)
    with suppress(MalformedDataSet):  # the checksum will show whether it is damaged
        return has_defined_pixel_length(file, instance.transfer_syntax, limits)
    return False


def _verify_checksum(instance: OutgoingInstance, file: IO[bytes]) -> None:
    """Verify the file's checksum, and leave its position at the data set."""
    file.seek(0)
    if instance.sha256 and sha256_of(file) != instance.sha256:
        raise ChecksumMismatch
    file.seek(instance.data_offset)


@contextmanager
def _scratch_file() -> Iterator[IO[bytes]]:
    """Provide a temporary file, which stays open unless the block raises."""
    with ExitStack() as stack:
        yield stack.enter_context(tempfile.SpooledTemporaryFile(_IN_MEMORY))
        stack.pop_all()


def sha256_of(file: IO[bytes]) -> str:
    """Return the SHA-256 of the rest of the file."""
    digest = hashlib.sha256()
    while piece := file.read(PIECE_SIZE):
        digest.update(piece)
    return digest.hexdigest()
