"""Blobs as objects in an S3 bucket."""

import io
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import timedelta
from functools import cache, partial
from typing import IO, Any
from urllib.parse import urlsplit

import obstore
from obstore.exceptions import BaseError
from obstore.store import S3Store

from dimsehub.errors import Unavailable
from dimsehub.platform.adapters.disk_reserve import DiskReserve
from dimsehub.platform.adapters.ranges import ReadAhead, open_ranges
from dimsehub.platform.adapters.s3_credentials import credential_options
from dimsehub.platform.adapters.s3_errors import error_code, explain, http_status, refuses_checksums
from dimsehub.platform.ports.blobs import BlobMissing, disk_errors
from dimsehub.platform.tls.files import as_pem
from dimsehub.settings import S3Settings

_MIN_PART_SIZE = 8 << 20


class S3Blobs:
    """A blob store in an S3 bucket.

    `reserves` belong to the disks that hold the index. Images are refused when one of those is
    full.
    """

    def __init__(self, settings: S3Settings, reserves: Sequence[DiskReserve] = ()) -> None:
        self._bucket = settings.bucket
        self._reserves = reserves
        host = urlsplit(settings.endpoint or "").netloc.rpartition("@")[2]
        self.location = f"the S3 bucket {settings.bucket} at {host or 'AWS'}"
        config: Any = {"endpoint": settings.endpoint} if settings.endpoint else {}
        options: Any = {"root_certificate": as_pem(settings.trust)} if settings.trust else {}
        options["allow_http"] = (settings.endpoint or "").startswith("http:")
        options |= {"connect_timeout": timedelta(seconds=5), "timeout": timedelta(seconds=30)}
        open_store = partial(
            S3Store,
            settings.bucket,
            region=settings.region,
            # The hub deletes one object at a time, and some stores have no DeleteObjects.
            disable_bulk_delete=True,
            client_options=options,
            retry_config={"max_retries": 3, "retry_timeout": timedelta(seconds=10)},
            **(config | credential_options(settings)),
        )
        # A bucket with Object Lock accepts no upload without a checksum.
        self._store = open_store(checksum_algorithm="SHA256")
        self._open_without_checksums = cache(open_store)

    def draft(self, *, may_use_reserve: bool = False) -> "_S3Draft":
        if not may_use_reserve:
            for reserve in self._reserves:
                reserve.take(0)
        return _S3Draft(self)

    def open(self, key: str) -> IO[bytes]:
        try:
            with self._as_unavailable():
                size = obstore.head(self._store, key)["size"]
        except FileNotFoundError:
            self.check()  # a missing bucket is an outage, not a loss
            raise BlobMissing(key) from None
        except Unavailable as error:
            if http_status(error.__cause__):
                self.check()  # the response to HEAD has no body, so only this can name the cause
            raise
        return open_ranges(size, ReadAhead(size, partial(self._download, key)))

    def delete(self, key: str) -> None:
        with suppress(FileNotFoundError), self._as_unavailable():
            obstore.delete(self._store, key)

    def keys(self, folder: str, after: str = "") -> Iterator[str]:
        with self._as_unavailable():
            for page in obstore.list(self._store, folder, offset=after or None, chunk_size=1000):
                yield from (item["path"] for item in page)

    def sweep_drafts(self, untouched_for: float) -> int:
        return 0  # a draft is a temporary file, which disappears with its process

    def percent_full(self) -> float:
        return 0

    def free_bytes(self) -> None:
        return None

    def check(self) -> None:
        next(self.keys("incoming"), None)

    def check_space(self) -> None:
        for reserve in self._reserves:
            reserve.check()

    def upload(self, key: str, file: IO[bytes]) -> None:
        try:
            with self._as_unavailable():
                try:
                    _put(self._store, key, file)
                except BaseError as error:
                    if not refuses_checksums(error):
                        raise
                    _put(self._open_without_checksums(), key, file)
                    self._store = self._open_without_checksums()
        except FileNotFoundError:
            raise Unavailable(f"The S3 bucket {self._bucket} does not exist") from None

    def _download(self, key: str, start: int, length: int) -> memoryview:
        with self._as_unavailable():
            return memoryview(obstore.get_range(self._store, key, start=start, length=length))

    @contextmanager
    def _as_unavailable(self) -> Iterator[None]:
        """Turn every failure except a missing object into `Unavailable`."""
        try:
            yield
        except (BaseError, FileNotFoundError) as error:
            if isinstance(error, FileNotFoundError) and error_code(error) != "NoSuchBucket":
                raise
            raise Unavailable(
                f"The S3 bucket {self._bucket} cannot be used. {explain(error)}"
            ) from error


def _put(store: S3Store, key: str, file: IO[bytes]) -> None:
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    part_size = max(_MIN_PART_SIZE, size // 9000)  # S3 accepts at most 10,000 parts
    content = file.read() if size <= part_size else iter(lambda: file.read(part_size), b"")
    obstore.put(store, key, content, chunk_size=part_size, max_concurrency=2)


class _S3Draft:
    """A blob that stays in a temporary file until it is complete.

    Its key contains its checksum, which is known only at the end, and S3 cannot rename an object.
    """

    def __init__(self, store: S3Blobs) -> None:
        self._store = store
        self.file: IO[bytes] = tempfile.SpooledTemporaryFile(2 << 20)  # noqa: SIM115

    def write(self, data: bytes) -> None:
        with disk_errors():
            self.file.write(data)
            self.file.flush()

    def keep(self, key: str) -> None:
        self._store.upload(key, self.file)

    def close(self) -> None:
        with suppress(OSError):
            self.file.close()
