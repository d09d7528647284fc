"""The reference to a stored file that events and calls pass between the services."""

from pydantic import BaseModel, ConfigDict, Field


class Copy(BaseModel):
    """One received copy of an instance."""

    model_config = ConfigDict(frozen=True)

    sop_class_uid: str
    sop_instance_uid: str
    transfer_syntax_uid: str
    blob_key: str = Field(description="It starts with the time of arrival.")
    sha256: str = Field(description="Of the whole blob.")
    size: int
    data_offset: int = Field(description="Where in the blob the received data set starts.")
