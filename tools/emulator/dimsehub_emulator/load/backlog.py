"""How far a hub's services are behind the log, from their metrics."""

import asyncio
import ssl
from contextlib import suppress

import httpx
from prometheus_client.parser import text_string_to_metric_families

_METRIC = "dimsehub_consumer_backlog_events"
_POLL_SECONDS = 2.0


class BacklogMonitor:
    def __init__(self, urls: list[str]) -> None:
        self._urls = urls
        self.events: int | None = None  # None while nothing tells
        self.silent = {*urls}  # those that have never had it

    async def follow(self, tls: ssl.SSLContext | None) -> None:
        async with httpx.AsyncClient(trust_env=False, timeout=5, verify=tls or True) as client:
            while self._urls:
                pages = await asyncio.gather(*(self._read(client, url) for url in self._urls))
                found = {group: events for page in pages for group, events in page.items()}
                self.events = sum(found.values()) if found else None
                await asyncio.sleep(_POLL_SECONDS)

    async def _read(self, client: httpx.AsyncClient, url: str) -> dict[str, int]:
        """By group and topic, since each replica tells of its whole group."""
        found: dict[str, int] = {}
        with suppress(httpx.HTTPError, httpx.InvalidURL, ValueError):
            lines = (await client.get(url)).text.splitlines(keepends=True)
            wanted = "".join(line for line in lines if line.startswith(_METRIC))
            for family in text_string_to_metric_families(wanted):
                found |= {str(each.labels): int(each.value) for each in family.samples}
                self.silent.discard(url)
        return found
