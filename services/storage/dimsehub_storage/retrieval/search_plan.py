"""Split a study search until the source's limit on matches cuts off no response. Does no I/O.

Some archives end a long response with a failure status, and others just stop and report success.
A response is known to be whole only if the same source has given a longer one. So each response
that is at least as long as all earlier ones is split, and the parts show whether it was whole.

The search is split by Study Date, and a single day by Study Time. A range may miss the studies that
have no such value. So if the source turns out to have a limit, the search is also split by the
start of the Patient ID, and then of the accession number. What no split can reach is a *gap*.
"""

import statistics
from collections.abc import Sequence
from datetime import date

from pydantic import BaseModel

from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.query.matching import has_wildcard
from dimsehub.dicom.query.times import read_moment, read_period

DATE, TIME = "StudyDate", "StudyTime"
PREFIX_KEYWORDS = ("PatientID", "AccessionNumber")
# A shorter response is believed. Otherwise every search for a single study would be split.
SMALLEST_LIMIT = 10

_MAX_GAPS = 20
_MAX_PREFIX_LENGTH = 64
# Some archives pass % and _ to SQL as wildcards, so they are tried only where a match has them.
_CHARACTERS = frozenset(map(chr, range(32, 127))) - set("*?\\%_")
_FIRST_AND_LAST = {DATE: (1, date.max.toordinal()), TIME: (0, 86399)}
# If the source refuses a search without returning a match, only this part is worth splitting.
_LIKELY = {DATE: (date(1970, 1, 1).toordinal(), date(2070, 1, 1).toordinal()), TIME: (0, 86399)}


class Query(BaseModel):
    """One C-FIND that is still to be made, or a gap that is still to be reported."""

    keys: dict[str, str]
    split_by: str = ""  # the keyword by which it was split from a larger query
    has_fallback: bool = False  # a split by prefix will find what this query misses
    is_fallback: bool = False  # it is needed only if the source has a limit
    must_match: bool = False  # the larger query has returned a study that matches it
    is_gap: bool = False


class SearchPlan(BaseModel):
    """The state of a search. It is stored after each query, so that a restart loses nothing."""

    pending: list[Query] = []  # the last is next
    longest: int = 0  # the number of matches in the longest response so far
    has_limit: bool = False
    refusals_in_a_row: int = 0
    gaps: list[str] = []

    def next_query(self) -> Query | None:
        """Return the query whose response `record` expects next, or None at the end."""
        while self.pending:
            query = self.pending[-1]
            is_needed = self.has_limit or not query.is_fallback
            if is_needed and not query.is_gap:
                return query
            self.pending.pop()
            if is_needed:
                self._add_gap(query, "it limits its responses, and no key can narrow this one")
        return None

    def record(self, matches: Sequence[Attributes], *, is_cut_off: bool, has_new: bool) -> None:
        """Apply the response to the next query. `has_new` says that it has an unknown study."""
        query = self.pending.pop()
        self.has_limit |= is_cut_off or (has_new and bool(query.split_by))
        self.refusals_in_a_row = self.refusals_in_a_row + 1 if is_cut_off and not matches else 0
        is_doubtful = is_cut_off or len(matches) >= max(self.longest, SMALLEST_LIMIT)
        self.longest = max(self.longest, len(matches))
        if query.must_match and not (matches or is_cut_off):
            self._add_gap(query, f"it does not match {query.split_by} by wildcard")
        elif is_doubtful:
            self.pending += reversed(self._split(query, matches))

    def give_up(self, reason: str) -> None:
        """Drop the next query, because the source does not accept its keys."""
        query = self.pending.pop()
        if query.has_fallback:
            self.has_limit = True
        else:
            self._add_gap(query, reason)

    def _split(self, query: Query, matches: Sequence[Attributes]) -> list[Query]:
        """Return the queries that together find what this one should have found."""
        if query.split_by in PREFIX_KEYWORDS:
            prefix = query.keys[query.split_by].removesuffix("*")
            values = [value for each in matches if (value := text(each, query.split_by))]
            # A few may differ rightly, for example if the source also matches former IDs.
            others = sum(not each.upper().startswith(prefix.upper()) for each in values)
            if others > len(values) / 2:
                self._add_gap(query, f"it ignores the key {query.split_by}")
                return []
            has_exact_case = any(each.startswith(prefix) for each in values)
            if values and not has_exact_case and prefix != prefix.upper():
                return []  # the source ignores letter case, so another query has the same response
            if (values or not matches) and (parts := _by_prefix(query, query.split_by, matches)):
                return parts
        keyword = TIME if _is_one_day(query.keys.get(DATE, "")) else DATE
        ranges = _by_range(query, keyword, matches)
        if ranges and (query.has_fallback or query.keys.get(keyword)):
            return ranges
        if query.has_fallback:
            self.has_limit = True
            return [] if _fallback_finds(query, matches) else _by_prefixes(query, matches, matches)
        missed = [each for each in matches if not ranges or _number(keyword, each) is None]
        fallback = _by_prefixes(query, matches, missed)
        for each in ranges:
            each.has_fallback = True
        for each in fallback:
            each.is_fallback |= bool(ranges) and not missed
        return ranges + fallback

    def _add_gap(self, query: Query, cause: str) -> None:
        scope = f"Studies of {query.keys[DATE]}" if query.keys.get(DATE) else "Studies"
        gap = f"{scope} may be missing from the peer's responses: {cause}."
        if gap not in self.gaps and len(self.gaps) < _MAX_GAPS:
            self.gaps.append(gap)


