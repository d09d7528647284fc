"""This module makes synthetic instances, and finds sample files. Only pydicom encodes here."""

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
    """Return a data set with these attributes. A list of dicts becomes a sequence."""
    data_set = Dataset()
    for keyword, value in values.items():
        is_sequence = isinstance(value, list) and all(isinstance(item, dict) for item in value)
        setattr(data_set, keyword, [dataset(**item) for item in value] if is_sequence else value)
    return data_set


def instance(syntax=uid.ExplicitVRLittleEndian, side=8, **values):
    """Return a CT image of a new patient. A value of None leaves the attribute out."""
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
    data_set = dataset(**{k: v for k, v in (defaults | values).items() if v is not None})
    if "PixelData" in data_set:
        data_set["PixelData"].VR = "OW" if data_set.BitsAllocated > 8 else "OB"
    data_set.file_meta = FileMetaDataset()
    data_set.file_meta.TransferSyntaxUID = syntax
    return data_set


def study(count, **values):
    """Return `count` images in one series of a new patient."""
    first = instance(**values)
    shared = ("PatientID", "StudyInstanceUID", "SeriesInstanceUID", "AccessionNumber")
    same = {keyword: first.get(keyword) for keyword in shared} | values
    return [first, *(instance(**same | {"InstanceNumber": n + 1}) for n in range(1, count))]


def write(folder, instances):
    """Write the instances as DICOM files, and return their paths."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"{index:05}.dcm" for index in range(len(instances))]
    for path, each in zip(paths, instances, strict=True):
        each.save_as(path, enforce_file_format=True)
    return paths


def write_large_multiframe(folder, size):
    """Write a sparse multi-frame file of `size` pixel bytes. Return its path and study UID."""
    run = instance(side=1024, NumberOfFrames=size >> 21, PixelData=None)
    (path,) = write(folder, [run])
    with path.open("ab") as file:
        file.write(struct.pack("<HH2sHL", 0x7FE0, 0x10, b"OW", 0, size))
        file.truncate(file.tell() + size)
    return path, run.StudyInstanceUID


def encoded(data_set, syntax=None):
    """Return the bytes of a data set, without File Meta Information."""
    syntax = uid.UID(syntax or data_set.file_meta.TransferSyntaxUID)
    return encode(data_set, syntax.is_implicit_VR, syntax.is_little_endian, syntax.is_deflated)


def decoded(data, syntax):
    """Parse the bytes of a data set, so that pydicom can also decode its pixels."""
    meta = FileMetaDataset()
    meta.TransferSyntaxUID = syntax
    file = io.BytesIO(bytes(128) + b"DICM" + encode(meta, False, True) + data)
    return pydicom.dcmread(file)


def data_set_bytes(path):
    """Return the bytes of a DICOM file that follow its File Meta Information."""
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
    """Return the paths of the intact instances that ship with pydicom."""
    cut_off_or_mislabelled = {"MR_truncated.dcm", "rtplan_truncated.dcm", "SC_rgb_jpeg.dcm"}
    paths = sorted([*PYDICOM_FILES.glob("*.dcm"), *CHARSET_FILES.glob("*.dcm")])
    return [path for path in paths if path.name not in cut_off_or_mislabelled and is_instance(path)]


def vendor_folder():
    """Return the folder in DIMSEHUB_SAMPLES, or skip the test if that is not set."""
    if not (folder := os.environ.get("DIMSEHUB_SAMPLES")):
        pytest.skip("set DIMSEHUB_SAMPLES to a folder of vendors' DICOM files to run this")
    return Path(folder)


def vendor_instances():
    folder = vendor_folder()
    paths = [path for path in sorted(folder.rglob("*")) if is_instance(path)]
    assert paths, f"{folder} holds no DICOM instance"
    return paths
