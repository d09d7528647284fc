"""These tests check that the exam search finds the same as a full scan, whichever index it uses."""

import random
from datetime import date
from functools import partial

import pytest

from dimsehub.contracts.calls.exams import ExamFilter
from dimsehub_storage import service, tables
from dimsehub_storage.query import exams, sql_filters

NAMES, MODALITIES = ("Ann", "Anna", "Bo", "Boris", "Cy"), ("CT", "CT", "CT", "MR", "XA")


def fill(made, db):
    for n, (name, day, modality) in made.items():
        who = {"PatientName": name, "PatientID": f"P{n}"}
        own = {"id": n, "identity": str(n), "attributes": {}}
        db.execute(tables.patients.insert(), own | sql_filters.patient_columns(who))
        words = [{"word": word, "patient": n} for word in sql_filters.patient_name_words(who)]
        db.execute(tables.patient_words.insert(), words)
        numbers = {"uid": f"1.{n}", "date": f"{day:%Y%m%d}", "accession_number": f"B{n}"}
        db.execute(tables.studies.insert(), own | numbers | {"patient": n})
        series = {"study": n, "uid": "2", "modality": modality, "attributes": {}}
        db.execute(tables.series.insert(), series)


def fits(wanted, n, name, day, modality):
    words, typed = name.lower().split("^"), wanted.text.lower()
    is_named = all(any(word.startswith(each) for word in words) for each in typed.split())
    return (
        (is_named or f"p{n}".startswith(typed) or f"b{n}".startswith(typed))
        and wanted.modality in ("", modality)
        and (wanted.since or day) <= day <= (wanted.until or day)
    )


@pytest.mark.parametrize("few", [1, 12, 1000])
async def test_the_search_finds_the_latest_matching_exams(open_tables, monkeypatch, few):
    monkeypatch.setattr(exams, "_MAX_SELECTIVE_ROWS", few)
    pick, days = random.Random(few).choice, [date(2026, 1, n) for n in range(1, 6)]
    made = {n: (f"{pick(NAMES)}^{pick(NAMES)}", pick(days), pick(MODALITIES)) for n in range(1, 41)}
    await (opened := open_tables()).migrate(service.NAME, service.MIGRATIONS)
    await opened.write(partial(fill, made))

    for _ in range(40):
        wanted = ExamFilter(
            text=pick(["", "an", "anna", "b", "bo an", "cy boris", "p1", "b2", "nobody"]),
            modality=pick(["", "", *MODALITIES[2:]]),
            since=pick([None, None, days[1]]),
            until=pick([None, None, days[3]]),
            limit=pick([3, 50]),
        )
        expected = [n for n in reversed(made) if fits(wanted, n, *made[n])]
        if wanted.since or wanted.until:
            expected.sort(key=lambda n: made[n][1], reverse=True)

        found = await opened.read(partial(exams._latest_study_ids, request=wanted))

        assert found == expected[: wanted.limit], wanted