def _fallback_finds(query: Query, matches: Sequence[Attributes]) -> bool:
    """Return whether the first split by prefix that is possible would find all these matches."""
    keyword = next((each for each in PREFIX_KEYWORDS if _by_prefix(query, each, ())), None)
    return keyword is not None and all(text(each, keyword) for each in matches)


def _by_prefixes(
    query: Query, matches: Sequence[Attributes], missed: Sequence[Attributes]
) -> list[Query]:
    """Split by Patient ID, and by accession number too if a match in `missed` has no Patient ID."""
    queries: list[Query] = []
    for keyword in PREFIX_KEYWORDS:
        if keyword != query.split_by and (parts := _by_prefix(query, keyword, matches)):
            queries += parts
            missed = [each for each in missed if not text(each, keyword)]
            if not missed:
                return queries
    # If the splits reach some of the matches, they show whether the source has a limit.
    return [*queries, Query(keys=query.keys, is_gap=True, is_fallback=len(missed) < len(matches))]


def _by_prefix(query: Query, keyword: str, matches: Sequence[Attributes]) -> list[Query]:
    """Return one query for each next character, or nothing if the key is not of the form `AB*`."""
    key = query.keys.get(keyword) or "*"
    prefix = key[:-1]
    if key[-1] != "*" or has_wildcard(prefix) or "\\" in key or len(prefix) >= _MAX_PREFIX_LENGTH:
        return []
    values = (text(each, keyword) for each in matches)
    seen = {each[len(prefix) : len(prefix) + 1] for each in values if each.startswith(prefix)}
    seen -= {"", "*", "?", "\\"}
    characters = (_CHARACTERS | seen) - (set() if prefix else {" "})
    must_match = {f"{prefix}{each}*": each in seen for each in sorted(characters)}
    if prefix and not prefix.endswith(" "):
        must_match[prefix] = False
    return [
        Query(keys=query.keys | {keyword: value}, split_by=keyword, must_match=is_expected)
        for value, is_expected in must_match.items()
    ]


def _by_range(query: Query, keyword: str, matches: Sequence[Attributes]) -> list[Query]:
    """Split a range into its median day or second, the part before and the part after."""
    first, last = _bounds(keyword, query.keys.get(keyword, ""))
    numbers = (_number(keyword, each) for each in matches)
    inside = [each for each in numbers if each is not None and first <= each <= last]
    likely_first, likely_last = max(first, _LIKELY[keyword][0]), min(last, _LIKELY[keyword][1])
    if first >= last or not (inside or (not matches and likely_first <= likely_last)):
        return []
    middle = statistics.median_low(inside) if inside else (likely_first + likely_last) // 2
    return [
        Query(
            keys=query.keys | {keyword: _range_key(keyword, start, end)},
            split_by=keyword,
            has_fallback=query.has_fallback,
        )
        for start, end in ((middle + 1, last), (middle, middle), (first, middle - 1))
        if start <= end
    ]


def _is_one_day(key: str) -> bool:
    first, last = _bounds(DATE, key)
    return first == last


def _bounds(keyword: str, key: str) -> tuple[int, int]:
    """Return the first and the last day or second of a key."""
    period = read_period(key, "DA" if keyword == DATE else "TM") if key else None
    if not period:
        return _FIRST_AND_LAST[keyword]
    return _from_digits(keyword, period.start.digits), _from_digits(keyword, period.end.digits)


def _number(keyword: str, match: Attributes) -> int | None:
    """Return a study's date as the number of its day, or its time in seconds."""
    moment = read_moment(text(match, keyword), "DA" if keyword == DATE else "TM")
    return _from_digits(keyword, moment.digits) if moment else None


def _from_digits(keyword: str, digits: str) -> int:
    if keyword == TIME:
        return int(digits[:2]) * 3600 + int(digits[2:4]) * 60 + min(int(digits[4:6]), 59)
    month = date(max(int(digits[:4]), 1), int(digits[4:6]), 1)
    return month.toordinal() + int(digits[6:8]) - 1


def _range_key(keyword: str, first: int, last: int) -> str:
    if keyword == TIME:
        start, end = (f"{n // 3600:02}{n // 60 % 60:02}{n % 60:02}" for n in (first, last))
        return f"{start}-{end}.999999"
    start, end = (date.fromordinal(n).isoformat().replace("-", "") for n in (first, last))
    if first == last:
        return start
    earliest, latest = _FIRST_AND_LAST[DATE]
    return f"{'' if first == earliest else start}-{'' if last == latest else end}"
