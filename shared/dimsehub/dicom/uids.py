"""The known SOP classes and transfer syntaxes, and functions that check and create UIDs."""

import re
import uuid
from functools import lru_cache

from pydicom import config, uid
from pynetdicom.presentation import NonPatientObjectPresentationContexts

from dimsehub import __version__

# Derived from a UUID (PS3.5 B.2), so it needs no registered root.
IMPLEMENTATION_CLASS_UID = "2.25.211958433170912457810365742094186533017"
IMPLEMENTATION_VERSION_NAME = f"DIMSEHUB_{__version__}"

VERIFICATION = "1.2.840.10008.1.1"

IMPLICIT: str = uid.ImplicitVRLittleEndian
EXPLICIT: str = uid.ExplicitVRLittleEndian
BIG_ENDIAN: str = uid.ExplicitVRBigEndian
DEFLATED: str = uid.DeflatedExplicitVRLittleEndian
UNCOMPRESSED = (EXPLICIT, IMPLICIT, BIG_ENDIAN)

_DICOM_ROOT = "1.2.840.10008."
_STORAGE_ROOT = "1.2.840.10008.5.1.4.1.1."
_NEWER_THAN_PYDICOM = {
    "1.2.840.10008.1.2.4.110": "JPEG XL Lossless",
    "1.2.840.10008.1.2.4.111": "JPEG XL JPEG Recompression",
    "1.2.840.10008.1.2.4.112": "JPEG XL",
    "1.2.840.10008.1.2.8.1": "Deflated Image Frame Compression",
}
# pydicom knows these, but its list of all transfer syntaxes leaves them out: Encapsulated
# Uncompressed Explicit VR Little Endian, and the retired JPEG processes.
_UNLISTED_BY_PYDICOM = (
    "1.2.840.10008.1.2.1.98",
    *(f"1.2.840.10008.1.2.4.{number}" for number in range(52, 67)),
)
# These keep their pixels outside the data set, so we could not return a whole instance.
_NOT_SELF_CONTAINED = ("JPIP", "SMPTE")

TRANSFER_SYNTAXES = frozenset({*_NEWER_THAN_PYDICOM, *_UNLISTED_BY_PYDICOM}) | {
    str(syntax)
    for syntax in uid.AllTransferSyntaxes
    if not syntax.keyword.startswith(_NOT_SELF_CONTAINED)
}

NON_PATIENT_CLASSES = frozenset(
    str(context.abstract_syntax) for context in NonPatientObjectPresentationContexts
)


def is_standard_uid(value: str) -> bool:
    """Return whether the DICOM standard defines this UID."""
    return value.startswith(_DICOM_ROOT)


def is_storage_class(sop_class: str) -> bool:
    """Return whether this is a storage SOP class. A private SOP class is assumed to be one."""
    name = _registered_name(sop_class)
    if name:
        return "Storage" in name and not name.startswith(("Storage Commitment", "Media Storage"))
    return sop_class.startswith(_STORAGE_ROOT) or not is_standard_uid(sop_class)


def is_usable_uid(value: str) -> bool:
    """Return whether a value can serve as a UID.

    Devices do break the stricter rules of PS3.5 9.1.
    """
    return re.fullmatch(r"[\w.\-]{1,64}", value, re.ASCII) is not None


def derived_uid(*parts: str) -> str:
    """Return a UID that depends only on `parts`, so that repeated work makes the same instance."""
    name = " ".join([IMPLEMENTATION_CLASS_UID, *parts])
    return f"2.25.{uuid.uuid5(uuid.NAMESPACE_OID, name).int}"  # PS3.5 B.2


def new_uid() -> str:
    return f"2.25.{uuid.uuid4().int}"


def uid_name(value: str) -> str:
    """Return the name of a UID, or the UID itself if it has no known name."""
    return _NEWER_THAN_PYDICOM.get(value) or _registered_name(value) or value


@lru_cache(maxsize=1024)  # every C-STORE looks up its SOP class
def _registered_name(value: str) -> str:
    """Return the name in PS3.6 Annex A, or an empty string if pydicom does not know the UID."""
    parsed = uid.UID(value, validation_mode=config.IGNORE)
    return parsed.name if parsed == value and parsed.type else ""
