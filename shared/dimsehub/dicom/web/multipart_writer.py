"""Write a multipart/related body (RFC 2387, PS3.18 8.6.1.2) piece by piece."""

import secrets
from collections.abc import Iterable, Iterator, Mapping


class MultipartWriter:
    """Frames the parts of one body. The boundary is random, so that no content can contain it."""

    def __init__(self, part_type: str) -> None:
        boundary = secrets.token_hex(16)
        self.content_type = f'multipart/related; type="{part_type}"; boundary={boundary}'
        self._delimiter = f"--{boundary}".encode()
        self._has_started = False

    def part(self, headers: Mapping[str, str], content: Iterable[bytes]) -> Iterator[bytes]:
        """Yield one part. Its delimiter follows only if `content` ends without an exception."""
        lines = [f"{name}: {value}" for name, value in headers.items()]
        if not all(line.isascii() and line.isprintable() for line in lines):
            raise ValueError("A part's header must be printable ASCII.")
        start = b"" if self._has_started else self._delimiter
        self._has_started = True
        yield start + "".join(f"\r\n{line}" for line in lines).encode() + b"\r\n\r\n"
        yield from content
        yield b"\r\n" + self._delimiter

    def end(self) -> bytes:
        """Return what follows the last part, and tells the reader that the body is complete."""
        return b"--\r\n" if self._has_started else self._delimiter + b"--\r\n"
