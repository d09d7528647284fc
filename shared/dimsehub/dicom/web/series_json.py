"""Encode the metadata of similar instances as JSON, converting only what differs between them.

The instances of a series have nearly the same elements, so this saves most of the work.
"""

from dimsehub.dicom.elements import Elements, tag_of
from dimsehub.dicom.web.json_model import encode_json
from dimsehub.dicom.web.metadata import MetadataBuilder

_CONTEXT_TAGS = frozenset({tag_of("SpecificCharacterSet"), tag_of("PixelRepresentation")})


class SeriesEncoder:
    """Encodes data sets one after another, with the same result as each would have alone.

    It keeps the latest data set, so one thread at a time may use it.
    """

    def __init__(self, builder: MetadataBuilder) -> None:
        self._builder = builder
        self._syntax = ""
        self._elements: Elements = {}
        self._members: dict[str, bytes] = {}  # the members of the JSON object, in its order

    def encode(self, elements: Elements, syntax: str) -> bytes:
        """Return the JSON of the data set, which must not be changed afterwards."""
        changed = self._changed_tags(elements, syntax)
        model = self._builder.build(elements, syntax, changed)
        members = {key: encode_json({key: attribute})[1:-1] for key, attribute in model.items()}
        self._members = members if changed is None else self._members | members
        self._elements, self._syntax = elements, syntax
        return b"{%b}" % b",".join(self._members.values())

    def _changed_tags(self, elements: Elements, syntax: str) -> list[int] | None:
        """Return the tags whose values differ from the latest ones, or None to convert all."""
        latest = self._elements
        if syntax != self._syntax or elements.keys() != latest.keys():
            return None
        changed = [tag for tag, element in elements.items() if element != latest[tag]]
        return None if any(map(_affects_others, changed)) else changed


def _affects_others(tag: int) -> bool:
    """Return whether other elements depend on this one, as they do on their private creator."""
    is_private_creator = tag & 0x1FF00 == 0x10000
    return is_private_creator or tag in _CONTEXT_TAGS
