"""DICOM JSON and XML, compared with what pydicom and DCMTK make of the same files."""

import base64
import io
import json
import struct
import subprocess
from math import inf, nan

import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lxml import etree
from pydicom import uid

from dimsehub.dicom.elements import Element, MalformedDataSet
from dimsehub.dicom.part10 import syntax_of_file
from dimsehub.dicom.reader import read_data_set
from dimsehub.dicom.tag_filter import VRS
from dimsehub.dicom.web.element_paths import element_at, format_path, parse_path
from dimsehub.dicom.web.json_model import encode_json, from_model, to_model
from dimsehub.dicom.web.metadata import MetadataBuilder
from dimsehub.dicom.web.native_xml import encode_xml
from dimsehub.dicom.web.series_json import SeriesEncoder
from tests.support import dcmtk, instances
from tests.support.dicom_json import differences, from_xml
from tests.support.instances import dataset, encoded

EXPLICIT, IMPLICIT = uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian
BIG_ENDIAN = uid.ExplicitVRBigEndian


@pytest.fixture(params=[instances.pydicom_instances, instances.vendor_instances])
def paths(request):
    return request.param()


def model_of_file(path, **options):
    with path.open("rb") as file:
        syntax = syntax_of_file(file)
        return MetadataBuilder(**options).build(read_data_set(file, syntax), syntax)


def model_of(data_set, syntax=EXPLICIT):
    elements = read_data_set(io.BytesIO(encoded(data_set, syntax)), syntax)
    return strict_json(encode_json(MetadataBuilder("URL/").build(elements, syntax)))


def strict_json(data):
    return json.loads(data, parse_constant=pytest.fail)


def without_pixels(path, folder):
    """DCMTK cannot write compressed pixels as JSON."""
    (copy := folder / path.name).write_bytes(path.read_bytes())
    dcmtk.run("dcmodify", "-nb", "-imt", "-ea", "(7fe0,0010)", copy, check=False)
    return copy


def test_json_agrees_with_pydicom(paths):
    compared = [path for path in paths if path.name != "badVR.dcm"]  # pydicom fails on that one

    for path in compared:
        ours = strict_json(encode_json(model_of_file(path)))

        assert differences(ours, pydicom.dcmread(path).to_json_dict()) == [], path.name
    assert len(compared) > 20


def test_json_agrees_with_dcm2json(paths, tmp_path):
    compared = 0

    for path in (without_pixels(each, tmp_path) for each in paths):
        result = subprocess.run(dcmtk.command("dcm2json", "-fc", path), capture_output=True)
        # It cannot convert Japanese text, and it writes the invalid numbers of badVR as they are.
        if result.returncode == 0 and path.name != "badVR.dcm":
            ours = strict_json(encode_json(model_of_file(path)))

            assert differences(ours, json.loads(result.stdout), by_dcmtk=True) == [], path.name
            compared += 1
    assert compared > 0.85 * len(paths)


_CHOICES = {
    0x00080005: [Element("CS", b"ISO_IR 100"), Element("CS", b"ISO_IR 144")],
    0x00081140: [Element("SQ", [{0x00100010: Element("PN", name)}]) for name in (b"\xc4", b"B")],
    0x00100010: [Element("PN", b"\xc4\xd6"), Element("PN", b"Other"), None],
    0x00190010: [Element("LO", b"GEMS_ACQU_01"), Element("LO", b"Unknown")],
    0x00191002: [Element("UN", b"\1\0\0\0")],
    0x00280103: [Element("US", b"\0\0"), Element("US", b"\1\0")],
    0x00280106: [Element("US or SS", b"\xfe\xff")],
}
_SIMILAR = st.fixed_dictionaries({tag: st.sampled_from(each) for tag, each in _CHOICES.items()})


@given(st.lists(st.tuples(_SIMILAR, st.sampled_from([EXPLICIT, BIG_ENDIAN])), min_size=2))
def test_nothing_of_one_instance_remains_in_the_json_of_the_next(data_sets):
    encoder = SeriesEncoder(MetadataBuilder())

    for choices, syntax in data_sets:
        elements = {tag: element for tag, element in choices.items() if element}

        alone = encode_json(MetadataBuilder().build(elements, syntax))
        assert encoder.encode(elements, syntax) == alone


def test_xml_has_the_same_content_as_json(paths):
    for path in paths:
        xml = encode_xml(model_of_file(path, numbers_as_text=True))

        assert differences(from_xml(xml), model_of_file(path)) == [], path.name


@pytest.mark.parametrize("name", ["CT_small.dcm", "test-SR.dcm", "rtplan.dcm"])
def test_xml_has_the_structure_that_dcm2xml_writes(name):
    path = instances.PYDICOM_FILES / name
    command = dcmtk.command("dcm2xml", "--native-format", "--use-xml-namespace", "+U8", path)

    def outline(xml):
        nodes = etree.fromstring(xml).iter()
        keys = ("tag", "vr", "privateCreator", "number")
        binary = ("BulkData", "InlineBinary")
        found = [(node.tag, *map(node.get, keys)) for node in nodes]
        start = next(n for n, each in enumerate(found) if (each[1] or "") > "00080005")
        return [found[0], *(each for each in found[start:] if not each[0].endswith(binary))]

    ours = outline(encode_xml(model_of_file(path, numbers_as_text=True)))

    assert ours == outline(subprocess.check_output(command))


