"""These tests read media that other programs have made, also after copying and damage."""

import io
import shutil
import struct
import zipfile

import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydicom.fileset import FileSet

from dimsehub.dicom.elements import MalformedDataSet
from dimsehub.dicom.part10 import FileMeta
from dimsehub.dicom.uids import EXPLICIT
from dimsehub.errors import UsageError
from dimsehub_media.containers.entries import UnreadableMedia, file_entries, folder_entries
from dimsehub_media.filesets.directory import Directory
from dimsehub_media.filesets.scan import scan_entries
from tests.support.instances import PYDICOM_FILES, dataset, encoded, instance, study, write
from tests.support.media import made_by_dcmtk, tool

DIRECTORIES = PYDICOM_FILES / "dicomdirtests"


@pytest.fixture(scope="module")
def images():
    return [*study(3), *study(2)]


@pytest.fixture(scope="module")
def original(images, tmp_path_factory):
    return made_by_dcmtk(tmp_path_factory.mktemp("disc"), images)


@pytest.fixture
def disc(original, tmp_path):
    return shutil.copytree(original, tmp_path / "disc")


def found_in(result):
    return sorted(each.header["SOPInstanceUID"] for each in result.instances)


def uids(images):
    return sorted(each.SOPInstanceUID for each in images)


def of_file(path, limit=None):
    return scan_entries(file_entries(io.BytesIO(path.read_bytes()), path.name, limit))


def shape(record):
    return record.kind, record.identity, record.path, [shape(each) for each in record.children]


def test_pydicoms_file_set_is_read(images, tmp_path):
    file_set = FileSet()
    for path in write(tmp_path / "files", images):
        file_set.add(path)
    file_set.write(tmp_path / "disc")

    result = scan_entries(folder_entries(tmp_path / "disc"), only="DICOMDIR")

    assert (found_in(result), result.problems, result.notes) == (uids(images), [], [])


@pytest.mark.parametrize("name", ["", "-bigEnd", "-implicit", "-reordered"])
def test_directories_in_other_syntaxes_and_orders_are_read(name):
    expected = FileSet(DIRECTORIES / "DICOMDIR")

    directory = Directory.decode((DIRECTORIES / f"DICOMDIR{name}").read_bytes())

    again = pydicom.dcmread(io.BytesIO(directory.encode()))
    assert {r.get("ReferencedSOPInstanceUIDInFile") for r in again.DirectoryRecordSequence} == {
        None,
        *uids(expected),
    }
    assert {
        (s.identity, i.identity)
        for s in directory.root.descendants()
        if s.kind == "SERIES"
        for i in s.children
    } == {(each.SeriesInstanceUID, each.SOPInstanceUID) for each in expected}


@pytest.mark.parametrize("rename", [str.lower, "{};1".format, "{}.;1".format, "{}.dcm".format])
def test_file_names_in_lower_case_and_with_suffixes_are_found(disc, images, rename):
    for path in [*disc.glob("IMAGES/*"), disc / "DICOMDIR"]:
        path.rename(path.with_name(rename(path.name)))
    (disc / "IMAGES").rename(disc / "images")

    result = scan_entries(folder_entries(disc), only=rename("DICOMDIR"))

    assert (found_in(result), result.problems, result.notes) == (uids(images), [], [])


def offset_places(data):
    tags = (b"\4\0\0\x12UL\4\0", b"\4\0\0\x14UL\4\0", b"\4\0\x20\x14UL\4\0")
    return [at + 8 for at in range(len(data)) if data.startswith(tags, at)]


@given(st.data())
def test_wrong_offsets_lose_no_record(original, data):
    content = bytearray((original / "DICOMDIR").read_bytes())
    expected, shift = Directory.decode(bytes(content)).root, data.draw(st.integers(-200, 200))
    wild = data.draw(
        st.dictionaries(st.sampled_from(offset_places(content)), st.integers(0, 5000), max_size=3)
    )
    for at in offset_places(content):
        (offset,) = struct.unpack_from("<L", content, at)
        struct.pack_into("<L", content, at, wild.get(at, offset and offset + shift))

    found = Directory.decode(bytes(content)).root

    assert sorted(r.path for r in found.descendants()) == sorted(
        r.path for r in expected.descendants()
    )
    assert shape(found) == shape(expected) or wild or abs(shift) > 40


@given(st.data())
def test_any_damage_gives_a_directory_or_a_clear_error(original, data):
    content = bytearray((original / "DICOMDIR").read_bytes())
    places = st.integers(128, len(content) - 1)
    for at, value in data.draw(st.dictionaries(places, st.integers(0, 255), max_size=6)).items():
        content[at] = value

    try:
        directory = Directory.decode(bytes(content[: data.draw(st.none() | places)]))
    except MalformedDataSet:
        return

    assert len([*Directory.decode(directory.encode()).root.descendants()]) == len(
        [*directory.root.descendants()]
    )


def test_a_damaged_directory_loses_no_image(disc, images):
    (disc / "DICOMDIR").write_bytes((disc / "DICOMDIR").read_bytes()[:700])

    result = scan_entries(folder_entries(disc), only="DICOMDIR")

    assert found_in(result) == uids(images) and "read without it" in result.notes[0]


def test_missing_and_unreadable_files_are_named_with_their_study(disc, images):
    (disc / "IMAGES/IM0").unlink()
    (disc / "IMAGES/IM1").write_bytes(b"scratched")
    (disc / "._stray.dcm").write_bytes(b"of macOS")

    result = scan_entries(folder_entries(disc))

    assert found_in(result) == uids(images[2:])
    assert sorted(each.path for each in result.problems) == ["IMAGES/IM0", "IMAGES/IM1"]
    assert result.of_studies([images[-1].StudyInstanceUID]).problems == []
    with pytest.raises(UsageError, match=r"no study 1\.2"):
        result.of_studies(["1.2"])


