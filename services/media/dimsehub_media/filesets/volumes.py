"""Share series out over volumes, and give each its own directory, pages and label."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

from dimsehub.contracts.calls.media import Cover
from dimsehub.dicom.media_profiles import SECTOR
from dimsehub.dicom.part10 import OUR_IMPLEMENTATION
from dimsehub.dicom.wording import size
from dimsehub.errors import DimsehubError
from dimsehub.util.text_images import Lettering
from dimsehub_media.filesets.builder import InstanceFiles, SeriesFiles
from dimsehub_media.filesets.directory import DICOMDIR, Directory, Record
from dimsehub_media.filesets.label import LABEL, render_label
from dimsehub_media.filesets.pages import THUMBNAIL, WEB, root_pages, series_pages
from dimsehub_media.filesets.volume_files import Spool, VolumeFile

# Upper bounds on what ISO 9660, Joliet and UDF add, and on the files that are made last.
_PER_FILE = 2 * SECTOR + 640
_PER_FOLDER = 8 * SECTOR
_PER_IMAGE = 420 * SECTOR
_ROOT_FILES = 300_000
_PER_PAGE_ITEM = 600
_PER_SERIES = 3 * _PER_FOLDER + 8 * SECTOR


@dataclass(frozen=True)
class Volume:
    file_set_id: str
    cover: Cover
    files: list[VolumeFile]

    @property
    def size_on_disc(self) -> int:
        return size_on_disc(self.files)


def size_on_disc(members: Iterable[VolumeFile]) -> int:
    """No ISO image of these is larger, nor any ZIP."""
    members = list(members)
    folders = {folder for member in members for folder in folders_of(member.path)}
    return _PER_IMAGE + len(folders) * _PER_FOLDER + sum(map(_file_size_on_disc, members))


def folders_of(path: str) -> list[str]:
    """From the top down."""
    return [path[:at] for at, character in enumerate(path) if character == "/"]


def split_into_volumes(
    every: list[SeriesFiles], capacity: int | None, extras: list[VolumeFile]
) -> list[list[SeriesFiles]]:
    """In their order. Only a series that no volume can hold is parted."""
    if capacity is None:
        return [every]
    room = capacity - size_on_disc(extras) - _ROOT_FILES - 6 * _PER_FOLDER
    volumes: list[list[SeriesFiles]] = [[]]
    left = room
    for series in every:
        own, costs = _series_overhead(series), [_instance_size(item) for item in series.items]
        if own + max(costs) > room:
            raise DimsehubError(
                f"One instance needs a volume of {size(capacity - room + own + max(costs))}, and "
                f"these hold {size(capacity)}. Choose a larger medium, or a profile with JPEG."
            )
        if left < own + sum(costs) <= room or left < own + costs[0]:
            volumes, left = [*volumes, []], room
        volumes[-1].append(replace(series, items=[]))
        left -= own
        for item, cost in zip(series.items, costs, strict=True):
            if cost > left:
                volumes, left = [*volumes, [replace(series, items=[])]], room - own
            volumes[-1][-1].items.append(item)
            left -= cost
    return volumes


def assemble_volume(
    every: list[SeriesFiles],
    file_set_id: str,
    cover: Cover,
    extras: list[VolumeFile],
    spool: Spool,
    lettering: Lettering,
    implementation: tuple[str, str] = OUR_IMPLEMENTATION,
) -> Volume:
    directory, members = Directory.named(file_set_id), list(extras)
    directory.implementation = implementation
    directory.root.adopt([top for series in every for top in _record_tree(series)])
    for series in every:
        members += [member for item in series.items for member in item.files]
        members += _add_series_pages(series, spool)
    present = {path for member in members for path in (member.path, *folders_of(member.path))}
    front = root_files(directory, cover, present.__contains__, lettering)
    members += [spool.add(path, [content]) for path, content in front.items()]
    return Volume(file_set_id, cover, members)


def root_files(
    directory: Directory, cover: Cover, has: Callable[[str], bool], lettering: Lettering
) -> dict[str, bytes]:
    """The files that speak of the whole volume. The DICOMDIR is the last."""
    return root_pages(directory, cover, has) | {
        LABEL: render_label(directory, cover, lettering, has_web=has(WEB)),
        DICOMDIR: directory.encode(),
    }


def _record_tree(series: SeriesFiles) -> list[Record]:
    below = [item.record for item in series.items]
    for record in reversed(series.parents):
        below = [replace(record, children=below)]
    return below


def _add_series_pages(series: SeriesFiles, spool: Spool) -> Iterator[VolumeFile]:
    if not (exhibits := [exhibit for item in series.items for exhibit in item.page_items]):
        return
    folder = f"{WEB}/{series.folder}"
    for path, content in series_pages(folder, series.parents, exhibits).items():
        yield spool.add(path, [content])
    if previews := _previews(series):
        yield previews[len(previews) // 2]._replace(path=f"{folder}/{THUMBNAIL}")


def _previews(series: SeriesFiles) -> list[VolumeFile]:
    return [m for item in series.items for m in item.files if m.path.endswith(".JPG")]


def _series_overhead(series: SeriesFiles) -> int:
    thumbnail = max(map(_file_size_on_disc, _previews(series)), default=0)
    return _PER_SERIES + thumbnail + sum(record.size for record in series.parents)


def _instance_size(item: InstanceFiles) -> int:
    captions = sum(_PER_PAGE_ITEM + 12 * len(exhibit.caption) for exhibit in item.page_items)
    return sum(map(_file_size_on_disc, item.files)) + item.record.size + captions


def _file_size_on_disc(member: VolumeFile) -> int:
    deflated = member.size + member.size // 1000  # what cannot be compressed grows a little
    return -(-deflated // SECTOR) * SECTOR + _PER_FILE
