"""The conditions of routes, on data sets that pydicom has encoded."""

import io
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError
from pydicom import uid

from dimsehub.dicom.attribute_paths import Item
from dimsehub.dicom.limits import DEFAULT_LIMITS
from dimsehub.settings import Route, Settings
from tests.support.instances import dataset, encoded, instance

SYNTAXES = [uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian, uid.ExplicitVRBigEndian]
ACME = "0009:ACME 1.0"


def matches(image, syntax=SYNTAXES[0], **conditions):
    matcher = Route(to=["A"], **conditions).matcher()
    header = Item.read(io.BytesIO(encoded(image, syntax)), syntax, matcher.tags, DEFAULT_LIMITS)
    assert matcher.matches(header) == (not [*matcher.failures(header)])
    return matcher.matches(header)


def rich_image():
    image = instance(
        SpecificCharacterSet="ISO_IR 192",
        SliceThickness="1.50",
        ImageType=["ORIGINAL", "PRIMARY", "AXIAL"],
        PatientAge="018M",
        ProtocolName="Schädel nativ",
        KVP="",
        ProcedureCodeSequence=[
            dataset(CodeValue="A", CodingSchemeDesignator="X"),
            dataset(CodeValue="Ü", CodingSchemeDesignator="Y"),
        ],
        SharedFunctionalGroupsSequence=[dataset(PixelMeasuresSequence=[dataset(SliceThickness=3)])],
    )
    image.private_block(0x0009, "OTHER", create=True).add_new(0x01, "LO", "other")
    block = image.private_block(0x0009, "ACME 1.0", create=True)
    block.add_new(0x01, "LO", "Größe")
    block.add_new(0x02, "DS", "1000.0")
    block.add_new(0x03, "SQ", [dataset(CodeValue="IN")])
    image.private_block(0x0019, "SIEMENS MR HEADER", create=True).add_new(0x0E, "FD", [0.25, -1])
    return image


@pytest.mark.parametrize("syntax", SYNTAXES)
@pytest.mark.parametrize(
    ("when", "expected"),
    [
        ({"SliceThickness": {"max": 1.5}}, True),
        ({"SliceThickness": {"min": 1.51}}, False),
        ({"(0018,0050)": 1.5}, True),
        ({"KVP": {"min": 0}}, False),
        ({"ExposureTime": {"max": 9}}, False),
        ({"Rows": {"min": 8, "max": 8}}, True),
        ({"PatientAge": {"min": 1, "max": 2}}, True),
        ({"ImageType": {"regex": "^AX"}}, True),
        ({"ProtocolName": {"regex": "(?i)^SCHÄDEL"}}, True),
        ({"StationName": {"regex": ""}}, False),
        ({"Modality": ["ct", "CT"]}, True),
        ({"ProcedureCodeSequence": {"CodeValue": "Ü", "CodingSchemeDesignator": "Y"}}, True),
        (
            {
                "ProcedureCodeSequence.CodeValue": "A",
                "ProcedureCodeSequence.CodingSchemeDesignator": "Y",
            },
            False,
        ),
        ({"SharedFunctionalGroupsSequence.PixelMeasuresSequence.SliceThickness": {"min": 3}}, True),
        ({f"{ACME}:01": "Grö*"}, True),
        ({f"{ACME}:01": "other"}, False),
        ({f"{ACME}:02": 1000}, True),
        ({f"{ACME}:03.CodeValue": "IN"}, True),
        ({f"{ACME}:04": '""'}, True),
        ({"0019:SIEMENS MR HEADER:0E": {"min": 0.2, "max": 0.3}}, True),
    ],
)
def test_unless_is_the_opposite_of_when_in_every_encoding(syntax, when, expected):
    assert matches(rich_image(), syntax, when=when) == expected
    assert matches(rich_image(), syntax, unless=when) != expected


def test_a_value_cannot_make_a_regular_expression_take_exponential_time():
    image = instance(ImageComments="a" * 10_000 + "!")
    assert not matches(image, when={"ImageComments": {"regex": "^(a+)+$"}})


