"""This module makes each profile's exam once, and copies it with new UIDs and a new patient.

Generating an instance takes longer than storing it. Without templates, a load would measure its own
generator.
"""

import hashlib
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from dimsehub.dicom.attributes import Attributes
from dimsehub.dicom.elements import Elements
from dimsehub.dicom.reader import parse_data_set
from dimsehub.dicom.uids import new_uid
from dimsehub.errors import DimsehubError, UsageError
from dimsehub_emulator.exam import Exam, Instance
from dimsehub_emulator.objects.acquisition import scaled_side
from dimsehub_emulator.objects.irradiation import Irradiation
from dimsehub_emulator.plan import Plan
from dimsehub_emulator.profiles.schema import Profile, service_of
from dimsehub_emulator.session import EmulatorSession
from dimsehub_emulator.steps.acquisition import acquire

_PATIENT_PLACEHOLDER = "LOAD000000000000"
_GENERATED_UID_ROOT = "2.25."
# How many of the last digits are replaced.
_UID_DIGITS = 24
_PATIENT_DIGITS = 12


@dataclass(frozen=True)
class AcquiredObjects:
    """AcquiredObjects holds what one action of the workflow adds to the exam."""

    files: list[Path]
    irradiations: list[Irradiation]


@dataclass(frozen=True)
class ExamTemplate:
    """An ExamTemplate is the exam of one profile, from which all its exams in a load are copied."""

    order: Attributes
    step_uid: str
    acquisitions: dict[int, AcquiredObjects]  # by position in the workflow

    @property
    def instances(self) -> int:
        return sum(len(acquired.files) for acquired in self.acquisitions.values())


class IdentityMapper:
    """An IdentityMapper replaces the UIDs and the patient of a template, as its salt determines.

    Each value keeps its length, so no length field in the encoded data set changes.
    """

    def __init__(self, salt: str) -> None:
        self.salt = salt

    def text(self, value: str) -> str:
        """Return the replacement for a generated UID or a patient value.

        Other text is unchanged.
        """
        if value.startswith(_GENERATED_UID_ROOT):
            digits = _UID_DIGITS
            seed = self.salt + value
        elif value.endswith(_PATIENT_PLACEHOLDER):
            digits = _PATIENT_DIGITS
            seed = self.salt
        else:
            return value
        digest = hashlib.sha256(seed.encode()).digest()
        return f"{value[:-digits]}{int.from_bytes(digest) % 10**digits:0{digits}}"

    def attributes(self, attributes: Attributes) -> Attributes:
        return {
            keyword: self.text(value) if isinstance(value, str) else [*map(self.attributes, value)]
            for keyword, value in attributes.items()
        }

    def instance(self, file: Path) -> Instance:
        """Return a copy of a template instance. Its bytes are produced when it is opened."""
        original, parts = _split_template(file)

        def open_copy() -> io.BytesIO:
            mapped = (
                self.text(part.decode()).encode() if index % 2 else part
                for index, part in enumerate(parts)
            )
            return io.BytesIO(b"".join(mapped))

        uid = self.text(original.outgoing.sop_instance_uid)
        outgoing = replace(original.outgoing, sop_instance_uid=uid, open=open_copy)
        return Instance(file, outgoing, self.attributes(original.header))


async def make_template(name: str, profile: Profile, plan: Plan) -> ExamTemplate:
    """Generate the instances of a profile's exam.

    The patient is fictitious, so that phantom images are never filed under a real order.
    """
    sized = [
        each.model_copy(
            update={k: scaled_side(getattr(each, k), plan) for k in ("rows", "columns")}
        )
        for each in profile.series
    ]
    profile = profile.model_copy(update={"series": sized})
    session = EmulatorSession(profile, replace(plan, small=False), lambda _: None)
    order: Attributes = {
        "PatientName": f"Phantom^{_PATIENT_PLACEHOLDER}",
        "StudyInstanceUID": new_uid(),
    }
    order |= {"PatientID": _PATIENT_PLACEHOLDER, "AccessionNumber": _PATIENT_PLACEHOLDER}
    order |= {"PatientBirthDate": "19700101", "PatientSex": "O"}
    exam = Exam(order, is_scheduled=True)
    acquisitions = {}
    for position, action in enumerate(profile.workflow):
        if service_of(action) in ("acquire", "dose"):
            instances_before = len(exam.instances)
            events_before = len(exam.irradiations)
            await acquire(session, action, exam)
            files = [each.path for each in exam.instances[instances_before:]]
            acquisitions[position] = AcquiredObjects(files, exam.irradiations[events_before:])
    findings = [each for step in session.report.steps for each in step.findings]
    if findings:
        raise DimsehubError(
            f"Cannot make the objects of {name} in {plan.folder}: {findings[0].what}"
        )
    if not (exam.instances and profile.storage):
        raise UsageError(f"{name} stores no images, so it cannot be part of a load.")
    return ExamTemplate(exam.order, exam.step_uid, acquisitions)


@cache
def _split_template(file: Path) -> tuple[Instance, list[bytes]]:
    """Read a template instance, and split its bytes. Every second part is a value to replace."""
    original = Instance.at(file)
    content = file.read_bytes()
    outgoing = original.outgoing
    elements = parse_data_set(content[outgoing.data_offset :], outgoing.transfer_syntax)
    identities = sorted(
        {_PATIENT_PLACEHOLDER.encode(), *_generated_uids(elements)}, key=len, reverse=True
    )
    return original, re.split(b"(%b)" % b"|".join(map(re.escape, identities)), content)


def _generated_uids(elements: Elements) -> Iterator[bytes]:
    for vr, value in elements.values():
        if isinstance(value, list):
            yield from (uid for item in value for uid in _generated_uids(item))
        elif (
            vr == "UI"
            and isinstance(value, bytes)
            and value.startswith(_GENERATED_UID_ROOT.encode())
        ):
            yield value.rstrip(b"\0")
