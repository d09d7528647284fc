"""Indexed columns, and the SQL that uses them to pass over most rows.

It may let through rows that do not match, since the matcher has the last word, but never drops
one that does. A column holds the start of an attribute's first value.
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
    period_of,
    values_of,
)
from dimsehub.dicom.query.models import MatchOptions
from dimsehub.dicom.query.names import name_groups, name_words, sound_of
from dimsehub.dicom.query.times import read_moment

Condition = sa.ColumnElement[bool]

LONGEST_CHOICE = 50  # a statement takes only so many ORs
_WIDTH = 128  # twice what the standard allows, and well within what PostgreSQL can index
_NAMES = ("alphabetic_name", "ideographic_name", "phonetic_name")


def first_value(attributes: Attributes, keyword: str) -> str:
    return next(iter(values_of(keyword, text(attributes, keyword))), "")[:_WIDTH]


def day_of(attributes: Attributes, keyword: str) -> str:
    day = read_moment(first_value(attributes, keyword), "DA")
    return day.digits if day else ""


def name_columns(attributes: Attributes) -> dict[str, str]:
    name = next(iter(values_of("PatientName", text(attributes, "PatientName"))), "")
    groups = [group[:_WIDTH] for group in (*name_groups(name), "", "")]
    words = name_words(name)
    spelt_and_heard = f" {' '.join([*words, *map(sound_of, words)])} "
    return dict(zip(_NAMES, groups, strict=False)) | {"name_words": spelt_and_heard}


def selecting_values(keys: Attributes) -> Iterator[tuple[str, list[str]]]:
    """Each key that asks for values, with those values."""
    for keyword, key in keys.items():
        if isinstance(key, str) and not is_universal(key) and key != EMPTY_VALUE:
            yield keyword, values_of(keyword, key.replace("\0", ""))


def like(column: sa.ColumnElement[Any], key: str) -> Condition:
    if not has_wildcard(key):
        return column == key[:_WIDTH]
    if start := re.split(r"[*?]", key)[0][:_WIDTH]:
        return starts_with(column, start)
    return sa.or_(holds(column, key), sa.func.length(column) == _WIDTH)


def starts_with(column: sa.ColumnElement[Any], start: str) -> Condition:
    return sa.and_(column >= start[:_WIDTH], column < start[:_WIDTH] + chr(0x10FFFF))


def on_days(column: sa.ColumnElement[Any], since: date | None, until: date | None) -> Condition:
    if not (since or until):
        return sa.true()
    first, last = (
        day.isoformat().replace("-", "") for day in (since or date.min, until or date.max)
    )
    return (column >= first) & (column <= last)


def typed_words(typed: str) -> list[str]:
    """Of a name that somebody looks for. Each is the start of a word, so it needs no wildcard."""
    return [word[:_WIDTH] for word in name_words(re.sub(r"[*?]", " ", typed))[:4]]


def holds(column: sa.ColumnElement[Any], key: str) -> Condition:
    """Whether the key's longest run without a wildcard is anywhere in the column."""
    return column.contains(max(re.split(r"[*?]", key), key=len), autoescape=True)


def within(column: sa.ColumnElement[Any], keyword: str, key: str) -> Condition:
    period = period_of(keyword, key)
    # PostgreSQL's BETWEEN takes no COLLATE, which SQLAlchemy adds.
    return (column >= period.start.digits) & (column <= period.end.digits)


def named(table: sa.Table, key: str, options: MatchOptions) -> Condition:
    """For a table that has `name_columns`."""
    groups, columns = name_groups(key), [table.c[name] for name in _NAMES]
    # A caret next to a wildcard may stand for a component that the stored name leaves out.
    patterns = [re.sub(r"[\^?]*[*?][*?^]*", "*", group) or "*" for group in groups]
    if len(groups) == 1:
        literal = sa.or_(*(like(column, patterns[0]) for column in columns))
    else:
        literal = sa.and_(*(like(column, p) for column, p in zip(columns, patterns, strict=False)))
    if not options.fuzzy_names:
        return literal
    words = (_word(table.c.name_words, word) for word in name_words(key)[:4])
    return sa.or_(literal, sa.and_(sa.true(), *words))


def _word(column: sa.ColumnElement[Any], word: str) -> Condition:
    alike = [word, sound_of(word)] if sound_of(word) else [word]
    return sa.or_(*(holds(column, f" {each} ") for each in alike))
