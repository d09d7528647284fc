"""The stored form of a correction, and which corrections apply to an instance."""

from collections.abc import Iterable
from functools import cached_property

import sqlalchemy as sa
from pydantic import AwareDatetime, BaseModel

from dimsehub.contracts.calls.corrections import AffectedStudy, CorrectionKind
from dimsehub.dicom.attributes import Attributes, Value, text
from dimsehub.dicom.rejection_notes import RejectionReason
from dimsehub.platform.ports.tables import select_in_batches
from dimsehub_storage.tables import corrected_uids, corrections

STUDY = "StudyInstanceUID"
SERIES = "SeriesInstanceUID"
IN_FORCE = corrections.c.state.in_(("applying", "applied"))

_UIDS = (STUDY, SERIES, "SOPInstanceUID")


def patient_key(patient_id: str) -> str:
    """Return the value under which `corrected_uids` lists the corrections of a Patient ID."""
    return f"patient {patient_id}"


class Correction(BaseModel):
    """A rule that sets values in certain studies, series or instances, or rejects them.

    A correction is stored as JSON in the blob store, so later releases must still read these
    fields.
    """

    id: str
    time: AwareDatetime
    kind: CorrectionKind
    by: str
    reason: str
    resend: bool
    # The UIDs of studies, series or instances, each with a Patient ID. If a device has itself moved
    # them to another patient, the correction no longer applies.
    targets: list[tuple[str, str]]
    changes: dict[str, Value | None]  # None removes the attribute
    affected: list[AffectedStudy]
    peers: list[str]  # those that had the instances when the correction was made
    position: float | None = None  # replaces `time` in the order, if the clock was set back
    # False in corrections from data format 1, whose corrected files must stay the same.
    has_dependent_values: bool = False
    rejection_code: RejectionReason | None = None
    from_peer: str = ""  # the peer whose rejection note caused it

    @property
    def rejection_reason(self) -> RejectionReason:
        """The reason in the rejection note that withdraws the uncorrected instances from a peer."""
        if self.rejection_code:
            return self.rejection_code
        is_move_to_order = "RequestAttributesSequence" in self.changes
        return "incorrect-worklist" if is_move_to_order else "patient-safety"

    @property
    def patient_ids(self) -> set[str]:
        """The IDs of the patients who lose, gain or keep the instances."""
        new = [str(self.changes["PatientID"])] if self.changes.get("PatientID") else []
        return {*new, *(each.patient_id for each in self.affected)}

    @property
    def index_keys(self) -> set[str]:
        """The values under which `corrected_uids` lists this correction."""
        is_merge = "patient" in self.kind and self.changes.get("PatientID")
        patients = map(patient_key, self.patient_ids if is_merge else ())
        return {*(uid for uid, _ in self.targets), *self.studies, *patients}

    @property
    def order(self) -> float:
        """The number by which corrections are sorted. They are applied in this order."""
        return self.position or self.time.timestamp()

    @property
    def studies(self) -> set[str]:
        """The UIDs of the studies that lose, gain or keep the instances."""
        return {each.study for each in self.affected} | {str(self.changes.get(STUDY, ""))} - {""}

    @cached_property
    def _targets(self) -> frozenset[tuple[str, str]]:
        return frozenset(self.targets)

    def applies_to(self, attributes: Attributes) -> bool:
        patient = text(attributes, "PatientID")
        return any((text(attributes, uid), patient) in self._targets for uid in _UIDS)


def in_force_for(headers: Iterable[Attributes], db: sa.Connection) -> list[Correction]:
    """Return the corrections in force that may apply to these instances, the oldest first.

    A correction may move an instance into the target of another, so such chains are followed.
    """
    if not db.scalar(sa.select(corrections.c.id).limit(1)):
        return []
    found: dict[str, Correction] = {}
    uids = {text(header, keyword) for header in headers for keyword in _UIDS}
    while uids:
        links = select_in_batches(
            db, sa.select(corrected_uids.c.correction), corrected_uids.c.uid, uids
        )
        ids = {row.correction for row in links} - found.keys()
        rows = select_in_batches(db, corrections.select().where(IN_FORCE), corrections.c.id, ids)
        loaded = [Correction.model_validate_json(row.content) for row in rows]
        found |= {each.id: each for each in loaded}
        uids = {str(each.changes[k]) for each in loaded for k in _UIDS if k in each.changes}
    return sorted(found.values(), key=lambda each: (each.order, each.id))


def applicable_corrections(
    attributes: Attributes, candidates: Iterable[Correction]
) -> list[Correction]:
    """Return the candidates that apply, testing each on the result of the earlier ones."""
    applicable = []
    for each in candidates:
        if each.applies_to(attributes):
            applicable.append(each)
            attributes = attributes | {k: value or "" for k, value in each.changes.items()}
    return applicable


def corrected_attributes(attributes: Attributes, candidates: Iterable[Correction]) -> Attributes:
    for each in applicable_corrections(attributes, candidates):
        attributes = attributes | {k: value or "" for k, value in each.changes.items()}
    return attributes
