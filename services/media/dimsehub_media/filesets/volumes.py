"""Share series out over volumes, and give each its own directory, pages and label."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

from dimsehub.contracts.calls.media import Cover
from dimsehub.dicom.media_profiles import SECTOR
from dimsehub.dicom.part10 import OUR_IMPLEMENTATION
from dimsehub.errors import DimsehubError
from dimsehub.util.text_images import Lettering
from dimsehub.util.wording import size
from dimsehub_media.filesets.directory import DICOMDIR, Directory, Record
from dimsehub_media.filesets.label import LABEL, label
from dimsehub_media.filesets.mastering import Item, Series
from dimsehub_media.filesets.members import Member, Spool
from dimsehub_media.filesets.pages import THUMBNAIL, WEB, front_pages, series_pages

# Upper bounds on what ISO 9660, Joliet and UDF add, and on the files that are made last.
_PER_FILE = 2 * SECTOR + 640
_PER_FOLDER = 8 * SECTOR
_PER_IMAGE = 420 * SECTOR
_FRONT = 300_000
_PER_EXHIBIT = 600
_PER_SERIES = 3 * _PER_FOLDER + 8 * SECTOR


@dataclass(frozen=True)
class Volume:
    file_set_id: str
    cover: Cover
    members: list[Member]

    @property
    def size_on_disc(self) -> int:
        return size_on_disc(self.members)


def size_on_disc(members: Iterable[Member]) -> int:
    """No ISO image of these is larger, nor any ZIP."""
    members = list(members)
    folders = {folder for member in members for folder in folders_of(member.path)}
    return _PER_IMAGE + len(folders) * _PER_FOLDER + sum(map(_room_for, members))


def folders_of(path: str) -> list[str]:
    """From the top down."""
    return [path[:at] for at, character in enumerate(path) if character == "/"]


def spanned(every: list[Series], capacity: int | None, extras: list[Member]) -> list[list[Series]]:
    """In their order. Only a series that no volume can hold is parted."""
    if capacity is None:
        return [every]
    room = capacity - size_on_disc(extras) - _FRONT - 6 * _PER_FOLDER
    volumes: list[list[Series]] = [[]]
    left = room
    for series in every:
        own, costs = _cost_of_series(series), [_cost(item) for item in series.items]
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


def assembled(
    every: list[Series],
    file_set_id: str,
    cover: Cover,
    extras: list[Member],
    spool: Spool,
    lettering: Lettering,
    implementation: tuple[str, str] = OUR_IMPLEMENTATION,
) -> Volume:
    directory, members = Directory.named(file_set_id), list(extras)
    directory.implementation = implementation
    directory.root.adopt([top for series in every for top in _tree(series)])
    for series in every:
        members += [member for item in series.items for member in item.members]
        members += _pages(series, spool)
    present = {path for member in members for path in (member.path, *folders_of(member.path))}
    front = front_matter(directory, cover, present.__contains__, lettering)
    members += [spool.add(path, [content]) for path, content in front.items()]
    return Volume(file_set_id, cover, members)


def front_matter(
    directory: Directory, cover: Cover, has: Callable[[str], bool], lettering: Lettering
) -> dict[str, bytes]:
    """The files that speak of the whole volume. The DICOMDIR is the last."""
    return front_pages(directory, cover, has) | {
        LABEL: label(directory, cover, lettering, has_web=has(WEB)),
        DICOMDIR: directory.encode(),
    }


def _tree(series: Series) -> list[Record]:
    below = [item.record for item in series.items]
    for record in reversed(series.lineage):
        below = [replace(record, children=below)]
    return below


def _pages(series: Series, spool: Spool) -> Iterator[Member]:
    if not (exhibits := [exhibit for item in series.items for exhibit in item.exhibits]):
        return
    folder = f"{WEB}/{series.folder}"
    for path, content in series_pages(folder, series.lineage, exhibits).items():
        yield spool.add(path, [content])
    if previews := _previews(series):
        yield previews[len(previews) // 2]._replace(path=f"{folder}/{THUMBNAIL}")


def _previews(series: Series) -> list[Member]:
    return [m for item in series.items for m in item.members if m.path.endswith(".JPG")]


def _cost_of_series(series: Series) -> int:
    thumbnail = max(map(_room_for, _previews(series)), default=0)
    return _PER_SERIES + thumbnail + sum(record.size for record in series.lineage)


def _cost(item: Item) -> int:
    captions = sum(_PER_EXHIBIT + 12 * len(exhibit.caption) for exhibit in item.exhibits)
    return sum(map(_room_for, item.members)) + item.record.size + captions


def _room_for(member: Member) -> int:
    deflated = member.size + member.size // 1000  # what cannot be compressed grows a little
    return -(-deflated // SECTOR) * SECTOR + _PER_FILE
