"""Pass an HL7 message, and the orders in it, through the site's hooks.

A message that a hook does not pass is refused. The HL7 log keeps it, so it can be replayed.
"""

import asyncio
from dataclasses import dataclass, field

from dimsehub.archive.identity import same_name
from dimsehub.hooks import Hl7Context, OrderContext
from dimsehub.platform.hooks.runner import HookProblem, HookRunner
from dimsehub.settings import Hl7Sender, SettingsSource
from dimsehub_worklist.hl7v2.adt import prior_identifiers
from dimsehub_worklist.hl7v2.datatypes import person_name
from dimsehub_worklist.hl7v2.messages import Message, all_segments
from dimsehub_worklist.hl7v2.order_mapping import is_order, read_orders
from dimsehub_worklist.hl7v2.patients import patient_identifiers
from dimsehub_worklist.orders.drafts import Batch, ErrorCode, InvalidOrder
from dimsehub_worklist.orders.worklist_hooks import require_same_patient


class RefusedByHook(InvalidOrder):
    """A hook has failed on a message, or has held it. The sender does not get `details`."""

    def __init__(self, problem: HookProblem) -> None:
        super().__init__(str(problem), ErrorCode.INTERNAL)
        self.details = problem.details


@dataclass
class HookedMessage:
    """A message as the hooks have left it."""

    message: Message
    batches: list[Batch] | None = None  # its orders, if a hook has seen them
    changed_by: list[str] = field(default_factory=list)
    ignored_by: str = ""
    is_duplicate: bool = False  # it was applied earlier, so the hooks have not seen it again

    @property
    def remark(self) -> str:
        """The sentences about the hooks, for the HL7 log."""
        return "".join(f" The hook {name} changed it." for name in dict.fromkeys(self.changed_by))


class Hl7Hooks:
    """Runs the hooks with `on = "hl7"`, and then those with `on = "order"`."""

    def __init__(self, source: SettingsSource, runner: HookRunner) -> None:
        self._source = source
        self._runner = runner

    @property
    def is_in_use(self) -> bool:
        settings = self._source.current
        return bool(settings.hooks_for("hl7") or settings.hooks_for("order"))

    async def apply(self, message: Message, sender: Hl7Sender, host: str) -> HookedMessage:
        """Return the outcome of the hooks, or raise `RefusedByHook`."""
        hooked = HookedMessage(message)
        try:
            await self._apply_to_message(hooked, sender, host)
            if not hooked.ignored_by and is_order(hooked.message):
                await self._apply_to_orders(hooked, sender)
        except HookProblem as problem:
            raise RefusedByHook(problem) from None
        return hooked

    async def _apply_to_message(self, hooked: HookedMessage, sender: Hl7Sender, host: str) -> None:
        context = Hl7Context(host)
        for name, hook in self._source.current.hooks_for("hl7").items():
            response = await self._runner.run(name, hook, hooked.message.text, context)
            if context.is_ignored:
                hooked.ignored_by = name
                return
            if response.item is None:
                continue
            try:
                changed = await asyncio.to_thread(Message, response.item, hooked.message.codec)
            except InvalidOrder as error:
                raise HookProblem(name, "made an invalid message", str(error)) from None
            if not (
                hook.may_change_patient or _have_same_patients(hooked.message, changed, sender)
            ):
                raise HookProblem(name, "changed the patient, without `may_change_patient`")
            hooked.message = changed
            hooked.changed_by.append(name)

    async def _apply_to_orders(self, hooked: HookedMessage, sender: Hl7Sender) -> None:
        hooks = self._source.current.hooks_for("order")
        context = OrderContext(hooked.message.text)
        hooked.batches = await asyncio.to_thread(read_orders, hooked.message, sender)
        for draft in (draft for batch in hooked.batches for draft in batch.drafts):
            for name, hook in hooks.items():
                response = await self._runner.run(name, hook, draft.attributes, context)
                if response.item is not None:
                    require_same_patient(name, hook, draft.attributes, response.item)
                    draft.attributes = response.item
                    hooked.changed_by.append(name)


def _have_same_patients(one: Message, other: Message, sender: Hl7Sender) -> bool:
    """Return whether two messages have the same identifiers, birth dates and names."""

    def facts(message: Message) -> object:
        pids = all_segments(message.segments, "PID")
        return (
            patient_identifiers(message.segments, sender),
            [(patient_identifiers([pid], sender), pid.text(7)[:8]) for pid in pids],
            [prior_identifiers(mrg, sender) for mrg in all_segments(message.segments, "MRG")],
        )

    def names(message: Message) -> list[str]:
        return [person_name(pid, 5) for pid in all_segments(message.segments, "PID")]

    return facts(one) == facts(other) and all(
        first == second or same_name(first, second)
        for first, second in zip(names(one), names(other), strict=True)
    )
