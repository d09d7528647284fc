"""The reference to a stored file that events and calls pass between the services."""

from pydantic import BaseModel, ConfigDict, Field


class Copy(BaseModel):
    """One stored version of an instance: a DICOM file in the blob store."""

    model_config = ConfigDict(frozen=True)

    sop_class_uid: str
    sop_instance_uid: str
    transfer_syntax_uid: str
    blob_key: str = Field(description="The file's key, which starts with the time of arrival.")
    sha256: str = Field(description="The SHA-256 of the whole file.")
    size: int
    data_offset: int = Field(description="The offset in the file at which the data set starts.")
