"""What becomes of a copy whose instance we may have already."""

from dataclasses import dataclass, field
from enum import Enum

from dimsehub.archive import Copy, arrival_in
from dimsehub.ports.blobs import BlobMissing, BlobStore
from dimsehub_storage.dose.register import Entry
from dimsehub_storage.index.headers import BlobDamaged, Header, check_blob, read_header


class Fate(Enum):
    CURRENT = "current"
    OTHER_VERSION = "other_version"
    DUPLICATE = "duplicate"


@dataclass
class History:
    """The copies of one instance that the index knows, without those that corrections made."""

    current: Copy | None = None
    kept: list[Copy] = field(default_factory=list)  # the current one among them
    dropped: list[str] = field(default_factory=list)  # the keys of those whose blobs are deleted
    shown_key: str | None = None  # of the current copy with its `corrections`
    corrections: str = ""


@dataclass(frozen=True)
class Verdict:
    header: Header
    fate: Fate
    withdrawn: frozenset[str] = frozenset()  # keywords that the replaced copy had and this lacks
    mends: Copy | None = None  # a damaged copy of which this is the intact twin
    uncorrected: Header | None = None  # the copy that was judged, if `corrections` gave `header`
    corrections: str = ""
    is_rejected: bool = False
    dose: Entry | None = None


def judge(blobs: BlobStore, header: Header, history: History, *, first_wins: bool) -> Verdict:
    copy, current = header.copy, history.current
    if current is None or current.blob_key == copy.blob_key:
        return Verdict(header, Fate.OTHER_VERSION if header.is_wrapper else Fate.CURRENT)
    content = copy.transfer_syntax_uid, check_blob(blobs, copy.blob_key, copy.data_offset)
    current_content = _content(blobs, current)
    # The sender has deleted its own by now, so a copy is dropped only for one that is intact.
    if current_content is None and not header.is_wrapper:
        return Verdict(
            header, Fate.CURRENT, mends=current if current.sha256 == copy.sha256 else None
        )
    is_new = all(kept.blob_key != copy.blob_key for kept in history.kept)
    wins = _wins(header, current, history.dropped if is_new else [], first_wins)
    # For a copy that wins, a return to an older version's bytes is a change.
    others = (_content(blobs, kept) for kept in history.kept if not wins and kept != current)
    if is_new and (content == current_content or content in others):
        return Verdict(header, Fate.DUPLICATE)
    if not wins:
        return Verdict(header, Fate.OTHER_VERSION)
    replaced = read_header(blobs, current.blob_key).attributes
    return Verdict(header, Fate.CURRENT, frozenset(replaced.keys() - header.attributes.keys()))


def _wins(header: Header, current: Copy, dropped: list[str], first_wins: bool) -> bool:
    own, currents = arrival_in(header.copy.blob_key), arrival_in(current.blob_key)
    if header.is_wrapper or own == currents:  # one was made from the other
        return header.meta.is_derived
    # A duplicate of the current copy has confirmed it as of its own arrival.
    return own < currents if first_wins else own > max([currents, *map(arrival_in, dropped)])


def _content(blobs: BlobStore, copy: Copy) -> tuple[str, bytes] | None:
    try:
        return copy.transfer_syntax_uid, check_blob(blobs, copy.blob_key, copy.data_offset)
    except (BlobMissing, BlobDamaged):
        return None
