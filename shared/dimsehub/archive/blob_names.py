"""How a received instance lies in the blob store.

A blob is a DICOM file: our file meta information, then the data set exactly as it arrived. Its key
holds when it arrived and the SHA-256 of the file, so blobs alone can rebuild and check an index.
"""

import re
from datetime import UTC, datetime

FOLDER = "instances"


_KEY = re.compile(
    rf"{FOLDER}/\d{{4}}(?:/\d\d){{3}}/(\d{{8}}T\d{{6}}\.\d{{6}}Z)-([0-9a-f]{{64}})\.dcm"
)


def key_prefix(received_at: datetime) -> str:
    """Sorts just before the keys of all that arrived at this time or later."""
    time = received_at.astimezone(UTC).isoformat(timespec="microseconds")[:26]
    time = time.replace("-", "").replace(":", "")  # 20260102T101500.000000
    return f"{FOLDER}/{time[:4]}/{time[4:6]}/{time[6:8]}/{time[9:11]}/{time}Z"


def blob_key(arrival: str, sha256: str) -> str:
    """`arrival` is from `key_prefix` or from `arrival_in`."""
    return f"{arrival}-{sha256}.dcm"


def arrival_in(key: str) -> str:
    """Sorts as time does. A version that we made has the arrival of the copy that it came from."""
    return key.rpartition("-")[0]


def time_of(key: str) -> datetime:
    return datetime.fromisoformat(arrival_in(key).rpartition("/")[2])


def checksum_in(key: str) -> str | None:
    """None for a key that the hub did not make."""
    found = _KEY.fullmatch(key)
    return found[2] if found else None
