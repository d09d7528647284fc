"""Open stored files for reading parts of them, and report those that turn out to be damaged."""

import hashlib
import io
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import IO, NamedTuple

from dimsehub.archive.frame_index_cache import FrameIndexCache
from dimsehub.contracts.call import Calls
from dimsehub.contracts.calls.storage_client import report_unreadable
from dimsehub.contracts.stored_version import StoredVersion
from dimsehub.dicom.codecs.frame_index import FrameIndex
from dimsehub.dicom.codecs.transcode import inflated
from dimsehub.dicom.elements import MalformedDataSet
from dimsehub.dicom.limits import Limits
from dimsehub.errors import DimsehubError, Unavailable
from dimsehub.platform.peers.outgoing import ChecksumMismatch
from dimsehub.platform.ports.blobs import BlobStore, UnreadableBlob, disk_errors
from dimsehub.util.caches import SizedCache
from dimsehub_dicomweb.retrieve.checked_files import block_checksums, checked

_SMALL_FILE = 1 << 20  # up to this size, a file is read and verified whole for each request
_LARGE_FILE = 128 << 20  # above this size, a frame does not wait for the file's first verification
_CHECKSUM_MEMORY = 8 << 20
_ENTRY_SIZE = 400
_RECHECK_AFTER = 10  # seconds, so that a viewer's requests do not each read a damaged file again
_LOCKS = 64


class _Verification(NamedTuple):
    checksums: Sequence[int] | None  # None if the file is damaged
    finished_at: float


class StoredFiles:
    """Gives request threads verified access to the blob store. Its `open` methods block."""

    def __init__(self, blobs: BlobStore, storage: Calls, limits: Limits) -> None:
        self.blobs = blobs
        self.limits = limits
        self._storage = storage
        self._indexes = FrameIndexCache(limits)
        self._verifications: SizedCache[_Verification] = SizedCache(_CHECKSUM_MEMORY)
        self._locks = [threading.Lock() for _ in range(_LOCKS)]
        self._verifier = ThreadPoolExecutor(1, "verification")
        self._queued: set[str] = set()
        self._is_closed = False
        self._suspects: set[str] = set()

    @contextmanager
    def open(
        self, version: StoredVersion, *, waits: bool = True
    ) -> Iterator[tuple[IO[bytes], str]]:
        """Provide the inflated data set and its transfer syntax.

        Unless `waits` is set, a large file is verified in the background when it is first used.
        """
        with self.reporting_damage(version), self.blobs.open(version.blob_key) as stored:
            file = self._verified(stored, version, waits)
            file.seek(version.data_offset)
            with inflated(file, version.transfer_syntax_uid, limits=self.limits) as data_set:
                yield data_set

    @contextmanager
    def open_image(
        self, version: StoredVersion, *, waits: bool = False
    ) -> Iterator[tuple[FrameIndex, IO[bytes]]]:
        """Provide the frame index of an instance, and the file that it describes."""
        with self.open(version, waits=waits) as (file, syntax):
            yield self._indexes.get(version.blob_key, file, syntax), file

    @contextmanager
    def reporting_damage(self, version: StoredVersion) -> Iterator[None]:
        """Have the storage service check the file if the block finds it missing or damaged."""
        try:
            with disk_errors():
                yield
        except (ChecksumMismatch, UnreadableBlob, MalformedDataSet):
            self._indexes.forget(version.blob_key)
            self._suspects.add(version.blob_key)
            raise

    async def report_suspects(self) -> None:
        """Pass the suspect files to the storage service, which lists them under Needs attention."""
        keys = [self._suspects.pop() for _ in range(len(self._suspects))]
        await report_unreadable(self._storage, keys)

    def close(self) -> None:
        self._is_closed = True
        self._verifier.shutdown(wait=False, cancel_futures=True)

    def _verified(self, file: IO[bytes], version: StoredVersion, waits: bool) -> IO[bytes]:
        if version.size <= _SMALL_FILE:
            data = file.read(version.size + 1)
            if hashlib.sha256(data).hexdigest() != version.sha256:
                raise ChecksumMismatch
            return io.BytesIO(data)
        if file.seek(0, io.SEEK_END) != version.size:
            raise ChecksumMismatch
        known = self._verifications.get(version.blob_key)
        if known and known.checksums:
            return checked(file, version.size, known.checksums)
        if known or waits or version.size <= _LARGE_FILE:
            return checked(file, version.size, self._verify(file, version))
        if version.blob_key not in self._queued:
            self._queued.add(version.blob_key)
            self._verifier.submit(self._verify_in_background, version)
        return file

    def _verify(self, file: IO[bytes], version: StoredVersion) -> Sequence[int]:
        """Return the checksums of a file's blocks. Requests for the same file share the work."""
        key = version.blob_key
        with self._locks[hash(key) % _LOCKS]:
            known = self._verifications.get(key)
            if known and known.checksums:
                return known.checksums
            if known and time.monotonic() < known.finished_at + _RECHECK_AFTER:
                raise ChecksumMismatch
            try:
                checksums = block_checksums(file, version.sha256, self._check_running)
            except ChecksumMismatch:
                self._verifications.put(key, _Verification(None, time.monotonic()), _ENTRY_SIZE)
                raise
            size = _ENTRY_SIZE + 4 * len(checksums)
            self._verifications.put(key, _Verification(checksums, time.monotonic()), size)
            return checksums

    def _verify_in_background(self, version: StoredVersion) -> None:
        try:
            with suppress(DimsehubError), self.open(version):
                pass  # the next request for the file gets the result, or meets the same outage
        finally:
            self._queued.discard(version.blob_key)

    def _check_running(self) -> None:
        if self._is_closed:
            raise Unavailable("The service is stopping. Try again shortly.")
