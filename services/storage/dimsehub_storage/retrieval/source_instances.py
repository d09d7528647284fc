"""List the instances that the source has of one study, a level at a time (PS3.4 C.4.1.2.1)."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from dimsehub.dicom import uids
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.net.retrieves import STORED_AS_KEYS, StoredAs
from dimsehub.dicom.query.models import Level
from dimsehub_storage.retrieval.source import Source
from dimsehub_storage.retrieval.study_search import STUDY, STUDY_KEYWORDS

_SERIES, _INSTANCE = "SeriesInstanceUID", "SOPInstanceUID"
_STUDY_COUNT, _SERIES_COUNT = "NumberOfStudyRelatedInstances", "NumberOfSeriesRelatedInstances"
_MAX_MATCHES = 1_000_000
_MAX_UIDS_IN_KEY = 50  # this keeps the URL of a QIDO-RS request under 4 kB


@dataclass
class Listing:
    """What the source has of one study."""

    study_uid: str
    # The study's attributes, once for each patient who has its UID. Empty if the source lacks it.
    studies: list[Attributes] = field(default_factory=list)
    series_by_instance: dict[str, str] = field(default_factory=dict)
    stored_as: set[StoredAs] = field(default_factory=set)
    stated_count: int | None = None  # the number of instances, if the source has returned it
    problem: str = ""  # why a query may have been cut off

    @property
    def count(self) -> int:
        return max(len(self.series_by_instance), self.stated_count or 0)

    @property
    def is_confirmed(self) -> bool:
        """Whether the source's own count shows that every instance is listed."""
        return self.stated_count is not None and self.count == len(self.series_by_instance)

    @property
    def is_whole(self) -> bool:
        """Whether nothing suggests that the source has further instances."""
        is_plausible = bool(self.series_by_instance) == bool(self.studies)
        return self.is_confirmed or (is_plausible and not self.stated_count and not self.problem)


async def list_study(source: Source, study_uid: str, expected: Mapping[str, str]) -> Listing:
    """List a study. `expected` has the series UID of each instance that the hub has.

    If a limit on matches has cut the list off, those instances are looked up by their UIDs.
    """
    listing = Listing(study_uid)
    keys: Attributes = {**dict.fromkeys((*STUDY_KEYWORDS, _STUDY_COUNT), ""), STUDY: study_uid}
    listing.studies = await _find(source, listing, Level.STUDY, keys)
    if not listing.studies:
        return listing
    keys = {STUDY: study_uid, _SERIES: "", _SERIES_COUNT: ""}
    series = await _find(source, listing, Level.SERIES, keys)
    counts = _total(listing.studies, _STUDY_COUNT), _total(series, _SERIES_COUNT)
    listing.stated_count = max(counts) or None
    longest = 0
    for uid in dict.fromkeys(text(each, _SERIES) for each in series):
        if uids.is_usable_uid(uid):
            longest = max(longest, await _add_instances(source, listing, uid, ()))
    # An archive may list a scheduled study that has no instance yet.
    states_zero = all(text(each, _STUDY_COUNT).strip() == "0" for each in listing.studies)
    if states_zero and not (listing.count or listing.problem):
        listing.stated_count = 0
    if not listing.is_confirmed and longest:
        await _add_expected(source, listing, expected, min(longest, _MAX_UIDS_IN_KEY))
    return listing


async def _add_expected(
    source: Source, listing: Listing, expected: Mapping[str, str], page_size: int
) -> None:
    unlisted: dict[str, list[str]] = {}
    for uid, series_uid in expected.items():
        if uid not in listing.series_by_instance:
            unlisted.setdefault(series_uid, []).append(uid)
    for series_uid, instance_uids in unlisted.items():
        for start in range(0, len(instance_uids), page_size):
            page = instance_uids[start : start + page_size]
            await _add_instances(source, listing, series_uid, page)


async def _add_instances(
    source: Source, listing: Listing, series_uid: str, only: Collection[str]
) -> int:
    keys: Attributes = {STUDY: listing.study_uid, _SERIES: series_uid, _INSTANCE: "\\".join(only)}
    matches = await _find(source, listing, Level.IMAGE, keys | STORED_AS_KEYS)
    for match in matches:
        if uids.is_usable_uid(uid := text(match, _INSTANCE)):
            listing.series_by_instance[uid] = series_uid
        if stored_as := StoredAs.of(match):
            listing.stored_as.add(stored_as)
    return len(matches)


async def _find(
    source: Source, listing: Listing, level: Level, keys: Attributes
) -> list[Attributes]:
    response = await source.find(level, keys, _MAX_MATCHES)
    listing.problem = listing.problem or response.problem
    return [each for each in response.matches if text(each, STUDY) in ("", listing.study_uid)]


def _total(matches: list[Attributes], keyword: str) -> int:
    values = (text(each, keyword).strip() for each in matches)
    return sum(int(value) for value in values if value.isascii() and value.isdigit())
