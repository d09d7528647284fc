"""These tests check that the SQL filters of a search never drop what the matcher would find."""

import pytest
import sqlalchemy as sa
from hypothesis import given, settings
from hypothesis import strategies as st

from dimsehub.dicom.query.matching import Matcher
from dimsehub.dicom.query.models import MatchOptions
from dimsehub_storage.index.query_keys import REQUIRED_KEYS
from dimsehub_storage.query import sql_filters
from dimsehub_storage.tables import metadata, patients, studies


@pytest.fixture(scope="module", params=["sqlite", "postgres"])
def engine(request):
    url = "sqlite://"
    if request.param == "postgres":
        url = request.getfixturevalue("postgres").new_database().replace("ql:", "ql+psycopg:")
    made = sa.create_engine(url)
    metadata.create_all(made)
    yield made
    made.dispose()


@st.composite
def value_and_key(draw, alphabet):
    """Draw a value and a key. The key is derived from the value, so that many pairs match."""
    value = draw(st.text(alphabet, max_size=8) | st.text(alphabet, min_size=130, max_size=134))
    changes = st.sampled_from(["*", "?", "", "^*", str.upper, str.lower])
    key = list(value)
    for at, change in draw(st.dictionaries(st.integers(0, 8), changes, max_size=3)).items():
        key[at : at + 1] = [
            change if isinstance(change, str) else change("".join(key[at : at + 1]))
        ]
    return value.strip(), "".join(key).strip()


dates = st.sampled_from(["20260101", "2026.01.02", "20260103"])
cases = st.one_of(
    st.tuples(st.just("PatientName"), value_and_key("aaBü山Σß%_^^= '")),
    st.tuples(st.sampled_from(["PatientID", "AccessionNumber"]), value_and_key("aB%_/^ü")),
    st.tuples(
        st.just("StudyDate"),
        st.tuples(
            dates | st.just(""), dates | st.builds("{}-{}".format, dates | st.just(""), dates)
        ),
    ),
)


def is_candidate(engine, entity, keys, options):
    with engine.connect() as db:  # never committed
        row = {"id": 1, "identity": "x", "attributes": {}}
        db.execute(patients.insert(), row | sql_filters.patient_columns(entity))
        db.execute(studies.insert(), row | sql_filters.study_columns(entity) | {"patient": 1})
        query = sa.select(studies.c.id).join(patients)
        return db.scalar(query.where(*sql_filters.conditions(keys, options, REQUIRED_KEYS))) == 1


@settings(max_examples=800)
@given(cases, st.booleans())
def test_every_match_is_a_candidate(engine, case, fuzzy):
    keyword, (value, key) = case
    options = MatchOptions(fuzzy_names=fuzzy)

    if Matcher({keyword: key}, options, REQUIRED_KEYS).matches({keyword: value}):
        assert is_candidate(engine, {keyword: value}, {keyword: key}, options)


@pytest.mark.parametrize(
    "keys",
    [
        {"PatientName": "Roe*"},
        {"PatientName": "*mary*"},
        {"PatientID": "2"},
        {"AccessionNumber": "%"},
        {"StudyDate": "20270101-"},
        {"StudyInstanceUID": "1.3\\1.4"},
    ],
)
@pytest.mark.parametrize("fuzzy", [False, True])
def test_the_sql_filters_exclude_values_that_cannot_match(engine, keys, fuzzy):
    entity = {"PatientName": "Doe^John", "PatientID": "1", "AccessionNumber": "A"}
    entity |= {"StudyDate": "20260101", "StudyInstanceUID": "1.2"}

    assert not is_candidate(engine, entity, keys, MatchOptions(fuzzy_names=fuzzy))
