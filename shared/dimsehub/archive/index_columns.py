"""Values for indexed table columns, and SQL filters that use them to skip most rows.

A filter may let through rows that do not match, because `Matcher` checks each row afterwards. It
never drops a row that matches. A column holds the start of an attribute's first value.
"""

import re
from collections.abc import Iterator
from datetime import date
from typing import Any

import sqlalchemy as sa

from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.query.matching import (
    EMPTY_VALUE,
    has_wildcard,
    is_universal,
    parse_range_key,
    values_of,
)
from dimsehub.dicom.query.models import MatchOptions
from dimsehub.dicom.query.names import name_groups, name_words, sound_of
from dimsehub.dicom.query.times import read_moment

Condition = sa.ColumnElement[bool]

MAX_OR_TERMS = 50  # databases limit the number of OR terms in a statement
_COLUMN_WIDTH = 128  # twice what the standard allows, and well within what PostgreSQL can index
_NAME_COLUMNS = ("alphabetic_name", "ideographic_name", "phonetic_name")


def first_value(attributes: Attributes, keyword: str) -> str:
    """Return the column value for an attribute: its first value, cut to the column's width."""
    return next(iter(values_of(keyword, text(attributes, keyword))), "")[:_COLUMN_WIDTH]


def date_column_value(attributes: Attributes, keyword: str) -> str:
    """Return the column value for a date: YYYYMMDD, or an empty string if it is invalid."""
    day = read_moment(first_value(attributes, keyword), "DA")
    return day.digits if day else ""


def name_columns(attributes: Attributes) -> dict[str, str]:
    """Return the columns for Patient's Name: its three groups, and its words with their sounds."""
    name = next(iter(values_of("PatientName", text(attributes, "PatientName"))), "")
    groups = [group[:_COLUMN_WIDTH] for group in (*name_groups(name), "", "")]
    words = name_words(name)
    words_and_sounds = f" {' '.join([*words, *map(sound_of, words)])} "
    return dict(zip(_NAME_COLUMNS, groups, strict=False)) | {"name_words": words_and_sounds}


def matching_key_values(keys: Attributes) -> Iterator[tuple[str, list[str]]]:
    """Yield the keyword and values of each key that restricts the matches."""
    for keyword, key in keys.items():
        if isinstance(key, str) and not is_universal(key) and key != EMPTY_VALUE:
            yield keyword, values_of(keyword, key.replace("\0", ""))


def wildcard_filter(column: sa.ColumnElement[Any], key: str) -> Condition:
    """Filter a column by a key that may have wildcards."""
    if not has_wildcard(key):
        return column == key[:_COLUMN_WIDTH]
    if start := re.split(r"[*?]", key)[0][:_COLUMN_WIDTH]:
        return starts_with(column, start)
    # A value that fills the column may match in the part that was cut off.
    return sa.or_(contains_literal(column, key), sa.func.length(column) == _COLUMN_WIDTH)


def starts_with(column: sa.ColumnElement[Any], start: str) -> Condition:
    return sa.and_(column >= start[:_COLUMN_WIDTH], column < start[:_COLUMN_WIDTH] + chr(0x10FFFF))


def between_dates(
    column: sa.ColumnElement[Any], since: date | None, until: date | None
) -> Condition:
    """Filter a date column by an inclusive range, of which either end may be open."""
    if not (since or until):
        return sa.true()
    first, last = (
        day.isoformat().replace("-", "") for day in (since or date.min, until or date.max)
    )
    return (column >= first) & (column <= last)


def search_words(search_text: str) -> list[str]:
    """Return the first four words of a name that a user searches for. Each is used as a prefix."""
    return [word[:_COLUMN_WIDTH] for word in name_words(re.sub(r"[*?]", " ", search_text))[:4]]


def contains_literal(column: sa.ColumnElement[Any], key: str) -> Condition:
    """Filter for rows that contain the key's longest part without a wildcard."""
    return column.contains(max(re.split(r"[*?]", key), key=len), autoescape=True)


def in_date_range(column: sa.ColumnElement[Any], keyword: str, key: str) -> Condition:
    """Filter a date column by a date or date range key."""
    period = parse_range_key(keyword, key)
    # PostgreSQL's BETWEEN takes no COLLATE, which SQLAlchemy adds.
    return (column >= period.start.digits) & (column <= period.end.digits)


def name_filter(table: sa.Table, key: str, options: MatchOptions) -> Condition:
    """Filter a table that has the `name_columns` by a Patient's Name key."""
    groups = name_groups(key)
    columns = [table.c[name] for name in _NAME_COLUMNS]
    # A caret next to a wildcard may stand for a component that the stored name leaves out.
    patterns = [re.sub(r"[\^?]*[*?][*?^]*", "*", group) or "*" for group in groups]
    if len(groups) == 1:
        literal = sa.or_(*(wildcard_filter(column, patterns[0]) for column in columns))
    else:
        literal = sa.and_(
            *(
                wildcard_filter(column, pattern)
                for column, pattern in zip(columns, patterns, strict=False)
            )
        )
    if not options.fuzzy_names:
        return literal
    words = (_word_filter(table.c.name_words, word) for word in name_words(key)[:4])
    return sa.or_(literal, sa.and_(sa.true(), *words))


def _word_filter(column: sa.ColumnElement[Any], word: str) -> Condition:
    forms = [word, sound_of(word)] if sound_of(word) else [word]
    return sa.or_(*(contains_literal(column, f" {form} ") for form in forms))
