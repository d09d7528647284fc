"""The SOP classes and transfer syntaxes that the hub knows."""

import re
import uuid

from pydicom import uid
from pydicom._uid_dict import UID_dictionary
from pynetdicom.presentation import NonPatientObjectPresentationContexts

from dimsehub import __version__
from dimsehub.util.ids import new_id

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
# These keep their pixels elsewhere, or are no binary data set: we could not give them back.
_NOT_SELF_CONTAINED = ("JPIP", "SMPTE", "RFC2557", "XML", "Papyrus")

TRANSFER_SYNTAXES = frozenset(_NEWER_THAN_PYDICOM) | {
    value
    for value, (_, kind, _, _, keyword) in UID_dictionary.items()
    if kind == "Transfer Syntax" and not keyword.startswith(_NOT_SELF_CONTAINED)
}

NON_PATIENT_CLASSES = frozenset(
    str(context.abstract_syntax) for context in NonPatientObjectPresentationContexts
)


def is_standard(value: str) -> bool:
    return value.startswith(_DICOM_ROOT)


def is_storage_class(sop_class: str) -> bool:
    """Whether instances of this class can be stored. A private class is taken to be one."""
    name = UID_dictionary.get(sop_class, ("",))[0]
    if name:
        return "Storage" in name and not name.startswith(("Storage Commitment", "Media Storage"))
    return sop_class.startswith(_STORAGE_ROOT) or not is_standard(sop_class)


def is_usable(value: str) -> bool:
    """Whether a value can identify something. Devices do break the finer rules of PS3.5 9.1."""
    return re.fullmatch(r"[\w.\-]{1,64}", value, re.ASCII) is not None


def derived_uid(*parts: str) -> str:
    """The same UID for the same parts, so that work done twice makes one instance (PS3.5 B.2)."""
    return (
        f"2.25.{uuid.uuid5(uuid.NAMESPACE_OID, ' '.join([IMPLEMENTATION_CLASS_UID, *parts])).int}"
    )


def new_uid() -> str:
    return f"2.25.{new_id().int}"


def name_of(value: str) -> str:
    return _NEWER_THAN_PYDICOM.get(value) or UID_dictionary.get(value, ("",))[0] or value
