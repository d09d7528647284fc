"""The keys under which instances are stored in the blob store.

A blob is a DICOM file: the hub's file meta information, followed by the data set exactly as it
arrived. Its key contains the time of arrival and the SHA-256 of the file, so the index can be
rebuilt and verified from the blobs alone. For example:

instances/2026/01/02/10/20260102T101500.000000Z-SHA256.dcm
"""

import re
from datetime import UTC, datetime

FOLDER = "instances"


_KEY = re.compile(
    rf"{FOLDER}/\d{{4}}(?:/\d\d){{3}}/(\d{{8}}T\d{{6}}\.\d{{6}}Z)-([0-9a-f]{{64}})\.dcm"
)


def key_prefix(received_at: datetime) -> str:
    """Return the start of the key for an instance that arrived at this time.

    The result sorts just before the keys of all instances that arrived at this time or later.
    """
    time = received_at.astimezone(UTC).isoformat(timespec="microseconds")[:26]
    time = time.replace("-", "").replace(":", "")  # 20260102T101500.000000
    return f"{FOLDER}/{time[:4]}/{time[4:6]}/{time[6:8]}/{time[9:11]}/{time}Z"


def blob_key(arrival: str, sha256: str) -> str:
    """Return a complete key. `arrival` comes from `key_prefix` or `arrival_prefix`."""
    return f"{arrival}-{sha256}.dcm"


def arrival_prefix(key: str) -> str:
    """Return the key without its checksum. These prefixes sort by time of arrival.

    A version that the hub has derived has the same prefix as the received version it came from.
    """
    return key.rpartition("-")[0]


def arrival_time(key: str) -> datetime:
    """Return the time of arrival that a key contains."""
    return datetime.fromisoformat(arrival_prefix(key).rpartition("/")[2])


def checksum_from_key(key: str) -> str | None:
    """Return the SHA-256 that a key contains, or None if the hub did not create the key."""
    match = _KEY.fullmatch(key)
    return match[2] if match else None
