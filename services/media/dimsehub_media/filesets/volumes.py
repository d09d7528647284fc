"""This module distributes series over volumes, and gives each its DICOMDIR, pages and label."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

from dimsehub.contracts.calls.media import VolumeLabel
from dimsehub.dicom.media_profiles import SECTOR_SIZE
from dimsehub.dicom.part10 import OUR_IMPLEMENTATION
from dimsehub.errors import DimsehubError
from dimsehub.util.text_images import TextRenderer
from dimsehub.util.wording import size
from dimsehub_media.filesets.builder import InstanceFiles, SeriesFiles
from dimsehub_media.filesets.directory import DICOMDIR, Directory, Record
from dimsehub_media.filesets.label import LABEL, render_label
from dimsehub_media.filesets.pages import THUMBNAIL, WEB, root_pages, series_pages
from dimsehub_media.filesets.volume_files import Spool, VolumeFile

# Upper bounds, in bytes, for the overhead of ISO 9660, Joliet and UDF, and for the files that are
# generated after the series have been distributed.
_PER_FILE = 2 * SECTOR_SIZE + 640
_PER_FOLDER = 8 * SECTOR_SIZE
_PER_DISC_IMAGE = 420 * SECTOR_SIZE
_ROOT_FILES = 300_000
_PER_PAGE_ITEM = 600
_PER_SERIES = 3 * _PER_FOLDER + 8 * SECTOR_SIZE


@dataclass(frozen=True)
class Volume:
    """A Volume is one complete file-set, which fits on one disc."""

    file_set_id: str
    cover: VolumeLabel
    files: list[VolumeFile]

    @property
    def size_on_disc(self) -> int:
        return size_on_disc(self.files)


def size_on_disc(files: Iterable[VolumeFile]) -> int:
    """Return an upper bound for the size of an ISO image or ZIP file with these files."""
    files = list(files)
    folders = {folder for file in files for folder in folders_of(file.path)}
    return _PER_DISC_IMAGE + len(folders) * _PER_FOLDER + sum(map(_file_size_on_disc, files))


def folders_of(path: str) -> list[str]:
    """Return all parent folders of a path, from the top down."""
    return [path[:index] for index, character in enumerate(path) if character == "/"]


def split_into_volumes(
    all_series: list[SeriesFiles], capacity: int | None, extras: list[VolumeFile]
) -> list[list[SeriesFiles]]:
    """Distribute the series over volumes, in order. Each volume also holds the `extras`.

    A series is split only if it is too large for any one volume.
    """
    if capacity is None:
        return [all_series]
    room = capacity - size_on_disc(extras) - _ROOT_FILES - 6 * _PER_FOLDER
    volumes: list[list[SeriesFiles]] = [[]]
    free = room
    for series in all_series:
        overhead = _series_overhead(series)
        sizes = [_instance_size(instance) for instance in series.instances]
        if overhead + max(sizes) > room:
            raise DimsehubError(
                f"One instance needs a volume of {size(capacity - room + overhead + max(sizes))}, "
                f"but the capacity is {size(capacity)}. Choose a larger medium, or a profile with "
                "JPEG."
            )
        fits_only_on_a_new_volume = free < overhead + sum(sizes) <= room
        if fits_only_on_a_new_volume or free < overhead + sizes[0]:
            volumes.append([])
            free = room
        volumes[-1].append(replace(series, instances=[]))
        free -= overhead
        for instance, needed in zip(series.instances, sizes, strict=True):
            if needed > free:
                volumes.append([replace(series, instances=[])])
                free = room - overhead
            volumes[-1][-1].instances.append(instance)
            free -= needed
    return volumes


def assemble_volume(
    all_series: list[SeriesFiles],
    file_set_id: str,
    cover: VolumeLabel,
    extras: list[VolumeFile],
    spool: Spool,
    text_renderer: TextRenderer,
    implementation: tuple[str, str] = OUR_IMPLEMENTATION,
) -> Volume:
    """Add the DICOMDIR, the pages and the label to the series, and return the volume."""
    files = list(extras)
    directory = Directory.named(file_set_id)
    directory.implementation = implementation
    directory.root.merge([top for series in all_series for top in _record_tree(series)])
    for series in all_series:
        files += [file for instance in series.instances for file in instance.files]
        files += _add_series_pages(series, spool)
    present = {path for file in files for path in (file.path, *folders_of(file.path))}
    contents = root_files(directory, cover, present.__contains__, text_renderer)
    files += [spool.add(path, [content]) for path, content in contents.items()]
    return Volume(file_set_id, cover, files)


def root_files(
    directory: Directory,
    cover: VolumeLabel,
    exists: Callable[[str], bool],
    text_renderer: TextRenderer,
) -> dict[str, bytes]:
    """Return the files that describe the whole volume, by path. The DICOMDIR comes last."""
    return root_pages(directory, cover, exists) | {
        LABEL: render_label(directory, cover, text_renderer, has_web=exists(WEB)),
        DICOMDIR: directory.encode(),
    }


def _record_tree(series: SeriesFiles) -> list[Record]:
    """Return the top-level records that lead down to the instances of the series."""
    below = [instance.record for instance in series.instances]
    for record in reversed(series.parents):
        below = [replace(record, children=below)]
    return below


def _add_series_pages(series: SeriesFiles, spool: Spool) -> Iterator[VolumeFile]:
    """Write the pages of a series to the spool. The middle preview serves as its thumbnail."""
    page_items = [page_item for instance in series.instances for page_item in instance.page_items]
    if not page_items:
        return
    folder = f"{WEB}/{series.folder}"
    for path, content in series_pages(folder, series.parents, page_items).items():
        yield spool.add(path, [content])
    if previews := _previews(series):
        yield previews[len(previews) // 2]._replace(path=f"{folder}/{THUMBNAIL}")


def _previews(series: SeriesFiles) -> list[VolumeFile]:
    return [
        file
        for instance in series.instances
        for file in instance.files
        if file.path.endswith(".JPG")
    ]


def _series_overhead(series: SeriesFiles) -> int:
    thumbnail = max(map(_file_size_on_disc, _previews(series)), default=0)
    return _PER_SERIES + thumbnail + sum(record.size for record in series.parents)


def _instance_size(instance: InstanceFiles) -> int:
    captions = sum(
        _PER_PAGE_ITEM + 12 * len(page_item.caption) for page_item in instance.page_items
    )
    return sum(map(_file_size_on_disc, instance.files)) + instance.record.size + captions


def _file_size_on_disc(file: VolumeFile) -> int:
    deflated = file.size + file.size // 1000  # incompressible data grows a little in a ZIP
    return math.ceil(deflated / SECTOR_SIZE) * SECTOR_SIZE + _PER_FILE