LIMITS = st.dictionaries(st.sampled_from(["min", "max"]), st.integers(0, 4), min_size=1)
TESTS = LIMITS | st.lists(st.integers(0, 4), min_size=1, max_size=3)


@given(when=TESTS, unless=TESTS)
def test_a_route_is_refused_only_if_no_number_meets_it(when, unless):
    def meets(test, number):
        if isinstance(test, list):
            return number in test
        return test.get("min", -9) <= number <= test.get("max", 9)

    numbers = [half / 2 for half in range(-2, 11)]
    expected = [each for each in numbers if meets(when, each) and not meets(unless, each)]
    conditions = {"when": {"KVP": when}, "unless": {"KVP": unless}}
    try:
        found = [each for each in numbers if matches(instance(KVP=each), **conditions)]
    except ValidationError:
        assert not expected or not any(meets(unless, each) for each in numbers)
    else:
        assert found == expected


@pytest.mark.parametrize(
    ("route", "message"),
    [
        ({"when": {"Modality": "ct"}}, 'write "CT"'),
        ({"when": {"Modality": "CT, MR"}}, 'write a list: ["CT", "MR"]'),
        ({"when": {"StationName": "CT1 "}}, 'so write "CT1"'),
        ({"when": {"SOPClassUID": "1.2.840.*"}}, "Wildcards do not work in a UID"),
        ({"when": {"SOPClassUID": "CTImageStorage"}}, "is not a UID"),
        ({"when": {"StudyDate": "20270101-20260101"}}, "ends before it starts"),
        ({"when": {"StudyDate": {"min": 20260101}}}, "Write its range as"),
        ({"when": {"KVP": {"min": 2, "max": 1}}}, "`min` is greater than `max`"),
        ({"when": {"Rows": {"min": 1.2, "max": 1.8}}}, "whole number"),
        ({"when": {"ModalitiesInStudy": "CT"}}, "Use Modality"),
        ({"when": {"TransferSyntaxUID": "1.2.840.10008.1.2"}}, "not part of the data set"),
        ({"unless": {"PixelData": "x"}}, "binary data"),
        ({"when": {"ContentSequence": {"ValueType": "text"}}}, 'write "TEXT"'),
        ({"when": {"Modality": "CT"}, "unless": {"Modality": ["CT", "MR"]}}, "excludes every"),
        ({"when": {"KVP": {"min": 2}}, "unless": {"KVP": {"min": 1}}}, "excludes every"),
        ({"unless": {"Modality": "*"}}, "excludes every"),
        ({"calling": ["X"], "not_calling": ["X", "Y"]}, "`not_calling` excludes every"),
        ({"sop_classes": ["CTImageStorage"], "when": {"SOPClassUID": "1.2"}}, "allows none"),
        ({"called": ["OTHER"]}, "`routes.0.called` can never match"),
        ({"when": {"KVP": {"maximum": 1}}}, "must have `min`, `max` or `regex`"),
        ({"when": {"KVP": {"max": "high"}}}, "must be numbers"),
        ({"when": {"KVP": [{"max": 1}]}}, "or one table"),
        ({"when": {"StudyID": {"regex": "(?=a)"}}}, "no look-around"),
        ({"when": {"ContentSequence": "x"}}, "is a sequence"),
        ({"when": {"Modality.CodeValue": "x"}}, "Modality is not a sequence"),
        ({"when": {"ContentSequence.CodeValu": "x"}}, "Did you mean CodeValue"),
        ({"when": {"(0019,100C)": "x"}}, "GROUP:CREATOR:ELEMENT"),
    ],
)
def test_a_condition_that_cannot_work_is_refused_with_its_remedy(route, message):
    with pytest.raises(ValidationError, match=re.escape(message)):
        Settings(peers={"A": {"host": "localhost", "port": 1}}, routes=[{"to": ["A"], **route}])
