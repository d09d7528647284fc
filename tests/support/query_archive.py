"""This module has a small archive on pynetdicom, which supports C-FIND and C-GET.

It serves what a custody `Peer` holds, and uses none of the hub's code for matching.
"""

from fnmatch import fnmatchcase
from functools import lru_cache

from pydicom.dataset import Dataset, FileMetaDataset
from pynetdicom import evt

from tests.support.custody.rig import Peer, Stored
from tests.support.instances import decoded, encoded
from tests.support.peers import CT, EXPLICIT, FIND, GET

UNIQUE_KEYS = {
    "STUDY": ("StudyInstanceUID", "PatientID"),
    "SERIES": ("StudyInstanceUID", "SeriesInstanceUID"),
    "IMAGE": ("SOPInstanceUID",),
}
_NOT_MATCHED = ("QueryRetrieveLevel", "SpecificCharacterSet", "ModalitiesInStudy")


def key_matches(keyword, key, value):
    """Match as PS3.4 C.2.2.2 says, except that an empty value matches only an empty key."""
    if not key:
        return True
    if keyword.endswith("UID"):
        return value in key.split("\\")
    if keyword in ("StudyDate", "StudyTime") and "-" in key:
        first, last = key.split("-")
        return bool(value) and first <= value <= (last or "9")
    return fnmatchcase(value, key.replace("[", "[[]"))


@lru_cache(maxsize=1000)
def _read(data):
    image = decoded(data, EXPLICIT)
    image.file_meta = FileMetaDataset()
    image.file_meta.TransferSyntaxUID = EXPLICIT
    return image


def _text(data_set, keyword):
    value = data_set.get(keyword) or ""
    return (
        "\\".join(value) if keyword.endswith("UID") and not isinstance(value, str) else str(value)
    )


class QueryArchive(Peer):
    """This archive can be made to behave badly.

    `limit` silently cuts off every response. `unreadable` has the UIDs at which a C-GET stops with
    C000. `before_get` is called before each C-GET, and `requested` has the requested UIDs.
    The keywords in `unsupported` are neither matched nor returned. Without `has_wildcards`, a key
    with an asterisk matches nothing.
    """

    def __init__(self, title):
        super().__init__(title)
        self.ae.remove_supported_context(CT)
        self.ae.add_supported_context(CT, [EXPLICIT], scu_role=True, scp_role=True)
        for sop_class in (FIND, GET):
            self.ae.add_supported_context(sop_class)

    def reset(self):
        super().reset()
        self.limit, self.unreadable, self.requested = None, set(), []
        self.unsupported, self.has_wildcards = set(), True
        self.before_get = lambda: None

    def add(self, *images):
        for image in images:
            self.holds[image.SOPInstanceUID] = Stored.of(encoded(image))

    def more_handlers(self):
        return [(evt.EVT_C_FIND, self._find), (evt.EVT_C_GET, self._get)]

    def _matching(self, identifier):
        keys = {
            each.keyword: _text(identifier, each.keyword)
            for each in identifier
            if each.keyword not in (*_NOT_MATCHED, *self.unsupported)
        }
        if not self.has_wildcards and any("*" in key for key in keys.values()):
            return []
        images = [_read(each.data) for each in list(self.holds.values())]
        return [
            image
            for image in images
            if all(key_matches(k, key, _text(image, k)) for k, key in keys.items())
        ]

    def _find(self, event):
        identifier = event.identifier
        groups = {}
        for image in self._matching(identifier):
            key = tuple(image.get(k) for k in UNIQUE_KEYS[identifier.QueryRetrieveLevel])
            groups.setdefault(key, []).append(image)
        for images in list(groups.values())[: self.limit]:
            match = Dataset()
            for keyword in (each.keyword for each in identifier):
                if keyword.startswith("NumberOf"):
                    setattr(match, keyword, len(images))
                elif keyword == "ModalitiesInStudy":
                    match.ModalitiesInStudy = sorted({each.Modality for each in images})
                elif keyword in images[0] and keyword not in self.unsupported:
                    setattr(match, keyword, images[0].get(keyword))
            yield 0xFF00, match

    def _get(self, event):
        self.before_get()
        images = self._matching(event.identifier)
        self.requested += [image.SOPInstanceUID for image in images]
        yield len(images)
        for image in images:
            if image.SOPInstanceUID in self.unreadable:
                yield 0xC000, None
                return
            yield 0xFF00, image
