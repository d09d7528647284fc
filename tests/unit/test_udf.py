"""These tests read UDF images: another program's, ours, and damaged copies of both."""

import io
from contextlib import suppress
from functools import cache

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pycdlib import PyCdlib

from dimsehub_media.containers.entries import UnreadableMedia, file_entries
from dimsehub_media.containers.iso import IsoImage
from dimsehub_media.filesets.volume_files import VolumeFile
from tests.support.media import tool

SECTOR = 2048
FILES = {"DICOMDIR": b"1" * 5000, "A/B/ONE": b"2" * SECTOR, "A/Größe 山.txt": b"3", "A/EMPTY": b""}


def without_iso_9660(image):
    """Replace the ISO 9660 descriptors with UDF's three recognition sectors."""
    at = image.index(b"\0BEA01")
    marks = image[at : at + 3 * SECTOR].ljust(16 * SECTOR, b"\0")
    return image[: 16 * SECTOR] + marks + image[32 * SECTOR :]


def ours(files, revision):
    image = IsoImage("TEST", [VolumeFile(p, len(d), "") for p, d in files.items()], udf=revision)
    return b"".join(image.pieces(lambda member: [files[member.path]]))


def read(image):
    found = {}
    for entry in file_entries(io.BytesIO(image), "It", 1 << 24):
        with entry.open() as file:
            found[entry.path] = file.read()
    return found


def test_an_image_with_udf_alone_is_read():
    iso, written = PyCdlib(), io.BytesIO()
    iso.new(udf="2.60")
    iso.add_directory(udf_path="/A"), iso.add_directory(udf_path="/A/B")
    for path, data in FILES.items():
        iso.add_fp(io.BytesIO(data), len(data), udf_path=f"/{path}")
    iso.write_fp(written)

    assert read(without_iso_9660(written.getvalue())) == FILES


@pytest.mark.parametrize(
    ("options", "is_read"), [("dvd 2.01", True), ("dvdrw 2.01", True), ("dvdr 2.01", False)]
)
def test_mkudffs_volumes_open_unless_they_are_written_in_packets(tmp_path, options, is_read):
    medium, revision = options.split()
    tool("mkudffs", "--new-file", "-m", medium, "-r", revision, path := tmp_path / "udf.iso", 3000)

    if is_read:
        assert read(path.read_bytes()) == {}
    else:
        with pytest.raises(UnreadableMedia, match="written in packets"):
            read(path.read_bytes())


NAMES = st.lists(st.sampled_from(["A", "B", "long name é"]), max_size=3).map("/".join)


@given(
    st.lists(st.tuples(NAMES, st.integers(0, 5000)), max_size=70), st.sampled_from([0x150, 0x250])
)
def test_what_we_write_is_read_back(listed, revision):
    files = {
        f"{folder}/F{n}".lstrip("/"): bytes([n]) * size for n, (folder, size) in enumerate(listed)
    }

    assert read(without_iso_9660(ours(files, revision))) == files


@cache
def sound_image():
    image = without_iso_9660(ours(FILES, 0x250))
    return image, [at for at in range(32 * SECTOR, len(image)) if any(image[at - 2 : at + 1])]


@given(st.lists(st.tuples(st.integers(0, 1 << 30), st.integers(0, 255)), min_size=1, max_size=20))
def test_a_damaged_image_is_read_or_refused(changes):
    sound, used = sound_image()
    image = bytearray(sound)
    for place, value in changes:
        image[used[place % len(used)]] = value

    with suppress(UnreadableMedia):
        assert sum(map(len, read(bytes(image)).values())) <= 1 << 24


def test_a_truncated_image_is_refused():
    image, _ = sound_image()

    with pytest.raises(UnreadableMedia, match="damaged ISO image"):
        read(image[: 280 * SECTOR])
