"""Finding single frames. pydicom encapsulates them, so it decides where each one lies."""

import io
import struct

import imagecodecs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydicom import uid
from pydicom.encaps import encapsulate, encapsulate_extended

from dimsehub.dicom.codecs.fragments import read_part
from dimsehub.dicom.codecs.frame_index import FrameIndex
from dimsehub.dicom.display import render_indexed_frames
from dimsehub.dicom.reader import read_data_set
from dimsehub.dicom.uids import BIG_ENDIAN, EXPLICIT, IMPLICIT
from dimsehub.util.caches import SizedCache
from tests.support.code_streams import RAMP, compressed, native
from tests.support.instances import encoded

TABLES = ("basic", "extended", "none")


class CountingFile(io.BytesIO):
    reads = 0

    def read(self, size=-1):
        self.reads += 1
        return super().read(size)


def run_of(count, table, fragments=1):
    """Return a JPEG-LS image whose frames have the value of their index, and its code streams."""
    frames = [np.full((8, 8), index, "u2") for index in range(count)]
    streams = [bytes(imagecodecs.jpegls_encode(frame)) for frame in frames]
    streams = [stream + bytes(len(stream) % 2) for stream in streams]
    made = compressed(uid.JPEGLSLossless, streams, frames[0])
    if table == "extended":
        made.PixelData, *tables = encapsulate_extended(streams)
        made.ExtendedOffsetTable, made.ExtendedOffsetTableLengths = tables
    else:
        made.PixelData = encapsulate(streams, fragments, has_bot=table == "basic")
    return made, streams


def indexed(made):
    file = CountingFile(encoded(made))
    return FrameIndex(file, made.file_meta.TransferSyntaxUID), file


def stored_frame(index, file, number):
    return b"".join(read_part(each, file) for each in index.fragments(file)[number])


def with_undefined_lengths(made):
    for element in made.iterall():
        if element.VR == "SQ":
            element.is_undefined_length = True
            for item in element.value:
                item.is_undefined_length_sequence_item = True
    return made


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("fragments", [1, 3])
def test_each_frame_is_found(table, fragments):
    made, streams = run_of(5, table, fragments)
    index, file = indexed(made)
    assert [stored_frame(index, file, number) for number in range(5)] == streams
    assert [index.decoder(file).frame(number).max() for number in range(5)] == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("table", TABLES)
def test_a_frame_of_a_long_run_takes_as_many_reads_as_one_of_a_short_run(table):
    def reads(count):
        index, file = indexed(run_of(count, table)[0])
        to_index, file.reads = file.reads, 0
        assert index.decoder(file).frame(count - 2).max() == count - 2
        return file.reads + (0 if table == "none" else to_index)

    assert reads(2000) <= reads(3) + 2


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.integers(0, 4), st.integers(0, 700), st.sampled_from([1, 2]))
def test_a_wrong_offset_table_never_gives_another_frame(entry, offset, fragments):
    made, streams = run_of(5, "basic", fragments)
    data = bytearray(made.PixelData)
    struct.pack_into("<L", data, 8 + 4 * entry, offset)
    made.PixelData = bytes(data)
    for number in range(5):
        assert stored_frame(*indexed(made), number) == streams[number]


@pytest.mark.parametrize("syntax", [EXPLICIT, IMPLICIT, BIG_ENDIAN])
@pytest.mark.parametrize("is_undefined", [False, True])
def test_each_frame_is_rendered_with_its_own_functional_groups(syntax, is_undefined):
    groups = [
        {"FrameVOILUTSequence": [{"WindowCenter": number, "WindowWidth": 10}]}
        for number in range(400)
    ]
    made = native(RAMP, NumberOfFrames=400, PerFrameFunctionalGroupsSequence=groups)
    made.PixelData *= 400
    made.file_meta.TransferSyntaxUID = syntax
    index, file = indexed(with_undefined_lengths(made) if is_undefined else made)
    rendered = render_indexed_frames(index, file, [399, 0, 250])
    assert [each.window.center for each in rendered] == [399, 0, 250]


ITEM_DELIMITER = b"\xfe\xff\x0d\xe0\0\0\0\0"
ITEMS = st.recursive(
    st.fixed_dictionaries(
        {},
        optional={
            "StudyDescription": st.text("AB", max_size=9),
            "ImageComments": st.just("x" * 200),
            "ICCProfile": st.just(ITEM_DELIMITER),
            "FrameIncrementPointer": st.just([0xFFFEE00D, 0]),  # it looks like a delimiter
        },
    ),
    lambda items: st.fixed_dictionaries({"ContentSequence": st.lists(items, max_size=3)}),
)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.lists(ITEMS, max_size=3), st.sampled_from([EXPLICIT, IMPLICIT]))
def test_skipping_items_ends_where_reading_them_does(items, syntax):
    made = native(RAMP, PerFrameFunctionalGroupsSequence=items)
    data = encoded(with_undefined_lengths(made), syntax)
    read = read_data_set(io.BytesIO(data), syntax)
    skipped = read_data_set(io.BytesIO(data), syntax, keep_item=lambda *_: False)
    assert len(skipped[0x52009230].value) == len(items)
    assert skipped[0x7FE00010] == read[0x7FE00010]


def test_the_cache_drops_the_least_recently_used_values():
    cache = SizedCache(10)
    cache.put("first", 1, 4)
    cache.put("second", 2, 4)
    cache.get("first")
    cache.put("third", 3, 4)
    cache.put("too large", 4, 11)
    found = [cache.get(key) for key in ("first", "second", "third", "too large")]
    assert found == [1, None, 3, None]
