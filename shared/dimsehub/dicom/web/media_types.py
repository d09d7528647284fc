"""Parse Content-Type and Accept headers (RFC 9110 8.3.1 and 12.5.1, PS3.18 8.7)."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

DICOM = "application/dicom"
DICOM_JSON = "application/dicom+json"
DICOM_XML = "application/dicom+xml"
OCTET_STREAM = "application/octet-stream"
MULTIPART_RELATED = "multipart/related"

_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]+/[\w!#$%&'*+.^`|~-]+", re.ASCII)
_QUOTED = r'"(?:[^"\\]|\\.)*"'
_LIST_MEMBER = re.compile(rf'(?:{_QUOTED}|[^,"])+')
# An unquoted value should be a token, but viewers send `type=application/dicom` with its slash.
_PARAMETER = re.compile(rf';\s*([^\s;="]+)\s*=\s*({_QUOTED}|[^;"]*)')
_WEIGHT = re.compile(r"[01](?:\.[0-9]*)?|\.[0-9]+")


@dataclass(frozen=True)
class MediaType:
    """A media type, or in an Accept header a range of them, such as `image/*`."""

    name: str
    """The type and the subtype, in lower case."""
    parameters: Mapping[str, str] = field(default_factory=dict)
    """The unquoted values, by their names in lower case."""
    weight: float = 1
    """The `q` parameter of an Accept header. A weight of 0 means "not acceptable"."""

    @property
    def part_type(self) -> str:
        """The `type` parameter of a multipart type in lower case, or an empty string."""
        return self.parameters.get("type", "").lower()

    def includes(self, name: str) -> bool:
        """Return whether this range includes the type and subtype `name`."""
        return range_includes(self.name, name)


def range_includes(media_range: str, name: str) -> bool:
    """Return whether a range such as `*/*`, `image/*` or `image/png` includes a media type."""
    return media_range in (name, "*/*", f"{name.partition('/')[0]}/*")


def parse_media_type(value: str) -> MediaType | None:
    """Parse a Content-Type header, or one member of an Accept header. Return None if invalid."""
    name = value.partition(";")[0].strip().lower()
    if not _NAME.fullmatch(name):
        return None
    parameters = {key.lower(): _unquote(raw) for key, raw in _PARAMETER.findall(value)}
    weight = parameters.pop("q", "1")
    return MediaType(name, parameters, min(float(weight), 1) if _WEIGHT.fullmatch(weight) else 1)


def parse_accept(value: str) -> list[MediaType]:
    """Return the ranges of an Accept header, with the preferred one first.

    Ranges of equal weight keep their order, except that wildcards come last. Invalid members are
    left out, and those of weight 0 end the list. An empty header accepts anything.
    """
    if not value.strip():
        return [MediaType("*/*")]
    ranges = filter(None, map(parse_media_type, _LIST_MEMBER.findall(value)))
    return sorted(ranges, key=lambda each: (-each.weight, each.name.count("*")))


def choose(accepted: Sequence[MediaType], offered: Sequence[MediaType]) -> MediaType | None:
    """Return the offer that the client prefers, or None if it accepts none of them.

    The most specific range that includes an offer gives it its weight. Of the parameters, only a
    multipart's `type` is compared. If one range includes several offers, the first offer wins.
    """
    ranks = []
    for number, offer in enumerate(offered):
        ranges = [each for each in accepted if _includes_offer(each, offer)]
        closest = min(ranges, key=lambda each: each.name.count("*"), default=None)
        if closest and closest.weight:
            ranks.append((accepted.index(closest), number))
    return offered[min(ranks)[1]] if ranks else None


def _includes_offer(accepted: MediaType, offer: MediaType) -> bool:
    if not accepted.includes(offer.name):
        return False
    if accepted.part_type and offer.part_type:
        return range_includes(accepted.part_type, offer.part_type)
    return True


def _unquote(value: str) -> str:
    return re.sub(r"\\(.)", r"\1", value[1:-1]) if value.startswith('"') else value.strip()
