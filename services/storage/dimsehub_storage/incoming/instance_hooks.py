"""Pass a working copy through the site's instance hooks, and check what they make of it.

The package's docstring defines these terms: pending copy, preparation and held.
"""

import asyncio
from pathlib import Path

from dimsehub.archive.identity import changes_patient
from dimsehub.contracts.calls.holds import HoldCause
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.elements import MalformedDataSet, tag_of
from dimsehub.dicom.limits import Limits
from dimsehub.dicom.part10 import identify_instance
from dimsehub.dicom.uids import is_usable_uid
from dimsehub.hooks import InstanceContext
from dimsehub.platform.hooks.runner import HookProblem, HookRunner
from dimsehub.platform.ports.blobs import disk_errors
from dimsehub.settings import Settings
from dimsehub.settings.hooks import Hook
from dimsehub_storage.incoming.pending_copies import PendingCopy
from dimsehub_storage.incoming.working_copy import WorkingCopy
from dimsehub_storage.index.identity import DESCRIPTIVE_KEYWORDS, patient_and_study
from dimsehub_storage.index.notes import Hold, MustBeHeld, Preparation

_TAGS = frozenset(map(tag_of, (*DESCRIPTIVE_KEYWORDS, "SpecificCharacterSet", "SeriesInstanceUID")))
_MAX_LISTED_ATTRIBUTES = 10


class InstanceHooks:
    """The instance hooks for one pending copy. They run in the order of the settings."""

    def __init__(
        self, settings: Settings, runner: HookRunner, copy: PendingCopy, working: WorkingCopy
    ) -> None:
        self._settings = settings
        self._runner = runner
        self._copy = copy
        self._working = working
        self._limits = settings.limits.for_services()

    async def apply(self, preparation: Preparation) -> None:
        """Run the hooks, and add their outcome to the preparation. Raise `MustBeHeld`."""
        copy = self._copy
        context = InstanceContext(copy.calling_ae, copy.called_ae, preparation.is_result)
        for name, hook in self._settings.hooks_for("instance", copy.calling_ae).items():
            if name in copy.decisions.skipped_hooks:
                continue
            before = await asyncio.to_thread(_read, self._working.path, self._limits)
            try:
                changed = await self._run(name, hook, context, before)
            except HookProblem as problem:
                if problem.is_hold:
                    raise _held("hook held", name, before, problem.details) from None
                details = f"{problem}\n{problem.details}".strip()
                raise _held("hook failed", name, before, details) from None
            if changed:
                more = " and others" * (len(changed) > _MAX_LISTED_ATTRIBUTES)
                listed = ", ".join(changed[:_MAX_LISTED_ATTRIBUTES])
                preparation.hook_changes[name] = listed + more
        preparation.tags = context.tags
        preparation.destinations = context.destinations
        preparation.skips_routes = context.skips_routes

    async def _run(
        self, name: str, hook: Hook, context: InstanceContext, before: Attributes
    ) -> list[str]:
        """Run one hook, and return the names of the attributes that it has changed."""
        output = self._working.new_path()
        response = await self._runner.run(name, hook, str(self._working.path), context, str(output))
        for peer in context.destinations:
            if not (peer in self._settings.peers and self._settings.peers[peer].has_address):
                raise HookProblem(name, f"routes to {peer!r}, which is not a peer with an address")
        if not response.changed:
            return []
        try:
            after = await asyncio.to_thread(_read, output, self._limits)
        except MalformedDataSet as error:
            raise HookProblem(name, "made an invalid instance", str(error)) from None
        self._check_uids(name, before, after)
        proposed = patient_and_study(after)
        is_allowed = hook.may_change_patient or self._copy.decisions.accepted.get(name) == proposed
        if changes_patient(before, after) and not is_allowed:
            raise _held("hook changed patient", name, before, proposed=proposed)
        self._working.continue_with(output)
        return response.changed

    def _check_uids(self, name: str, before: Attributes, after: Attributes) -> None:
        for keyword in ("SOPClassUID", "SOPInstanceUID"):
            if text(before, keyword) != text(after, keyword):
                raise HookProblem(name, f"changed {keyword}, which no hook may change")
        for keyword in ("StudyInstanceUID", "SeriesInstanceUID"):
            if text(before, keyword) and not is_usable_uid(text(after, keyword)):
                raise HookProblem(name, f"left no valid {keyword}")


def _read(path: Path, limits: Limits) -> Attributes:
    """Return a file's UIDs, patient and study, and check that the whole file is well formed."""
    with disk_errors(), path.open("rb") as file:
        return identify_instance(file, _TAGS, limits=limits)[1]


def _held(
    cause: HoldCause,
    hook: str,
    before: Attributes,
    details: str = "",
    proposed: Attributes | None = None,
) -> MustBeHeld:
    study_uid = text(before, "StudyInstanceUID")
    return MustBeHeld(
        Hold(cause=cause, hook=hook, details=details, proposed=proposed or {}, study_uid=study_uid)
    )
