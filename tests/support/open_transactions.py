"""This program is a replica that takes three locks, each in another phase of the protocol.

It prints a line for each, and then waits to be frozen. The argument is the database's URL.
"""

import asyncio
import os
import sys
import time

from dimsehub.platform.adapters.postgres_tables import PostgresTables
from dimsehub.settings import PostgresSettings

GATE = 22  # The test holds this advisory lock until the large response may start.


def announce():
    os.write(1, b"locked\n")


def between_statements(db):
    announce()
    time.sleep(600)


def inside_a_request(db):
    def rows():
        yield from [("x" * 10_000,)] * 100
        announce()
        time.sleep(600)

    db.connection.cursor().executemany("SELECT length(%s)", rows())


def inside_a_response(db):
    announce()
    db.exec_driver_sql(f"SELECT pg_advisory_xact_lock({GATE}), repeat('x', 30000000)")
    time.sleep(600)


PHASES = [between_statements, inside_a_request, inside_a_response]


async def main(url):
    tables = PostgresTables(url, PostgresSettings(idle_timeout=3))

    def hold_lock(phase):
        return tables.write(lambda db: (tables.lock(db, [phase.__name__]), phase(db)))

    await asyncio.gather(*map(hold_lock, PHASES), return_exceptions=True)


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1]))
