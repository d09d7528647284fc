"""A profile's exam is made once. Each exam of the load is a cast of it, under new identities.

Making an object costs more than storing it does, so the load would measure its own generator.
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
from dimsehub_emulator.stage import Stage
from dimsehub_emulator.steps.acquisition import acquire

_PATIENT_PLACEHOLDER = "LOAD000000000000"
_GENERATED_UID_ROOT = "2.25."
_DIGITS = {True: 24, False: 12}  # that change, in a UID and in the patient's number


@dataclass(frozen=True)
class AcquiredObjects:
    """What one action of the workflow adds to the exam."""

    files: list[Path]
    irradiations: list[Irradiation]


@dataclass(frozen=True)
class ExamTemplate:
    order: Attributes
    step_uid: str
    acquisitions: dict[int, AcquiredObjects]  # by place in the workflow

    @property
    def instances(self) -> int:
        return sum(len(take.files) for take in self.acquisitions.values())


class IdentityMapper:
    """An identity keeps its length, so that no length in the data set changes."""

    def __init__(self, salt: str) -> None:
        self.salt = salt

    def text(self, value: str) -> str:
        is_uid = value.startswith(_GENERATED_UID_ROOT)
        if not (is_uid or value.endswith(_PATIENT_PLACEHOLDER)):
            return value
        digits = _DIGITS[is_uid]
        digest = hashlib.sha256((self.salt + value * is_uid).encode()).digest()
        return f"{value[:-digits]}{int.from_bytes(digest) % 10**digits:0{digits}}"

    def attributes(self, attributes: Attributes) -> Attributes:
        return {
            keyword: self.text(value) if isinstance(value, str) else [*map(self.attributes, value)]
            for keyword, value in attributes.items()
        }

    def instance(self, file: Path) -> Instance:
        original, parts = _split_template(file)

        def opened() -> io.BytesIO:
            cast = (self.text(p.decode()).encode() if n % 2 else p for n, p in enumerate(parts))
            return io.BytesIO(b"".join(cast))

        uid = self.text(original.outgoing.sop_instance_uid)
        outgoing = replace(original.outgoing, sop_instance_uid=uid, open=opened)
        return Instance(file, outgoing, self.attributes(original.header))


async def make_template(name: str, profile: Profile, plan: Plan) -> ExamTemplate:
    """Its patient is made up, so that no real order gets a phantom's images."""
    sized = [
        each.model_copy(
            update={k: scaled_side(getattr(each, k), plan) for k in ("rows", "columns")}
        )
        for each in profile.series
    ]
    profile = profile.model_copy(update={"series": sized})
    stage = Stage(profile, replace(plan, small=False), lambda _: None)
    order: Attributes = {
        "PatientName": f"Phantom^{_PATIENT_PLACEHOLDER}",
        "StudyInstanceUID": new_uid(),
    }
    order |= {"PatientID": _PATIENT_PLACEHOLDER, "AccessionNumber": _PATIENT_PLACEHOLDER}
    exam, takes = Exam(order | {"PatientBirthDate": "19700101", "PatientSex": "O"}, True), {}
    for place, action in enumerate(profile.workflow):
        if service_of(action) in ("acquire", "dose"):
            made, events = len(exam.instances), len(exam.irradiations)
            await acquire(stage, action, exam)
            files = [each.path for each in exam.instances[made:]]
            takes[place] = AcquiredObjects(files, exam.irradiations[events:])
    for finding in (each for step in stage.report.steps for each in step.findings):
        raise DimsehubError(f"Cannot make the objects of {name} in {plan.folder}: {finding.what}")
    if not (exam.instances and profile.storage):
        raise UsageError(f"{name} stores no images, so it cannot be part of a load.")
    return ExamTemplate(exam.order, exam.step_uid, takes)


@cache
def _split_template(file: Path) -> tuple[Instance, list[bytes]]:
    """Every second part is an identity."""
    original, content = Instance.at(file), file.read_bytes()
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
