"""The calls behind the Exams page and the page of one exam."""

from collections.abc import AsyncGenerator, Callable

from dimsehub.contracts.call import Handlers
from dimsehub.contracts.calls.exams import SEARCH, TIMELINE, Exam, ExamFilter, Timeline
from dimsehub.contracts.calls.forwarding import StudyRequest
from dimsehub.errors import Unavailable
from dimsehub.platform.principal import current_principal
from dimsehub.settings import SettingsSource
from dimsehub_console.fan_out import FanOut
from dimsehub_console.pages.exam_search import find_exams
from dimsehub_console.pages.timeline import build_timeline


class ExamApi:
    """Handles `console/exams` and `console/timeline`."""

    def __init__(self, source: SettingsSource, new_fan_out: Callable[[], FanOut]) -> None:
        self._source = source
        self._new_fan_out = new_fan_out

    def handlers(self) -> Handlers:
        return SEARCH.handled_by(self._search) | TIMELINE.handled_by(self._timeline)

    async def _search(self, request: ExamFilter) -> AsyncGenerator[Exam]:
        services = self._new_fan_out()
        caller = current_principal.get()
        may_see_peers = not caller or caller.may("read")
        for exam in await find_exams(services, request):
            yield exam if may_see_peers else exam.model_copy(update={"peers": {}})
        # Without this error, the caller would conclude that an unlisted exam does not exist.
        if services.failures:
            reasons = "; ".join(services.failure_messages())
            raise Unavailable(f"The list of exams may be incomplete. {reasons}")

    async def _timeline(self, request: StudyRequest) -> AsyncGenerator[Timeline]:
        yield await build_timeline(self._new_fan_out(), self._source.current, request)
