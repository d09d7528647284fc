"""This module reads from a hub's metrics how far its services are behind the event log."""

import asyncio
import ssl
from contextlib import suppress

import httpx
from prometheus_client.parser import text_string_to_metric_families

_METRIC = "dimsehub_consumer_backlog_events"
_POLL_SECONDS = 2.0


class BacklogMonitor:
    """A BacklogMonitor polls the metrics URLs, and adds up the unhandled events."""

    def __init__(self, urls: list[str]) -> None:
        self._urls = urls
        self.events: int | None = None  # None while no URL reports a backlog
        self.urls_without_metric = {*urls}  # the URLs that have never returned the metric

    async def poll(self, tls: ssl.SSLContext | None) -> None:
        async with httpx.AsyncClient(trust_env=False, timeout=5, verify=tls or True) as client:
            while self._urls:
                pages = await asyncio.gather(*(self._read(client, url) for url in self._urls))
                found = {group: events for page in pages for group, events in page.items()}
                self.events = sum(found.values()) if found else None
                await asyncio.sleep(_POLL_SECONDS)

    async def _read(self, client: httpx.AsyncClient, url: str) -> dict[str, int]:
        """Return the backlog of each consumer group and topic.

        Each replica reports for its whole group, so the same key from two URLs must count only
        once.
        """
        found: dict[str, int] = {}
        with suppress(httpx.HTTPError, httpx.InvalidURL, ValueError):
            lines = (await client.get(url)).text.splitlines(keepends=True)
            metric_lines = "".join(line for line in lines if line.startswith(_METRIC))
            for family in text_string_to_metric_families(metric_lines):
                found |= {str(each.labels): int(each.value) for each in family.samples}
                self.urls_without_metric.discard(url)
        return found