@pytest.mark.parametrize("syntax", [EXPLICIT, IMPLICIT, BIG_ENDIAN])
def test_binary_values_are_little_endian_and_long_ones_get_a_uri(syntax):
    words = struct.pack(">2H" if syntax == BIG_ENDIAN else "<2H", 1, 2)
    waves = [{"WaveformBitsAllocated": 16, "WaveformData": bytes(size)} for size in (1024, 1026)]
    made = dataset(RedPaletteColorLookupTableData=words, WaveformSequence=waves)
    made.add_new("PixelData", "OW", bytes(2))

    model = model_of(made, syntax)

    assert base64.b64decode(model["00281201"]["InlineBinary"]) == b"\1\0\2\0"
    assert model["7FE00010"] == {"vr": "OW", "BulkDataURI": "URL/7FE00010"}
    short, long = (item["54001010"] for item in model["54000100"]["Value"])
    assert "InlineBinary" in short
    assert long == {"vr": "OW", "BulkDataURI": "URL/54000100/1/54001010"}


def test_long_contour_data_gets_a_uri_and_keeps_its_vr():
    model = model_of(dataset(ContourData=["1.5"] * 30_000), IMPLICIT)

    assert model == {"30060050": {"vr": "DS", "BulkDataURI": "URL/30060050"}}


@pytest.mark.parametrize(
    ("vr", "value", "expected"),
    [
        ("DS", b"1.5\\\\ -2e3 ", [1.5, None, -2000]),
        ("DS", b"1,5\\1e999", ["1,5", "1e999"]),
        ("IS", b"+07\\1A", [7, "1A"]),
        ("FD", struct.pack("<3d", nan, inf, -inf), ["NaN", "Infinity", "-Infinity"]),
        ("UV", struct.pack("<2Q", 5, 2**63), [5, str(2**63)]),
        ("AT", b"\x10\x00\x20\x00", ["00100020"]),
        ("PN", b"==a\\\\b", [{"Phonetic": "a"}, None, {"Alphabetic": "b"}]),
        ("LT", b" a\\b ", [" a\\b"]),
    ],
)  # fmt: skip
def test_unusual_values_stay_valid_json(vr, value, expected):
    model = MetadataBuilder().build({0x00091001: Element(vr, value)}, EXPLICIT)

    assert strict_json(encode_json(model)) == {"00091001": {"vr": vr, "Value": expected}}


def test_a_private_value_gets_the_dictionarys_vr_only_if_it_fits():
    def converted(value):
        creator = Element("LO", b"Philips PET Private Group ")
        elements = {0x70530011: creator, 0x70531100: Element("UN", value)}
        return MetadataBuilder().build(elements, IMPLICIT)["70531100"]

    assert converted(b"0.25") == {"vr": "DS", "Value": [0.25]}
    assert converted(b"\1\2") == {"vr": "UN", "InlineBinary": "AQI="}


def test_a_private_sequence_of_defined_length_is_parsed_in_implicit_vr():
    made = dataset()
    block = made.private_block(0x2005, "Philips MR Imaging DD 005", create=True)
    block.add_new(0x0F, "SQ", [dataset(EchoTime="4.5", ICCProfile=bytes(2000))])

    (item,) = model_of(made, IMPLICIT)["2005100F"]["Value"]

    assert item["00180081"] == {"vr": "DS", "Value": [4.5]}
    assert base64.b64decode(item["00282000"]["InlineBinary"]) == bytes(2000)


_TAGS = st.sampled_from([0x00080005, 0x00090010, 0x00091001, 0x00100010, 0x00280103, 0x00081140])
_VALUES = st.binary(max_size=40) | st.text('<&"\\=^\r\x0c\x001.e', max_size=12).map(str.encode)
_LEAVES = st.builds(Element, st.sampled_from(sorted({*VRS.values()} - {"SQ"})), _VALUES)
_ELEMENTS = st.recursive(
    st.dictionaries(_TAGS, _LEAVES),
    lambda inner: st.dictionaries(
        _TAGS, _LEAVES | st.builds(Element, st.just("SQ"), st.lists(inner, max_size=2))
    ),
    max_leaves=4,
)


@given(_ELEMENTS, st.sampled_from([EXPLICIT, BIG_ENDIAN]))
def test_any_elements_give_well_formed_json_and_xml(elements, syntax):
    as_json = strict_json(encode_json(MetadataBuilder().build(elements, syntax)))
    as_xml = encode_xml(MetadataBuilder(numbers_as_text=True).build(elements, syntax))

    assert len(as_json) == len(etree.fromstring(as_xml)) == len(elements)


def test_attributes_convert_to_what_pydicom_writes_and_back():
    attributes = {
        "PatientName": "Yamada^Tarou=山田^太郎",
        "ModalitiesInStudy": "CT\\MR",
        "PatientWeight": "70.5",
        "SeriesNumber": "3",
        "StudyID": "",
        "ProcedureCodeSequence": [{"CodeValue": "X"}],
    }

    model = to_model(attributes)

    assert model == dataset(**attributes).to_json_dict() and [*model] == sorted(model)
    assert from_model(model) == attributes


@pytest.mark.parametrize("model", [[], {"PatientID": {}}, {"00100020": {"Value": "a"}}])
def test_json_that_is_no_data_set_is_refused(model):
    with pytest.raises(MalformedDataSet):
        from_model(model)


def test_a_path_finds_its_element_and_nothing_else():
    wanted = Element("OW", b"ab")
    elements = {0x54000100: Element("SQ", [{}, {0x54001010: wanted}])}
    path = (0x54000100, 1, 0x54001010)

    assert element_at(elements, parse_path(format_path(path))) is wanted
    for text in ("54000100/0/54001010", "54000100/2/54001010", "7fe00010/0/54001010"):
        assert element_at(elements, parse_path(text)) is None
    for text in ("", "54000100/1", "54000100/-1/54001010", "5400010"):
        assert parse_path(text) is None
