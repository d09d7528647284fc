"""This module finds the exam's study in the archive, with one C-FIND for each query level."""

import asyncio
from contextlib import AsyncExitStack

from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.net import scu
from dimsehub.dicom.net.association import Association
from dimsehub.dicom.query.models import LEVEL, MODELS, InformationModel, Level
from dimsehub.dicom.query.names import name_groups
from dimsehub.util.wording import count
from dimsehub_emulator.exam import Exam, by_series
from dimsehub_emulator.profiles.schema import Behaviour, Query
from dimsehub_emulator.step_runner import StepRunner, contexts_of_groups
from dimsehub_emulator.steps.c_find import find

_COMPARED_KEYWORDS = ("PatientName", "PatientID", "PatientBirthDate", "AccessionNumber")
# Seconds between attempts, for an archive that acknowledges an instance before it indexes it.
_RETRY_PAUSES = (0.5, 1, 2)


class QueryStep:
    """A QueryStep checks that the archive lists what the device has stored.

    A device that has no exam of its own, such as a workstation, follows the first match at each
    level.
    """

    def __init__(self, runner: StepRunner, behaviour: Query, exam: Exam | None) -> None:
        self._runner = runner
        self._behaviour = behaviour
        self._exam = exam
        self._stack = AsyncExitStack()
        self._association: Association | None = None

    async def find_study(self) -> Attributes:
        """Query from the top level down, and return the unique keys of the study."""
        runner = self._runner
        parent_keys: dict[str, str] = {}  # the unique keys that were found at the higher levels
        counts = []
        async with self._stack:
            for level in (level for level in Level if level.value in self._behaviour.levels):
                matches = await self._find(level, parent_keys)
                for pause in _RETRY_PAUSES if self._exam else ():
                    if self._own_matches(level, matches):
                        break
                    await asyncio.sleep(runner.plan.limit_wait(pause))
                    matches = await self._find(level, parent_keys)
                counts.append(count(len(matches), level.value.lower()))
                runner.step.summary = f"The device finds {', '.join(counts)}."
                match = self._check_matches(level, matches)
                if not match:
                    break
                parent_keys[level.unique_key] = text(match, level.unique_key)
        return {
            key: parent_keys[key] for key in ("PatientID", "StudyInstanceUID") if key in parent_keys
        }

    async def _find(self, level: Level, parent_keys: dict[str, str]) -> list[Attributes]:
        runner = self._runner
        behaviour = self._behaviour
        if not (behaviour.one_association and self._association and self._association.is_open):
            await self._stack.aclose()
            opening = runner.association(
                model_classes(behaviour), extended=bytes(behaviour.extended)
            )
            self._association = await self._stack.enter_async_context(opening)
        association = self._association
        model = _accepted_model(association, behaviour, level)
        if not model:
            return []
        keys = {**behaviour.levels[level.value], LEVEL: level.value}
        for keyword, value in parent_keys.items():
            # The Study Root model has no patient level, so Patient ID is not a unique key there.
            if keyword != "PatientID" or Level.PATIENT in model.levels:
                keys[keyword] = value
        patient = self._exam.order if self._exam else runner.plan.patient
        if "PatientID" in keys and not keys["PatientID"] and patient.get("PatientID"):
            wildcard = "*" if behaviour.appends_star else ""
            keys["PatientID"] = text(patient, "PatientID") + wildcard
        if level is Level.STUDY and not self._exam and "AccessionNumber" in keys:
            keys["AccessionNumber"] = text(patient, "AccessionNumber")
        context = scu.require_context(association, model.find)
        return await find(runner, behaviour, association, context, keys, f"the {level.value} level")

    def _own_matches(self, level: Level, matches: list[Attributes]) -> list[Attributes]:
        """Return the matches that belong to the exam, or all of them if there is no exam."""
        if not self._exam:
            return matches
        stored_keys = {
            text(self._exam.order | instance.header, level.unique_key)
            for instance in self._exam.stored.values()
        }
        return [each for each in matches if text(each, level.unique_key) in stored_keys]

    def _check_matches(self, level: Level, matches: list[Attributes]) -> Attributes | None:
        """Report what is wrong with the matches, and return the one to follow."""
        runner = self._runner
        exam = self._exam
        key = level.unique_key
        if level is not Level.PATIENT and not all(each.get(key) for each in matches):
            runner.add_finding(
                "failed",
                "type-1-key",
                f"A match has no {key}.",
                device="The device cannot open or retrieve that match.",
                remedy="Tell the peer's vendor.",
            )
        own_matches = [each for each in self._own_matches(level, matches) if each.get(key)]
        expected_count = (
            len(by_series(exam.stored.values())) if exam and level is Level.SERIES else 1
        )
        if exam and len(own_matches) < expected_count:
            runner.add_finding(
                "failed",
                "not-found",
                f"The peer does not list a {level.value.lower()} that it has stored.",
                device="The device's user cannot find the exam.",
                remedy="Look for it in the peer's queue of unmatched or failed studies.",
            )
        elif not own_matches:
            what = f"The peer lists no {level.value.lower()}."
            runner.add_finding("untested", "not-found", what, remedy="Store a study there first.")
        if exam and own_matches and level is Level.STUDY:
            self._compare(own_matches[0], exam)
        return own_matches[0] if own_matches else None

    def _compare(self, match: Attributes, exam: Exam) -> None:
        """Warn if the peer has changed a value that identifies the patient or the order."""
        for keyword in _COMPARED_KEYWORDS:
            if keyword not in self._behaviour.levels["STUDY"]:
                continue
            sent = text(exam.order, keyword)
            found = text(match, keyword)
            if sent and name_groups(sent) != name_groups(found):
                self._runner.add_finding(
                    "warning",
                    "value-differs",
                    f"The peer has the {keyword} {found!r}, but the device sent {sent!r}.",
                    device="The device's user sees and retrieves the peer's value.",
                    remedy="Check the peer's character set, and whether it accepts a resent image.",
                )


def model_classes(behaviour: Behaviour) -> list[str]:
    """Return the query or retrieve SOP classes that the device proposes for a service."""
    return [
        context.abstract_syntax
        for context in contexts_of_groups(behaviour.proposes)
        if context.abstract_syntax in MODELS
    ]


def _accepted_model(
    association: Association, behaviour: Query, level: Level
) -> InformationModel | None:
    """Return the first information model that the peer has accepted and that has this level."""
    accepted = (MODELS[each] for each in model_classes(behaviour) if association.context_for(each))
    return next((model for model in accepted if level in model.levels), None)
