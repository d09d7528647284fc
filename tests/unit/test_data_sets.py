"""These tests compare our data set reader and writer with pydicom's."""

import io
import struct
import zlib

import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydicom import Dataset

from dimsehub.dicom.attributes import decode_attributes, encode_attributes, to_attributes
from dimsehub.dicom.elements import MalformedDataSet
from dimsehub.dicom.part10 import FileMeta
from dimsehub.dicom.reader import read_data_set
from dimsehub.dicom.uids import BIG_ENDIAN, DEFLATED, EXPLICIT, IMPLICIT, UNCOMPRESSED
from tests.support import instances
from tests.support.instances import dataset, decoded, encoded

words = st.text("abcXYZ019 -", max_size=12).map(str.strip)
attributes = st.recursive(
    st.fixed_dictionaries(
        {},
        optional={
            "PatientID": words,
            "StudyDescription": words,
            "Rows": st.integers(0, 65535).map(str),
            "ImageComments": st.sampled_from(["", "a\\b", "x" * 9001]),
            "ImageType": st.just("ORIGINAL\\PRIMARY"),
        },
    ),
    lambda inner: st.builds(
        lambda top, nested: top | {"ContentSequence": nested}, inner, st.lists(inner, max_size=3)
    ),
    max_leaves=6,
)


def as_dataset(values, undefined_lengths=False):
    made = Dataset()
    for keyword, value in values.items():
        if isinstance(value, list):
            setattr(made, keyword, [as_dataset(item, undefined_lengths) for item in value])
            made[keyword].is_undefined_length = undefined_lengths
        else:
            setattr(made, keyword, int(value) if keyword == "Rows" else value)
    made.is_undefined_length_sequence_item = undefined_lengths
    return made


def read(data, syntax, **options):
    return read_data_set(io.BytesIO(data), syntax, **options)


@given(attributes, st.sampled_from([*UNCOMPRESSED, DEFLATED]), st.booleans())
def test_we_read_what_pydicom_writes(values, syntax, undefined_lengths):
    data = encoded(as_dataset(values, undefined_lengths), syntax)

    assert to_attributes(read(data, syntax), syntax) == values
    assert read(data, syntax, wanted=frozenset()) == {}


@given(attributes.filter(bool), st.sampled_from(UNCOMPRESSED))
def test_pydicom_reads_what_we_write(values, syntax):
    back = decoded(encode_attributes(values, syntax), syntax)

    assert (
        back.to_json_dict() == decoded(encoded(as_dataset(values), syntax), syntax).to_json_dict()
    )


@given(attributes, st.sampled_from(UNCOMPRESSED), st.booleans(), st.booleans(), st.data())
def test_truncation_inside_any_element_is_detected(values, syntax, undefined_lengths, keep, draw):
    data = encoded(as_dataset({"ContentSequence": [values]}, undefined_lengths), syntax)
    cut = draw.draw(st.integers(2, len(data) - 1))

    with pytest.raises(MalformedDataSet):
        read(data[:cut], syntax, wanted=None if keep else frozenset())


@pytest.mark.parametrize("syntax", [EXPLICIT, DEFLATED])
@pytest.mark.parametrize("wanted", [None, frozenset()])
def test_truncation_in_long_pixel_data_is_detected(syntax, wanted):
    data = encoded(instances.instance(syntax, side=256))

    read(data, syntax, wanted=wanted)
    with pytest.raises(MalformedDataSet, match="truncated"):
        read(data[:-2], syntax, wanted=wanted)


@given(attributes, st.sampled_from([*UNCOMPRESSED, DEFLATED]), st.booleans(), st.data())
def test_damage_gives_a_result_or_our_error_and_nothing_else(values, syntax, undefined, draw):
    data = bytearray(encoded(as_dataset({"ContentSequence": [values, values]}, undefined), syntax))
    for at, byte in draw.draw(
        st.dictionaries(st.integers(0, len(data) - 1), st.integers(0, 255), max_size=4)
    ).items():
        data[at] = byte

    try:
        assert isinstance(to_attributes(read(bytes(data), syntax), syntax), dict)
    except MalformedDataSet as error:
        assert len(str(error)) <= 64  # it becomes an Error Comment


@pytest.mark.parametrize("wanted", [None, frozenset()])
def test_endless_nesting_is_refused(wanted):
    level = struct.pack("<HHLHHL", 0x40, 0xA730, 0xFFFFFFFF, 0xFFFE, 0xE000, 0xFFFFFFFF)

    with pytest.raises(MalformedDataSet, match="deeper than 64"):
        read(level * 5000, IMPLICIT, wanted=wanted)


