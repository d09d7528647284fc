"""Made-up instances, and the files that ship with pydicom. All encoding here is pydicom's."""

import io
import os
import random
import struct
from pathlib import Path

import pydicom
import pytest
from pydicom import Dataset, uid
from pydicom.dataset import FileMetaDataset
from pynetdicom.dsutils import encode, split_dataset

PYDICOM_FILES = Path(pydicom.__file__).parent / "data" / "test_files"
CHARSET_FILES = PYDICOM_FILES.with_name("charset_files")


def new_uid():
    return uid.generate_uid(None)


def dataset(**values):
    """A list of dicts becomes a sequence."""
    made = Dataset()
    for keyword, value in values.items():
        is_sequence = isinstance(value, list) and all(isinstance(item, dict) for item in value)
        setattr(made, keyword, [dataset(**item) for item in value] if is_sequence else value)
    return made


def instance(syntax=uid.ExplicitVRLittleEndian, side=8, **values):
    """A CT image of a new patient. A value of None leaves the attribute out."""
    defaults = {
        "SOPClassUID": uid.CTImageStorage,
        "SOPInstanceUID": new_uid(),
        "StudyInstanceUID": new_uid(),
        "SeriesInstanceUID": new_uid(),
        "PatientName": "Phantom^Water",
        "PatientID": new_uid()[-16:],
        "StudyDate": "20260102",
        "StudyTime": "101500",
        "AccessionNumber": new_uid()[-12:],
        "StudyID": "1",
        "Modality": "CT",
        "SeriesNumber": 1,
        "InstanceNumber": 1,
        "Rows": side,
        "Columns": side,
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "BitsAllocated": 16,
        "BitsStored": 16,
        "HighBit": 15,
        "PixelRepresentation": 0,
        "PixelData": random.randbytes(side * side * 2),
    }
    made = dataset(**{k: v for k, v in (defaults | values).items() if v is not None})
    if "PixelData" in made:
        made["PixelData"].VR = "OW" if made.BitsAllocated > 8 else "OB"
    made.file_meta = FileMetaDataset()
    made.file_meta.TransferSyntaxUID = syntax
    return made


def study(count, **values):
    """One series of one patient."""
    first = instance(**values)
    shared = ("PatientID", "StudyInstanceUID", "SeriesInstanceUID", "AccessionNumber")
    same = {keyword: first.get(keyword) for keyword in shared} | values
    return [first, *(instance(**same | {"InstanceNumber": n + 1}) for n in range(1, count))]


def write(folder, instances):
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"{index:05}.dcm" for index in range(len(instances))]
    for path, each in zip(paths, instances, strict=True):
        each.save_as(path, enforce_file_format=True)
    return paths


def write_long_run(folder, size):
    """A multi-frame image with `size` bytes of black, which take no room. With its study's UID."""
    run = instance(side=1024, NumberOfFrames=size >> 21, PixelData=None)
    (path,) = write(folder, [run])
    with path.open("ab") as file:
        file.write(struct.pack("<HH2sHL", 0x7FE0, 0x10, b"OW", 0, size))
        file.truncate(file.tell() + size)
    return path, run.StudyInstanceUID


def encoded(made, syntax=None):
    syntax = uid.UID(syntax or made.file_meta.TransferSyntaxUID)
    return encode(made, syntax.is_implicit_VR, syntax.is_little_endian, syntax.is_deflated)


def decoded(data, syntax):
    """A data set's bytes as a pydicom data set whose pixels can be read."""
    meta = FileMetaDataset()
    meta.TransferSyntaxUID = syntax
    file = io.BytesIO(bytes(128) + b"DICM" + encode(meta, False, True) + data)
    return pydicom.dcmread(file)


def data_set_bytes(path):
    return path.read_bytes()[split_dataset(path)[1] :]


def syntax_of(path):
    return split_dataset(path)[0].TransferSyntaxUID


def is_instance(path):
    try:
        found = pydicom.dcmread(path, stop_before_pixels=True)
    except Exception:
        return False
    uids = ("SOPClassUID", "SOPInstanceUID", "StudyInstanceUID", "SeriesInstanceUID")
    return all(found.get(keyword) for keyword in uids) and "TransferSyntaxUID" in found.file_meta


def pydicom_instances():
    cut_off_or_mislabelled = {"MR_truncated.dcm", "rtplan_truncated.dcm", "SC_rgb_jpeg.dcm"}
    paths = sorted([*PYDICOM_FILES.glob("*.dcm"), *CHARSET_FILES.glob("*.dcm")])
    return [path for path in paths if path.name not in cut_off_or_mislabelled and is_instance(path)]


def vendor_folder():
    if not (folder := os.environ.get("DIMSEHUB_SAMPLES")):
        pytest.skip("set DIMSEHUB_SAMPLES to a folder of vendors' DICOM files to run this")
    return Path(folder)


def vendor_instances():
    folder = vendor_folder()
    paths = [path for path in sorted(folder.rglob("*")) if is_instance(path)]
    assert paths, f"{folder} holds no DICOM instance"
    return paths
