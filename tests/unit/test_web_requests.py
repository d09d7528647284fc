"""The parsers for Accept headers, search parameters and the [dicomweb] settings."""

from urllib.parse import parse_qsl

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from dimsehub.dicom.query.matching import InvalidKey, Matcher
from dimsehub.dicom.web.media_types import MediaType, choose, parse_accept, parse_media_type
from dimsehub.errors import UsageError
from dimsehub.settings.dicomweb import DicomWebSettings
from dimsehub_dicomweb.search.parameters import parse_parameters

JSON = MediaType("application/dicom+json")
XML = MediaType("multipart/related", {"type": "application/dicom+xml"})


def parse(query):
    return parse_parameters(parse_qsl(query, keep_blank_values=True))


@pytest.mark.parametrize(
    ("accept", "expected"),
    [
        ("", JSON),
        ("*/*", JSON),
        ("text/html,application/xml;q=0.9,*/*;q=0.8", JSON),
        ("Multipart/Related; TYPE=application/dicom+xml", XML),
        ('*/*, multipart/related; type="application/dicom+xml"', XML),
        ("application/dicom+json;q=0.4, multipart/*;q=0.5", XML),
        ("*/*, application/dicom+json;q=0", XML),
        ('multipart/related; type="application/dicom"', None),
        ("nonsense", None),
    ],
)
def test_the_preferred_media_type_is_chosen(accept, expected):
    assert choose(parse_accept(accept), [JSON, XML]) is expected


def test_quoted_parameters_may_contain_separators():
    first, second = parse_accept(r'a/b; x="1,2;y=\"3\""; z=4, c/d')

    assert (first.parameters, second.name) == ({"x": '1,2;y="3"', "z": "4"}, "c/d")
    assert parse_media_type("a/b c") is None


@given(st.text('ab/*;=,"\\ q0.1'))
def test_any_accept_header_gives_ranges_in_order_of_weight(header):
    weights = [each.weight for each in parse_accept(header)]

    assert weights == sorted(weights, reverse=True) and all(0 <= each <= 1 for each in weights)


@pytest.mark.parametrize(
    ("query", "keys"),
    [
        ("00100020=7&PatientName=Doe%5EJ*", {"PatientID": "7", "PatientName": "Doe^J*"}),
        ("0020000d=1.2,1.3&StudyInstanceUID=1.4", {"StudyInstanceUID": "1.2\\1.3\\1.4"}),
        ("StudyDescription=Head,+neck", {"StudyDescription": "Head, neck"}),
        ("PatientID=7&includefield=PatientID,00081030", {"PatientID": "7", "StudyDescription": ""}),
        (
            "00400275.RequestedProcedureID=A&RequestAttributesSequence.00400009=B",
            {
                "RequestAttributesSequence": [
                    {"RequestedProcedureID": "A", "ScheduledProcedureStepID": "B"}
                ]
            },
        ),
    ],
)
def test_parameters_become_the_keys_of_a_c_find(query, keys):
    assert parse(query).keys == keys


def test_what_cannot_be_a_key_is_reported_as_unused():
    parsed = parse("Nonsense=1&00091001=2&includefield=RetrieveURL,x&TimezoneOffsetFromUTC=%2B0100")

    assert parsed.unused == ["Nonsense", "00091001", "x", "TimezoneOffsetFromUTC"]
    assert parsed.keys == {"TimezoneOffsetFromUTC": ""}


@pytest.mark.parametrize(
    "query",
    [
        "limit=-1",
        "offset=x",
        "limit=" + "9" * 30,
        "fuzzymatching=yes",
        "PatientID=a%00",
        "PatientID.StudyID=1",
        "RequestAttributesSequence=1",
    ],
)
def test_an_invalid_parameter_is_refused(query):
    with pytest.raises(UsageError):
        parse(query)


_PARTS = ["00400275", "ProcedureCodeSequence", "StudyDate", "Rows", "PatientName", "0", "", "limit"]
_NAMES = st.lists(st.sampled_from(_PARTS), min_size=1, max_size=3).map(".".join)


@given(st.lists(st.tuples(_NAMES | st.just("includefield"), _NAMES | st.text('1-*?,\\"a'))))
def test_any_query_is_refused_or_gives_keys_that_the_matcher_can_use(query):
    try:
        parsed = parse_parameters(query)
        matcher = Matcher(parsed.keys, parsed.options)
    except (UsageError, InvalidKey):
        return

    assert matcher.select({}).keys() == parsed.keys.keys()


def test_origins_are_written_as_browsers_write_them():
    settings = DicomWebSettings(cors_origins="HTTPS://Viewer.example.org:443/, http://[::1]:3000")

    assert settings.cors_origins == ["https://viewer.example.org", "http://[::1]:3000"]


@pytest.mark.parametrize(
    "values",
    [
        {"cors_origins": ["viewer.example.org"]},
        {"cors_origins": ["https://example.org/viewer"]},
        {"public_url": "/dicom-web"},
        {"public_url": 'https://example.org/"'},
    ],
)
def test_an_invalid_url_in_the_settings_is_refused(values):
    with pytest.raises(ValidationError, match="must"):
        DicomWebSettings(**values)