tags = st.tuples(*[st.sampled_from([0x0008, 0x0009, 0x0028, 0x5C2E, 0x0A29])] * 2).map(
    # Their bytes have a meaning in a regular expression.
    lambda halves: halves[0] << 16 | halves[1]
)
vrs = st.sampled_from([b"LO", b"UI", b"US", b"AE", b"AU", b"ZZ"])


@given(st.lists(st.tuples(tags, vrs, st.integers(0, 70))), st.frozensets(tags), st.integers(0, 9))
def test_skipping_elements_gives_the_same_values_as_reading_all_of_them(elements, wanted, cut):
    data = b"".join(
        struct.pack("<HH2sH", tag >> 16, tag & 0xFFFF, vr, size) + b"\n" * size
        for tag, vr, size in elements
    )

    def outcome(**options):
        try:
            found = read(data[: len(data) - cut], EXPLICIT, **options)
        except MalformedDataSet:
            return "malformed"
        return {tag: element for tag, element in found.items() if tag in wanted}

    assert outcome(wanted=wanted) == outcome()


def test_implicit_data_is_refused_under_an_explicit_syntax():
    with pytest.raises(MalformedDataSet, match="no valid element"):
        read(encoded(dataset(PatientID="1"), IMPLICIT), EXPLICIT)


@pytest.mark.parametrize("vr", [b"UN", b"SQ"])
def test_a_private_sequence_may_hold_implicit_vr(vr):
    sequence = struct.pack("<HH2sHL", 9, 0x1001, vr, 0, 0xFFFFFFFF)
    item = struct.pack("<HHL", 0xFFFE, 0xE000, 0xFFFFFFFF) + encoded(dataset(StudyID="7"), IMPLICIT)
    ends = struct.pack("<HHLHHL", 0xFFFE, 0xE00D, 0, 0xFFFE, 0xE0DD, 0)
    data = sequence + item + ends + encoded(dataset(PatientID="1"), EXPLICIT)

    assert read(data, EXPLICIT)[0x00091001].value == [{0x00200010: ("SH", b"7 ")}]
    assert read(data, EXPLICIT, wanted=frozenset({0x00100020})) == {0x00100020: ("LO", b"1 ")}


def test_a_broken_sequence_of_known_length_affects_no_other_element():
    broken = struct.pack("<HH2sHL", 8, 0x1032, b"SQ", 0, 12) + b"not an item."
    data = broken + encoded(dataset(PatientID="1"), EXPLICIT)

    assert decode_attributes(data, EXPLICIT) == {"ProcedureCodeSequence": [], "PatientID": "1"}


@pytest.mark.parametrize("nuls", [1, 2, 8, 21])
def test_nuls_after_the_last_element_are_padding(nuls):
    data = encoded(dataset(PatientID="1"), EXPLICIT) + bytes(nuls)

    assert decode_attributes(data, EXPLICIT) == {"PatientID": "1"}


def test_a_long_run_of_deflated_pixels_is_skipped_and_what_follows_is_read():
    pixels = struct.pack("<HH2sHL", 0x7FE0, 0x10, b"OW", 0, 30 << 20) + bytes(30 << 20)
    data = zlib.compress(pixels + struct.pack("<HH2sH", 0x7FE1, 0x10, b"LO", 2) + b"AB", wbits=-15)

    assert read(data, DEFLATED, wanted=frozenset({0x7FE10010})) == {0x7FE10010: ("LO", b"AB")}


@pytest.mark.parametrize("path", instances.pydicom_instances(), ids=lambda path: path.name)
def test_real_files_have_the_tags_that_pydicom_finds(path):
    theirs = pydicom.dcmread(path)

    with path.open("rb") as file:
        syntax = FileMeta.read(file).transfer_syntax
        ours = read_data_set(file, syntax)

    assert syntax == theirs.file_meta.TransferSyntaxUID
    assert set(ours) == set(theirs.keys())


def test_pydicom_reads_our_file_meta():
    meta = FileMeta("1.2.3", "1.2.3.4.5", BIG_ENDIAN, "No Name", "HUB")
    file = io.BytesIO(meta.encode() + encoded(dataset(Rows=1), BIG_ENDIAN))

    theirs = pydicom.dcmread(file)

    assert (theirs.file_meta.SendingApplicationEntityTitle, theirs.Rows) == ("No Name", 1)
    assert theirs.file_meta.FileMetaInformationGroupLength == len(meta.encode()) - 144
    assert FileMeta.read(io.BytesIO(file.getvalue())) == meta
