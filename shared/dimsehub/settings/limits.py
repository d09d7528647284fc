"""The [limits] section. `dimsehub.dicom.limits` has the defaults."""

from dataclasses import fields
from typing import Annotated

from pydantic import Field

from dimsehub.dicom.limits import Limits
from dimsehub.settings.media import Size
from dimsehub.settings.types import Seconds, Section

Count = Annotated[int, Field(ge=1)]
Bytes = Annotated[Size, Field(ge=1000)]


class LimitSettings(Section):
    """Limits on what a peer or a client can make the hub process."""

    instance_size: Bytes | None = None
    inflated_size: Bytes | None = None
    frame_size: Bytes | None = None
    display_memory: Bytes | None = None
    # Deeper nesting than 128 could overflow Python's stack.
    sequence_depth: int = Field(default=Limits.sequence_depth, ge=8, le=128)
    elements: Count = Limits.elements
    query_results: Count = Limits.query_results
    request_size: Bytes | None = None
    upload_size: Bytes | None = None
    slowest_rate: Count = Limits.slowest_rate
    codec_time: Count = Limits.codec_time
    connections_per_address: Count | None = None
    http_connections: int = Field(default=4096, ge=8)
    header_time: Seconds = 30

    def for_services(self) -> Limits:
        """Return the limits for a service to pass on, with defaults for those that are not set.

        A service isolates its codecs, because a crash would end all its other work.
        """
        names = {field.name for field in fields(Limits)}
        configured = {name: int(value) for name, value in self if value and name in names}
        return Limits(**configured, isolate_codecs=True)
