"""The reference to a stored file that events and calls pass between the services."""

from pydantic import BaseModel, ConfigDict


class Copy(BaseModel):
    """One stored version of an instance, which is a DICOM file in the blob store."""

    model_config = ConfigDict(frozen=True)

    sop_class_uid: str
    """The SOP Class UID."""
    sop_instance_uid: str
    """The SOP Instance UID."""
    transfer_syntax_uid: str
    """The UID of the transfer syntax in which the file is stored."""
    blob_key: str
    """The name of the file in the blob store. Names sort by the time of arrival."""
    sha256: str
    """The SHA-256 of the whole file, in hexadecimal."""
    size: int
    """The size of the whole file in bytes."""
    data_offset: int
    """The byte offset at which the data set starts, after the File Meta Information."""
