"""Pass the items of a worklist response through the site's hooks.

An item that a hook does not pass is left out of the response. Needs attention lists it until it has
passed for that device, or until its order is closed.
"""

import time
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import partial

import sqlalchemy as sa

from dimsehub.archive.identity import changes_patient
from dimsehub.contracts.calls.overview import AttentionItem
from dimsehub.dicom.attributes import Attributes
from dimsehub.errors import Unavailable
from dimsehub.hooks import WorklistContext
from dimsehub.platform.hooks.runner import HookProblem, HookRunner, HookTimeout
from dimsehub.platform.ports.tables import Tables
from dimsehub.settings import SettingsSource
from dimsehub.settings.hooks import Hook
from dimsehub.util.wording import count
from dimsehub_worklist.orders.order import Order
from dimsehub_worklist.tables import hook_problems, orders

Match = tuple[Attributes, Order]

_MAX_TIMEOUTS = 2  # a hook that always hangs must not make a device wait once for each item


class WorklistHooks:
    """Runs the hooks with `on = "worklist"`, and remembers the items that they did not pass."""

    def __init__(self, source: SettingsSource, tables: Tables, runner: HookRunner) -> None:
        self._source = source
        self._tables = tables
        self._runner = runner

    async def apply(self, calling_ae: str, matches: list[Match]) -> list[Match]:
        """Return the matches that the device gets, as the hooks have changed them."""
        hooks = self._source.current.hooks_for("worklist", calling_ae)
        if not (hooks and matches):
            return matches
        shown = []
        problems: dict[str, HookProblem | None] = {}
        try:
            for item, order in matches:
                try:
                    if changed := await self._apply_to_item(hooks, calling_ae, item):
                        shown.append((changed, order))
                    problems[order.id] = None
                except HookProblem as problem:
                    problems[order.id] = problem
                    timeouts = sum(isinstance(each, HookTimeout) for each in problems.values())
                    if timeouts >= _MAX_TIMEOUTS:
                        raise Unavailable(f"The hook {problem.hook} does not respond") from None
        finally:
            await self._record(calling_ae, problems)
        return shown

    async def attention_items(self) -> Sequence[AttentionItem]:
        if not (hooks := self._source.current.hooks_for("worklist")):
            return []
        column = hook_problems.c
        query = sa.select(
            column.calling_ae, column.problem, sa.func.count(), sa.func.max(column.time)
        ).join(orders, orders.c.id == column.order_id)
        query = query.where(orders.c.is_open == sa.true(), column.hook.in_(hooks))
        grouped = query.group_by(column.calling_ae, column.problem)
        return [
            AttentionItem(
                kind="hold",
                what=f"The worklist of {calling_ae} lacks {count(number, 'item')}",
                cause=f"{problem} Repair the hook or the order, and query the worklist again.",
                time=datetime.fromtimestamp(latest, UTC),
                peer=calling_ae,
            )
            for calling_ae, problem, number, latest in await self._tables.read(
                lambda db: db.execute(grouped).all()
            )
        ]

    async def _apply_to_item(
        self, hooks: dict[str, Hook], calling_ae: str, item: Attributes
    ) -> Attributes | None:
        context = WorklistContext(calling_ae)
        for name, hook in hooks.items():
            response = await self._runner.run(name, hook, item, context)
            if context.is_hidden:
                return None
            if response.item is not None:
                require_same_patient(name, hook, item, response.item)
                item = response.item
        return item

    async def _record(self, calling_ae: str, problems: dict[str, HookProblem | None]) -> None:
        """Store the new problems, and delete those of the items that have now passed."""
        is_listed = hook_problems.c.calling_ae == calling_ae, hook_problems.c.order_id.in_(problems)
        listed = sa.select(hook_problems.c.order_id).where(*is_listed)
        rows = [
            {"order_id": key, "hook": each.hook, "problem": str(each), "time": time.time()}
            for key, each in problems.items()
            if each
        ]
        if rows or await self._tables.read(lambda db: db.scalar(listed)):
            await self._tables.write(partial(self._replace, calling_ae, is_listed, rows))

    def _replace(
        self,
        calling_ae: str,
        conditions: Sequence[sa.ColumnElement[bool]],
        rows: Sequence[dict[str, object]],
        db: sa.Connection,
    ) -> None:
        self._tables.lock(db, [f"hook problems {calling_ae}"])
        db.execute(hook_problems.delete().where(*conditions))
        if rows:
            db.execute(hook_problems.insert().values(calling_ae=calling_ae), list(rows))


def require_same_patient(name: str, hook: Hook, before: Attributes, after: Attributes) -> None:
    """Raise `HookProblem` if a hook has changed the patient or the study, and may not do that."""
    if changes_patient(before, after) and not hook.may_change_patient:
        raise HookProblem(name, "changed the patient or the study, without `may_change_patient`")
