"""This module reads a hub's health checks, and damages files to make those checks fail."""

import sqlite3
from contextlib import closing

from tests.support.processes import wait_until
from tests.support.servers import http


def failing_check(service, name):
    """Wait until a check in /readyz fails, and return its message."""

    def failure():
        response = http.get(f"{service.url}/readyz")
        result = response.json()["checks"][name]
        assert result == "ok" or response.status_code == 503
        return result != "ok" and result

    return wait_until(failure)


def passes_the_kubernetes_probe(service):
    return http.get(f"{service.url}/readyz?allow=degraded").is_success


def attention_for(hub, check):
    """Return the causes that Needs attention shows for a health check."""
    (overview,) = hub.console.call("console/overview")
    return [each["cause"] for each in overview["attention"] if f'"{check}"' in each["what"]]


def zero_page(path, table):
    """Zero the first page of a table in a SQLite file."""
    with closing(sqlite3.connect(path, 30)) as db:
        wait_until(lambda: not db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0])
        (size,) = db.execute("PRAGMA page_size").fetchone()
        (page,) = db.execute(
            "SELECT rootpage FROM sqlite_master WHERE name = ?", [table]
        ).fetchone()
    overwrite(path, (page - 1) * size, bytes(size))


def overwrite(path, offset, data):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(data)
