"""Bounds on what others send us. They hold for a whole process, so no parser needs settings."""

from dataclasses import dataclass

from dimsehub.errors import DimsehubError


@dataclass
class Limits:
    instance_size: int = 64 * 10**9
    inflated_size: int = 10**9
    frame_size: int = 10**9
    display_memory: int = 400 * 10**6
    sequence_depth: int = 64
    elements: int = 2_000_000
    query_results: int = 1_000_000
    request_size: int = 400 * 10**6
    upload_size: int = 200 * 10**9
    slowest_rate: int = 1000
    codec_time: int = 60


LIMITS = Limits()


class TooLarge(DimsehubError):
    pass
