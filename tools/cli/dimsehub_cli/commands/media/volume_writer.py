"""This module downloads the volumes of a media order, and writes them on this machine."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Literal

from dimsehub.contracts.calls import media as calls
from dimsehub.contracts.calls.jobs import ById
from dimsehub.contracts.calls.media import Download, MediaView, VolumeView
from dimsehub.errors import DimsehubError, Unavailable, UsageError, describe
from dimsehub.platform.adapters.http_calls import BlockingHttpCalls
from dimsehub.util.files import check_room, make_durable_folder, whole_file, write_behind
from dimsehub.util.wording import count, size
from dimsehub_cli import output
from dimsehub_cli.commands.media import IfExists
from dimsehub_cli.commands.media.views import describe_volume

_CONTAINER_SUFFIXES = (".iso", ".zip")
_LABEL_SUFFIX = ".png"


def check_target(out: Path, if_exists: IfExists) -> None:
    """Raise `UsageError` if `--out` cannot be written as its suffix demands."""
    suffix = out.suffix.lower()
    if if_exists is IfExists.APPEND and suffix == ".zip":
        raise UsageError(
            "--append cannot add to a .zip file. Use an .iso file, or export to a directory."
        )
    if suffix in _CONTAINER_SUFFIXES and out.is_dir():
        raise UsageError(f"{out} is a directory. Give a file, or a directory with another suffix.")
    if suffix not in (*_CONTAINER_SUFFIXES, _LABEL_SUFFIX) and out.exists() and not out.is_dir():
        raise UsageError(f"{out} is a file. Give a directory, an .iso file or a .zip file.")


class VolumeWriter:
    """The writer saves the volumes of one order to a directory, an ISO image or a ZIP file.

    `capacity` limits the size of an ISO image that is appended to.
    """

    def __init__(
        self,
        connection: BlockingHttpCalls,
        order: MediaView,
        if_exists: IfExists,
        capacity: int | None = None,
    ) -> None:
        self._connection = connection
        self._order = order
        self._if_exists = if_exists
        self._capacity = capacity

    def write(self, volume: VolumeView, out: Path) -> str:
        """Write one volume, and return the message for the user."""
        is_container = out.suffix.lower() in _CONTAINER_SUFFIXES
        path = self._path_for(volume, out, is_file=is_container)
        file_exists = is_container and path.is_file()
        appends = file_exists and self._if_exists is IfExists.APPEND
        already_there = 0
        with self._explaining_errors(path):
            if not is_container:
                already_there = self._add_to_folder(volume, path)
            elif appends:
                already_there = self._append_to_iso(volume, path)
            else:
                if file_exists and self._if_exists is IfExists.PROTECT:
                    self._check_nothing_is_lost(volume, path)
                self._download(volume, path)
        message = f"{describe_volume(volume)}, in {path}."
        if file_exists and not appends:
            message += " It replaces the file that was there."
        if already_there:
            message += f" {already_there:,} of them were there already."
        return message

    def write_label(self, volume: VolumeView, out: Path) -> str:
        """Write the label of one volume as a PNG file, and return the message for the user."""
        path = self._path_for(volume, out, is_file=True)
        with self._explaining_errors(path):
            self._download(volume, path)
        return f"Saved the label of volume {volume.number} as {path}."

    def _path_for(self, volume: VolumeView, out: Path, *, is_file: bool) -> Path:
        """Return `out`, with the volume's number added if the order has several volumes."""
        volume_count = len(self._order.volumes)
        if volume_count == 1:
            return out
        if is_file and self._if_exists is IfExists.APPEND:
            raise UsageError(
                "The export needs several volumes, so it cannot be added to one image."
            )
        number = str(volume.number).zfill(len(str(volume_count)))
        return out.with_stem(f"{out.stem}-{number}") if is_file else out / f"VOL{number}"

    @contextmanager
    def _explaining_errors(self, path: Path) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise DimsehubError(f"Cannot write {path}: {describe(error)}.") from None
        except Unavailable as error:
            # A failed download just ends, so only the order shows the reason.
            order = self._connection.one(calls.EXPLAIN, ById(id=self._order.id))
            raise DimsehubError(order.reason or str(error)) from None

    def _check_nothing_is_lost(self, volume: VolumeView, path: Path) -> None:
        """Refuse to overwrite a file that has instances which the new volume lacks."""
        from dimsehub_media.carriers.image_update import directory_in, instances_in, patients_in
        from dimsehub_media.filesets.directory import DICOMDIR, Directory

        old_directory = directory_in(path)
        if not old_directory:
            return
        new_directory = Directory.decode(b"".join(self._fetch_files(volume, [DICOMDIR])))
        lost = instances_in(old_directory) - instances_in(new_directory)
        if not lost:
            return
        problem = f"{path} has {count(len(lost), 'instance')} that this export lacks"
        if patients_in(old_directory) - patients_in(new_directory):
            problem += ", and it holds another patient's data"
        append_advice = "add to it with --append, " if path.suffix.lower() == ".iso" else ""
        raise UsageError(
            f"{problem}. Name another file, {append_advice}or overwrite it with --replace."
        )

    def _append_to_iso(self, volume: VolumeView, path: Path) -> int:
        """Add a volume to an ISO image, and return how many instances the image already had.

        The new image is built beside the old one, and replaces it only when it is complete.
        """
        from dimsehub_media.carriers.image_update import directory_in, image_of, unpack_image

        with tempfile.TemporaryDirectory(prefix=f".{path.name}.", dir=path.parent) as scratch:
            folder = Path(scratch)
            has_udf = unpack_image(path, folder)
            old_directory = directory_in(path)
            already_there = self._add_to_folder(volume, folder)
            file_set_id = old_directory.file_set_id if old_directory else ""
            length, chunks = image_of(folder, file_set_id, has_udf)
            if self._capacity and length > self._capacity:
                raise UsageError(
                    f"With this export {path} would have {size(length)}, and the medium holds "
                    f"{size(self._capacity)}. Name another file."
                )
            check_room(path.parent, [length])
            with whole_file(path) as file:
                file.writelines(chunks)
        return already_there

    def _download(self, volume: VolumeView, path: Path) -> None:
        """Download the ISO image, the ZIP file or the label, as the suffix of the path demands."""
        suffix = path.suffix.lower()
        make_durable_folder(path.parent)
        check_room(path.parent, [volume.size_on_disc] if suffix == ".iso" else [])
        if suffix == _LABEL_SUFFIX:
            chunks = self._fetch_files(volume, ["LABEL.PNG"])
        else:
            chunks = self._fetch(volume, "iso" if suffix == ".iso" else "zip", [])
        with whole_file(path) as file, output.progress_bar("Writing", 100) as set_progress:
            for written in write_behind(file, chunks):
                set_progress(100 * written // volume.size_on_disc)

    def _add_to_folder(self, volume: VolumeView, folder: Path) -> int:
        """Add a volume to the file-set in a folder. Return how many instances it already had."""
        from dimsehub.util.text_images import Lettering
        from dimsehub_media.carriers.folders import add_to_folder

        request = calls.OfVolume(id=self._order.id, volume=volume.number)
        listing = self._connection.one(calls.FILES, request)
        fetch_files = partial(self._fetch_files, volume)
        with output.progress_bar("Writing", 100) as set_progress:
            for progress in add_to_folder(folder, listing, fetch_files, Lettering(None)):
                set_progress(progress.percent)
        return progress.already_there

    def _fetch_files(self, volume: VolumeView, paths: list[str]) -> Iterator[bytes]:
        return self._fetch(volume, "files", paths)

    def _fetch(
        self, volume: VolumeView, form: Literal["iso", "zip", "files"], paths: list[str]
    ) -> Iterator[bytes]:
        request = Download(id=self._order.id, volume=volume.number, form=form, files=paths)
        return (chunk.data for chunk in self._connection.ask(calls.DOWNLOAD, request))
