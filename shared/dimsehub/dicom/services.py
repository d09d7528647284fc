"""Map each SOP class to the name of its DICOM service, for access rights and metrics."""

from dimsehub.dicom import uids
from dimsehub.dicom.commitment import COMMITMENT_PUSH_MODEL
from dimsehub.dicom.mpps import MPPS
from dimsehub.dicom.printing.classes import PRINT_CLASSES
from dimsehub.dicom.query.models import MODELS
from dimsehub.dicom.worklist import WORKLIST_FIND

_SERVICES = {
    uids.VERIFICATION: "verification",
    WORKLIST_FIND: "worklist",
    MPPS: "mpps",
    COMMITMENT_PUSH_MODEL: "commitment",
    **dict.fromkeys(PRINT_CLASSES, "print"),
    **{uid: "query" if uid == model.find else "retrieve" for uid, model in MODELS.items()},
}


def dicom_service_of(sop_class: str) -> str:
    """Return the service's name. An unknown SOP class counts as a private storage class."""
    return _SERVICES.get(sop_class, "storage")
