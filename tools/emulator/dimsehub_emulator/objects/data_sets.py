"""This module creates a pydicom data set from a header, and encodes the finished data set."""

import io

from pydicom import Dataset
from pydicom.filebase import DicomBytesIO
from pydicom.filereader import read_dataset
from pydicom.filewriter import write_dataset

from dimsehub.dicom.attributes import Attributes
from dimsehub.dicom.uids import EXPLICIT
from dimsehub.dicom.writer import encode_data_set
from dimsehub_emulator.character_sets import encode_for_device
from dimsehub_emulator.profiles.schema import Profile


def new_data_set(profile: Profile, header: Attributes) -> Dataset:
    """Return a data set with the header, in the device's character set.

    The header is encoded and read back, because pydicom then leaves the elements unchanged. So an
    invalid value from a worklist reaches the images, as it does on the real device.
    """
    data = encode_data_set(encode_for_device(profile, header), EXPLICIT)
    return read_dataset(io.BytesIO(data), is_implicit_VR=False, is_little_endian=True)


def encode_explicit(data_set: Dataset) -> bytes:
    """Encode a data set in Explicit VR Little Endian."""
    output = DicomBytesIO()
    output.is_implicit_VR = False
    output.is_little_endian = True
    write_dataset(output, data_set)
    return output.getvalue()
