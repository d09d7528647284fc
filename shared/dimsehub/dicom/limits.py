"""Limits on the size and cost of input, so that no peer or file can exhaust the process."""

from dataclasses import dataclass

from dimsehub.errors import DimsehubError


@dataclass(frozen=True)
class Limits:
    """The limits that parsers, codecs and connections enforce. Sizes are in bytes.

    Each function that enforces one takes a `limits` argument, which defaults to `DEFAULT_LIMITS`.
    The hub passes the values of its `[limits]` settings.
    """

    instance_size: int = 64 * 10**9  # one received instance
    inflated_size: int = 10**9  # a deflated data set, after inflation
    frame_size: int = 10**9  # one decoded frame
    display_memory: int = 400 * 10**6  # memory for rendering one frame
    sequence_depth: int = 64  # levels of nested sequences
    elements: int = 2_000_000  # elements, items and fragments read from one data set
    query_results: int = 1_000_000  # matches of one query
    request_size: int = 400 * 10**6  # the JSON body of an HTTP request
    upload_size: int = 200 * 10**9  # a streamed HTTP upload
    slowest_rate: int = 1000  # bytes per second that a peer must reach within a message
    codec_time: int = 60  # seconds for one frame; enforced only with `isolate_codecs`
    isolate_codecs: bool = False  # run codecs in child processes, where a crash fails one frame


DEFAULT_LIMITS = Limits()


class TooLarge(DimsehubError):
    """The input exceeds one of the limits."""
