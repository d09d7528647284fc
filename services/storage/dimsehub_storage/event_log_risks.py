"""The report of settings with which the event log can lose events."""

import structlog

from dimsehub.contracts.calls.overview import AttentionItem
from dimsehub.platform.ports.event_log import EventLog
from dimsehub.util.wording import count

log = structlog.get_logger()

CHECK_INTERVAL = 30


class EventLogRisks:
    """Keeps the latest findings, so that Needs attention does not wait for the event log."""

    def __init__(self, event_log: EventLog) -> None:
        self._event_log = event_log
        self._topics_by_risk: dict[str, list[str]] = {}

    async def check(self) -> None:
        found = await self._event_log.unsafe_topics()
        for risk, topics in found.items():
            if topics != self._topics_by_risk.get(risk):
                log.warning("topics have an unsafe setting", topics=topics, reason=risk)
        self._topics_by_risk = found

    def items(self) -> list[AttentionItem]:
        return [
            AttentionItem(
                kind="service",
                what=f"Kafka may lose events in {count(len(topics), 'topic')}",
                cause=f"{risk} This concerns {', '.join(topics)}.",
            )
            for risk, topics in self._topics_by_risk.items()
        ]
