"""A correction, and which of them apply to an instance."""

from collections.abc import Iterable
from functools import cached_property

import sqlalchemy as sa
from pydantic import AwareDatetime, BaseModel

from dimsehub.contracts.calls.corrections import Affected, CorrectionKind
from dimsehub.dicom.attributes import Attributes, Value, text
from dimsehub.dicom.rejection_notes import RejectionReason
from dimsehub.platform.ports.tables import among
from dimsehub_storage.tables import corrected_uids, corrections

STUDY, SERIES = "StudyInstanceUID", "SeriesInstanceUID"
IN_FORCE = corrections.c.state.in_(("applying", "applied"))

_UIDS = (STUDY, SERIES, "SOPInstanceUID")


def patient_key(patient_id: str) -> str:
    return f"patient {patient_id}"


class Correction(BaseModel):
    """It is kept as JSON in the blob store, so its fields must stay readable."""

    id: str
    time: AwareDatetime
    kind: CorrectionKind
    by: str
    reason: str
    resend: bool
    # Studies, series or instances, each with its patient's ID: a device that has
    # moved them to another patient itself is not overruled.
    targets: list[tuple[str, str]]
    changes: dict[str, Value | None]  # None removes
    affected: list[Affected]
    peers: list[str]
    position: float | None = None  # its place among the others, if the clock was set back
    has_dependent_values: bool = False  # false in those of format 1, whose files must stay the same
    rejection_code: RejectionReason | None = None
    from_peer: str = ""  # whose rejection note it is

    @property
    def rejection_reason(self) -> RejectionReason:
        """For the note that withdraws the instances as they were."""
        is_move_to_order = "RequestAttributesSequence" in self.changes
        return self.rejection_code or (
            "incorrect-worklist" if is_move_to_order else "patient-safety"
        )

    @property
    def patient_ids(self) -> set[str]:
        """Of those who lose, gain or keep the instances."""
        new = [str(self.changes["PatientID"])] if self.changes.get("PatientID") else []
        return {*new, *(each.patient_id for each in self.affected)}

    @property
    def index_keys(self) -> set[str]:
        """What it is found by."""
        is_merge = "patient" in self.kind and self.changes.get("PatientID")
        patients = map(patient_key, self.patient_ids if is_merge else ())
        return {*(uid for uid, _ in self.targets), *self.studies, *patients}

    @property
    def order(self) -> float:
        return self.position or self.time.timestamp()

    @property
    def studies(self) -> set[str]:
        """Those that lose, gain or keep the instances."""
        return {each.study for each in self.affected} | {str(self.changes.get(STUDY, ""))} - {""}

    @cached_property
    def _targets(self) -> frozenset[tuple[str, str]]:
        return frozenset(self.targets)

    def applies_to(self, attributes: Attributes) -> bool:
        patient = text(attributes, "PatientID")
        return any((text(attributes, uid), patient) in self._targets for uid in _UIDS)


def in_force_for(headers: Iterable[Attributes], db: sa.Connection) -> list[Correction]:
    """All that may apply, oldest first. One may move an instance to where another takes it."""
    if not db.scalar(sa.select(corrections.c.id).limit(1)):
        return []
    found: dict[str, Correction] = {}
    uids = {text(header, keyword) for header in headers for keyword in _UIDS}
    while uids:
        naming = among(db, sa.select(corrected_uids.c.correction), corrected_uids.c.uid, uids)
        ids = {row.correction for row in naming} - found.keys()
        rows = among(db, corrections.select().where(IN_FORCE), corrections.c.id, ids)
        fresh = [Correction.model_validate_json(row.content) for row in rows]
        found |= {each.id: each for each in fresh}
        uids = {str(each.changes[k]) for each in fresh for k in _UIDS if k in each.changes}
    return sorted(found.values(), key=lambda each: (each.order, each.id))


def applicable_corrections(
    attributes: Attributes, candidates: Iterable[Correction]
) -> list[Correction]:
    applying = []
    for each in candidates:
        if each.applies_to(attributes):
            applying.append(each)
            attributes = attributes | {k: value or "" for k, value in each.changes.items()}
    return applying


def corrected_attributes(attributes: Attributes, candidates: Iterable[Correction]) -> Attributes:
    for each in applicable_corrections(attributes, candidates):
        attributes = attributes | {k: value or "" for k, value in each.changes.items()}
    return attributes
