"""Find the study in the archive level by level."""

import asyncio
from contextlib import AsyncExitStack

from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.net import scu
from dimsehub.dicom.net.association import Association
from dimsehub.dicom.query.models import LEVEL, MODELS, Level, Model
from dimsehub.dicom.query.names import name_groups
from dimsehub.util.wording import count
from dimsehub_emulator.exam import Exam, by_series
from dimsehub_emulator.profiles.schema import Behaviour, Query
from dimsehub_emulator.scene import Scene, offers_of
from dimsehub_emulator.steps.finding import find

_COMPARED = ("PatientName", "PatientID", "PatientBirthDate", "AccessionNumber")
_INDEXING = (0.5, 1, 2)  # pauses for an archive that answers a store before it can find it


class Querying:
    """With no exam of its own, a device takes the first match at each level."""

    def __init__(self, scene: Scene, own: Query, exam: Exam | None) -> None:
        self._scene, self._own, self._exam = scene, own, exam
        self._stack = AsyncExitStack()
        self._association: Association | None = None

    async def study(self) -> Attributes:
        """The unique keys of the study."""
        scene, above, counts = self._scene, dict[str, str](), []
        async with self._stack:
            for level in (level for level in Level if level.value in self._own.levels):
                matches = await self._find(level, above)
                for pause in _INDEXING if self._exam else ():
                    if self._wanted(level, matches):
                        break
                    await asyncio.sleep(scene.plan.shortened(pause))
                    matches = await self._find(level, above)
                counts.append(count(len(matches), level.value.lower()))
                scene.step.summary = f"It finds {', '.join(counts)}."
                if not (match := self._checked(level, matches)):
                    break
                above[level.unique_key] = text(match, level.unique_key)
        return {key: above[key] for key in ("PatientID", "StudyInstanceUID") if key in above}

    async def _find(self, level: Level, above: dict[str, str]) -> list[Attributes]:
        scene, own = self._scene, self._own
        if not (own.one_association and self._association and self._association.is_open):
            await self._stack.aclose()
            opening = scene.association(model_classes(own), extended=bytes(own.extended))
            self._association = await self._stack.enter_async_context(opening)
        association = self._association
        model = _model(association, own, level)
        if not model:
            return []
        keys = {**own.levels[level.value], LEVEL: level.value}
        keys |= {
            k: v for k, v in above.items() if k != "PatientID" or Level.PATIENT in model.levels
        }
        known = self._exam.order if self._exam else scene.plan.patient
        if "PatientID" in keys and not keys["PatientID"] and known.get("PatientID"):
            keys["PatientID"] = text(known, "PatientID") + "*" * own.appends_star
        if level is Level.STUDY and not self._exam and "AccessionNumber" in keys:
            keys["AccessionNumber"] = text(known, "AccessionNumber")
        context = scu.context_of(association, model.find)
        return await find(scene, own, association, context, keys, f"the {level.value} level")

    def _wanted(self, level: Level, matches: list[Attributes]) -> list[Attributes]:
        if not self._exam:
            return matches
        own = {
            text(self._exam.order | i.header, level.unique_key) for i in self._exam.stored.values()
        }
        return [each for each in matches if text(each, level.unique_key) in own]

    def _checked(self, level: Level, matches: list[Attributes]) -> Attributes | None:
        scene, exam, key = self._scene, self._exam, level.unique_key
        if level is not Level.PATIENT and not all(each.get(key) for each in matches):
            what, device = f"A match has no {key}.", "It cannot open or retrieve that one."
            scene.find("failed", "type-1-key", what, device, "Tell the peer's vendor.")
        wanted = [each for each in self._wanted(level, matches) if each.get(key)]
        sent = len(by_series(exam.stored.values())) if exam and level is Level.SERIES else 1
        if exam and len(wanted) < sent:
            what = f"The peer does not list a {level.value.lower()} that it has stored."
            remedy = "Look for it in the peer's queue of unmatched or failed studies."
            scene.find("failed", "not-found", what, "Its user cannot find the exam.", remedy)
        elif not wanted:
            what = f"The peer lists no {level.value.lower()}."
            scene.find("untested", "not-found", what, "", "Store a study there first.")
        if exam and wanted and level is Level.STUDY:
            self._compare(wanted[0], exam)
        return wanted[0] if wanted else None

    def _compare(self, match: Attributes, exam: Exam) -> None:
        for keyword in (each for each in _COMPARED if each in self._own.levels["STUDY"]):
            sent, found = text(exam.order, keyword), text(match, keyword)
            if sent and name_groups(sent) != name_groups(found):
                what = f"The peer has the {keyword} {found!r}, and was sent {sent!r}."
                device = "Its user sees, and retrieves, the peer's value."
                remedy = "Check the peer's character set, and whether it takes a resent image."
                self._scene.find("warning", "value-differs", what, device, remedy)


def model_classes(own: Behaviour) -> list[str]:
    """The query or retrieve classes that the service proposes."""
    return [o.abstract_syntax for o in offers_of(own.proposes) if o.abstract_syntax in MODELS]


def _model(association: Association, own: Query, level: Level) -> Model | None:
    """The first that the peer takes, of those that have this level."""
    taken = (MODELS[each] for each in model_classes(own) if association.context_for(each))
    return next((model for model in taken if level in model.levels), None)
