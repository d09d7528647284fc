"""Writing a DICOM file that arrives in pieces over HTTP to the blob store."""

import io
from dataclasses import dataclass, replace
from datetime import datetime

from dimsehub.archive.intake import Intake
from dimsehub.dicom import status, uids
from dimsehub.dicom.attributes import text
from dimsehub.dicom.limits import Limits
from dimsehub.dicom.part10 import FileMeta, identify_instance
from dimsehub.dicom.status import DimseFailure
from dimsehub.events import InstanceReceived
from dimsehub.platform.ports.blobs import BlobStore
from dimsehub.settings import Peer


@dataclass(frozen=True)
class Delivery:
    """What all files of one HTTP message have in common."""

    calling_ae: str
    called_ae: str
    sender: Peer
    study_uid: str | None = None  # if this is set, instances of other studies are refused


class FileIntake:
    """Passes the data set of one DICOM file to an `Intake`. Every method blocks.

    The first piece must reach the SOP Instance UID. The sender's file meta information is replaced
    by the hub's, which names the sender as it does for a C-STORE.
    """

    def __init__(
        self, blobs: BlobStore, delivery: Delivery, received_at: datetime, limits: Limits
    ) -> None:
        self._blobs = blobs
        self._delivery = delivery
        self._received_at = received_at
        self._limits = limits
        self._intake: Intake | None = None
        self.meta: FileMeta | None = None  # what is known of the file, even if it is refused

    @property
    def parents(self) -> tuple[str, str]:
        """The UIDs of a stored instance's study and series. A non-patient object has neither."""
        assert self._intake and self.meta
        if self.meta.sop_class_uid in uids.NON_PATIENT_CLASSES:
            return "", ""
        header = self._intake.header
        return text(header, "StudyInstanceUID"), text(header, "SeriesInstanceUID")

    def write(self, piece: bytes) -> None:
        """Append a piece of the file."""
        intake, data = self._open(piece)
        intake.write(data)

    def finish(self, piece: bytes) -> InstanceReceived:
        """Write the last piece, and make the blob durable as `Intake.finish` does."""
        intake, data = self._open(piece)
        return intake.finish(data)

    def close(self) -> None:
        """Discard what was written, unless `finish` has succeeded."""
        if self._intake:
            self._intake.close()

    def identify(self, first_piece: bytes) -> bytes:
        """Set `meta`, check that the instance is acceptable, and return its data set's start."""
        file = io.BytesIO(first_piece)
        self.meta = FileMeta.read(file)
        syntax = self.meta.transfer_syntax
        if syntax not in uids.TRANSFER_SYNTAXES:
            raise DimseFailure(
                status.TRANSFER_SYNTAX_NOT_SUPPORTED, "The hub does not know the transfer syntax"
            )
        file.seek(0)
        found, _ = identify_instance(file, read_to_end=False, limits=self._limits)
        delivery = self._delivery
        self.meta = replace(found, sending_ae=delivery.calling_ae, receiving_ae=delivery.called_ae)
        if not uids.is_storage_class(found.sop_class_uid):
            raise DimseFailure(
                status.SOP_CLASS_NOT_SUPPORTED, "The SOP class is not a storage SOP class"
            )
        if syntax in delivery.sender.for_class(found.sop_class_uid).refused_syntaxes:
            raise DimseFailure(
                status.TRANSFER_SYNTAX_NOT_SUPPORTED,
                "The transfer syntax is among the sender's `refused_syntaxes`",
            )
        return file.read()

    def _open(self, piece: bytes) -> tuple[Intake, bytes]:
        """Return the intake, and the part of the piece that belongs to the data set."""
        if self._intake is None:
            piece = self.identify(piece)
            assert self.meta
            self._intake = Intake(
                self._blobs, self.meta, self._received_at, self._limits, self._delivery.study_uid
            )
        return self._intake, piece
