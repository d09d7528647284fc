"""A temporary file that passes through the steps of a preparation. Does blocking I/O."""

import hashlib
import shutil
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import IO, TypeVar

from dimsehub.archive.blob_names import arrival_prefix, blob_key
from dimsehub.archive.created_instances import store_instance
from dimsehub.dicom.codecs.transcode import inflated, write_elements
from dimsehub.dicom.elements import Elements
from dimsehub.dicom.limits import Limits
from dimsehub.dicom.part10 import FileMeta
from dimsehub.dicom.reader import read_data_set
from dimsehub.dicom.wrapped_instances import unwrap
from dimsehub.platform.ports.blobs import BlobStore
from dimsehub_storage.index.headers import Header, check_blob

T = TypeVar("T")


class WorkingCopy:
    """A received instance in a temporary folder. Each change writes a new DICOM file there.

    Only the last file goes into the blob store, so a rebuild finds one version for each copy.
    """

    def __init__(self, folder: Path, blobs: BlobStore, received: Header, limits: Limits) -> None:
        self._blobs = blobs
        self._received = received
        self._limits = limits
        self._paths = (folder / f"{number}.dcm" for number in count())
        self.path = self.new_path()
        self.is_changed = False
        # Check the file first, or its damage would be hidden behind a new, valid checksum.
        check_blob(blobs, received.version.blob_key)
        with blobs.open(received.version.blob_key) as source, self.path.open("wb") as output:
            shutil.copyfileobj(source, output)
        if received.has_other_uid:
            self._unwrap()

    def new_path(self) -> Path:
        return next(self._paths)

    def continue_with(self, path: Path) -> None:
        """Make another DICOM file of the temporary folder the working copy."""
        self.path.unlink()
        self.path = path
        self.is_changed = True

    def read(self, inspect: Callable[[Elements], T]) -> T:
        with self.path.open("rb") as file:
            syntax = FileMeta.read(file).transfer_syntax
            with inflated(file, syntax, limits=self._limits) as (plain, plain_syntax):
                return inspect(read_data_set(plain, plain_syntax, limits=self._limits))

    def edit(self, change: Callable[[Elements], bool]) -> None:
        """Let `change` edit the elements in place. It returns whether it has changed anything."""
        path = self.new_path()
        with self.path.open("rb") as file:
            meta = FileMeta.read(file)
            with inflated(file, meta.transfer_syntax, limits=self._limits) as (plain, syntax):
                elements = read_data_set(plain, syntax, limits=self._limits)
                if not change(elements):
                    return
                with path.open("wb") as output:
                    output.write(meta.encode())
                    write_elements(
                        meta.transfer_syntax, elements, plain, syntax, output, limits=self._limits
                    )
        self.continue_with(path)

    def version_key(self) -> str:
        """Return the blob key that `store` will use."""
        with self.path.open("rb") as file:
            digest = hashlib.sha256(self._version_meta(file).encode())
            for piece in _pieces(file):
                digest.update(piece)
        return blob_key(arrival_prefix(self._received.version.blob_key), digest.hexdigest())

    def store(self) -> None:
        """Write the working copy to the blob store, as a version of the received copy."""
        arrival = arrival_prefix(self._received.version.blob_key)
        with self.path.open("rb") as file:
            store_instance(self._blobs, arrival, self._version_meta(file), _pieces(file))

    def _version_meta(self, file: IO[bytes]) -> FileMeta:
        """Return the new version's file meta information, and move the file to its data set."""
        own = FileMeta.read(file)
        return replace(
            self._received.meta,
            sop_class_uid=own.sop_class_uid,
            sop_instance_uid=own.sop_instance_uid,
            transfer_syntax=own.transfer_syntax,
            is_derived=True,
        )

    def _unwrap(self) -> None:
        path = self.new_path()
        with self.path.open("rb") as file, self.new_path().open("w+b") as data_set:
            syntax = FileMeta.read(file).transfer_syntax
            if not (meta := unwrap(file, syntax, data_set, limits=self._limits)):
                return
            data_set.seek(0)
            with path.open("wb") as output:
                output.write(meta.encode())
                shutil.copyfileobj(data_set, output)
        self.continue_with(path)


def _pieces(file: IO[bytes]) -> Iterator[bytes]:
    return iter(lambda: file.read(1 << 20), b"")
