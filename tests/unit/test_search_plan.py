"""These tests split searches against simulated archives that limit their responses."""

import random
from datetime import UTC, date, datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dimsehub_storage.pulls.progress import end_of_work
from dimsehub_storage.retrieval.search_plan import Query, SearchPlan
from dimsehub_storage.retrieval.source import Response
from dimsehub_storage.retrieval.study_search import matching_studies
from tests.support.query_archive import key_matches

LIMIT = 10


def make_studies(count, seed=0, **fixed):
    generator = random.Random(seed)
    return [
        {
            "StudyInstanceUID": f"2.25.{seed}.{number}",
            "StudyDate": f"{date(2020, 1, 1) + timedelta(generator.randrange(400)):%Y%m%d}",
            "StudyTime": f"{generator.randrange(24):02}{generator.randrange(60):02}00",
            "PatientID": f"{generator.choice('07Ab')}{generator.randrange(300)}",
            "AccessionNumber": f"{seed}{number}",
        }
        | fixed
        for number in range(count)
    ]


def search(studies, keys=None, style="silent", limit=LIMIT, matches=key_matches):
    """Return the UIDs that the plan finds, its gaps, and the number of queries."""
    plan = SearchPlan(pending=[Query(keys=keys or {})])
    found, queries = set(), 0
    while query := plan.next_query():
        queries += 1
        assert queries < 20_000, "the search does not end"
        wanted = [s for s in studies if all(matches(k, v, s[k]) for k, v in query.keys.items())]
        is_over = len(wanted) > limit
        response = [] if is_over and style == "refusal" else wanted[:limit]
        uids = {each["StudyInstanceUID"] for each in response}
        plan.record(response, is_cut_off=is_over and style != "silent", has_new=not uids <= found)
        found |= uids
        if queries % 97 == 1:  # as after a restart
            plan = SearchPlan.model_validate(plan.model_dump(exclude_defaults=True))
    return found, plan.gaps, queries


def uids_of(studies):
    return {each["StudyInstanceUID"] for each in studies}


def empty_matches_all(keyword, key, value):
    """This is how the standard treats an empty required key (PS3.4 C.2.2.1.2)."""
    return not value or key_matches(keyword, key, value)


def ignoring_case(keyword, key, value):
    return key_matches(keyword, key.upper(), value.upper())


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    counts=st.tuples(*[st.integers(0, 25)] * 4),
    style=st.sampled_from(["silent", "status", "refusal"]),
    matches=st.sampled_from([key_matches, empty_matches_all, ignoring_case]),
    order=st.randoms(use_true_random=False),
)
def test_every_study_is_found_however_the_archive_limits(counts, style, matches, order):
    ordinary, busy_day, untimed, undated = counts
    studies = make_studies(ordinary + LIMIT + 1, 1)
    studies += make_studies(busy_day, 2, StudyDate="20200505")
    studies += make_studies(untimed, 3, StudyDate="20200505", StudyTime="")
    # With undated studies such an archive refuses every range, and the job stops the search.
    if not (style == "refusal" and matches is empty_matches_all):
        studies += make_studies(undated, 4, StudyDate="", StudyTime="")
    else:
        studies = [each for each in studies if each["StudyTime"]]
    order.shuffle(studies)

    found, gaps, _ = search(studies, style=style, matches=matches)

    assert (found, gaps) == (uids_of(studies), [])


def test_an_archive_without_a_limit_costs_four_queries():
    studies = make_studies(500)
    assert search(studies, limit=10**6) == (uids_of(studies), [], 4)


def test_a_date_range_is_kept_to_and_needs_no_wildcard():
    studies = make_studies(300)

    def without_wildcards(keyword, key, value):
        assert "*" not in key
        return key_matches(keyword, key, value)

    found, gaps, _ = search(studies, {"StudyDate": "20200301-20200930"}, matches=without_wildcards)

    assert found == uids_of(s for s in studies if "20200301" <= s["StudyDate"] <= "20200930")
    assert gaps == []


def test_undated_studies_of_one_patient_are_found_by_accession_number():
    studies = make_studies(35, PatientID="Ü7", StudyDate="", StudyTime="")
    assert search(studies)[:2] == (uids_of(studies), [])


@pytest.mark.parametrize("style", ["silent", "status"])
def test_studies_that_no_key_tells_apart_are_reported_as_a_gap(style):
    same = {"StudyDate": "20200505", "StudyTime": "120000", "PatientID": "7", "AccessionNumber": ""}

    found, gaps, _ = search(make_studies(15, **same), style=style)

    assert len(found) == LIMIT
    assert "may be missing" in gaps[0]


@pytest.mark.parametrize("result", [True, False])
def test_an_archive_that_ignores_or_lacks_wildcards_leaves_a_gap(result):
    dated = make_studies(40)

    def broken(keyword, key, value):
        return result if "*" in key else key_matches(keyword, key, value)

    found, gaps, queries = search(dated + make_studies(12, 1, StudyDate=""), matches=broken)

    assert found == uids_of(dated)
    assert "PatientID" in gaps[0]
    assert queries < 200


def test_a_study_without_an_accession_number_does_not_match_a_search_by_one():
    keys = {"AccessionNumber": "A1", "ModalitiesInStudy": "CT"}
    matches = [
        {"StudyInstanceUID": "2.25.1", "AccessionNumber": "A1"},
        {"StudyInstanceUID": "2.25.2", "AccessionNumber": "", "ModalitiesInStudy": "CT"},
    ]
    assert list(matching_studies(Response(matches), keys)) == ["2.25.1"]


def test_the_estimate_counts_only_the_permitted_hours():
    monday = datetime(2026, 1, 5, 12).astimezone()
    assert end_of_work(monday, 3600, None) == monday + timedelta(hours=1)
    assert end_of_work(monday, 13 * 3600, "19:00-07:00") == monday.replace(day=6, hour=20)
    assert end_of_work(monday, 49 * 3600, "Sat-Sun") == monday.replace(day=17, hour=1)
    assert end_of_work(monday, 1e12, "Mon 01:00-02:00") > datetime(2100, 1, 1, tzinfo=UTC)