def test_a_deleted_record_keeps_its_file_out(disc, images):
    content = (disc / "DICOMDIR").read_bytes()
    at = content.rindex(b"\4\0\x10\x14US\2\0", 0, content.index(b"IMAGES\\IM1")) + 8
    (disc / "DICOMDIR").write_bytes(content[:at] + bytes(2) + content[at + 2 :])

    assert found_in(scan_entries(folder_entries(disc))) == uids([images[0], *images[2:]])


def test_nothing_outside_the_file_set_is_read(disc, images, tmp_path):
    (outside,) = write(tmp_path / "OUTER", [instance()])
    outside = outside.rename(outside.with_name("X"))
    content = (disc / "DICOMDIR").read_bytes()
    (disc / "DICOMDIR").write_bytes(content.replace(b"IMAGES\\IM0", b"..\\OUTER\\X"))
    (disc / "file").symlink_to(outside)
    (disc / "folder").symlink_to(outside.parent)
    (disc / "loop").symlink_to("loop")

    result = scan_entries(folder_entries(disc))

    assert found_in(result) == uids(images)
    outsiders = [each.path for each in result.problems if "outside the file-set" in each.reason]
    assert sorted(outsiders) == ["../OUTER/X", "file", "folder"]


@pytest.mark.parametrize("options", [["--norock"], ["--norock", "-J"], ["-R", "-J"]])
def test_iso_images_from_xorriso_are_read(disc, images, options, tmp_path):
    (disc / "EMPTY").touch()
    (disc / "link").symlink_to("/etc/passwd")
    tool("xorriso", "-as", "mkisofs", *options, "-o", tmp_path / "disc.iso", disc)

    result = of_file(tmp_path / "disc.iso")

    assert (found_in(result), result.problems, result.notes) == (uids(images), [], [])


def test_a_truncated_iso_image_is_reported(disc, tmp_path):
    tool("xorriso", "-as", "mkisofs", "-o", image := tmp_path / "disc.iso", disc)
    image.write_bytes(image.read_bytes()[:36000])

    with pytest.raises(UnreadableMedia, match="damaged ISO image"):
        of_file(image)


def test_a_zip_with_a_top_folder_odd_names_and_one_bad_entry_is_read(disc, images, tmp_path):
    (extra,) = write(tmp_path / "extra", [stray := instance()])
    with zipfile.ZipFile(path := tmp_path / "disc.zip", "w") as archive:
        for each in sorted(disc.rglob("*")):
            archive.write(each, f"Top\\{each.relative_to(disc)}")
        archive.writestr("../../escaped.dcm", extra.read_bytes())
    content = path.read_bytes()
    path.write_bytes(content.replace(images[0].PixelData, bytes(len(images[0].PixelData))))

    result = of_file(path)

    assert found_in(result) == uids([stray, *images[1:]])
    assert [(p.path, "damaged" in p.reason) for p in result.problems] == [("Top/IMAGES/IM0", True)]


def test_an_encrypted_zip_says_so(disc, tmp_path):
    tool("7z", "a", "-tzip", "-psecret", tmp_path / "disc.zip", disc)

    result = of_file(tmp_path / "disc.zip")

    assert not result.instances and all("encrypted" in each.reason for each in result.problems)


def test_an_archive_that_unpacks_past_the_limit_is_refused(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "bomb.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.dcm", bytes(3_000_000))

    with pytest.raises(
        UnreadableMedia, match=r"unpacks to 3\.0 MB, which exceeds the limit of 2\.0 MB"
    ):
        of_file(path, 2_000_000)
    declared = struct.pack("<L", 3_000_000), struct.pack("<L", 2_000_000_000)
    path.write_bytes(path.read_bytes().replace(*declared))
    with pytest.raises(UnreadableMedia, match=r"which exceeds the limit of 1\.00 GB"):
        of_file(path)


@pytest.mark.parametrize("only", [None, "DICOMDIR"])
def test_philips_index_files_lead_to_the_images(images, only, tmp_path):
    def index(path, kind, *named):
        link = {
            "OffsetOfTheNextDirectoryRecord": 0,
            "OffsetOfReferencedLowerLevelDirectoryEntity": 0,
        }
        records = [link | {"DirectoryRecordType": kind, "ReferencedFileID": n} for n in named]
        meta = FileMeta("1.2.840.10008.1.3.10", "1.2", EXPLICIT).encode()
        data = encoded(dataset(DirectoryRecordSequence=records), EXPLICIT)
        (tmp_path / path).write_bytes(meta + data)

    for number, path in enumerate(write(tmp_path / "S1/S2", images)):
        path.rename(path.with_name(f"I{number}"))
    index("DICOMDIR", "STUDY", "S1\\DIRFILE")
    index("S1/DIRFILE", "SERIES", "S1\\S2\\DIRFILE", "S1\\DIRFILE")
    index("S1/S2/DIRFILE", "IMAGE", *(f"S1\\S2\\I{number}" for number in range(len(images))))

    whole = scan_entries(folder_entries(tmp_path), only)
    (tmp_path / "S1/S2/I0").unlink()
    lacking = scan_entries(folder_entries(tmp_path), only)

    assert (found_in(whole), whole.problems, whole.notes) == (uids(images), [], [])
    assert [each.path for each in lacking.problems] == ["S1/S2/I0"]
