"""This benchmark compares queries and ingest at 100,000 and at 1,000,000 indexed instances."""

import hashlib
import json
import os
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import psycopg

from benchmarks import ingest
from benchmarks.comparison import measure_alternately, print_row
from benchmarks.query_retrieve import QUERIES, query_measure, values_of
from dimsehub.archive.blob_names import blob_key, key_prefix
from dimsehub.dicom.uids import EXPLICIT
from dimsehub_storage.query import sql_filters
from tests.support.hubs import ClusterHub, EmbeddedHub
from tests.support.peers import CT
from tests.support.servers import Kafka, Postgres, Redis

FEW, MANY, IN_A_STUDY = 100_000, 1_000_000, 50
_LONG_AGO = datetime(2020, 1, 1, tzinfo=UTC)
_IMAGE = {"SOPClassUID": CT, "ImageType": "ORIGINAL\\PRIMARY\\AXIAL", "Rows": "512"}
_IMAGE |= {"Columns": "512", "BitsAllocated": "16", "AvailableTransferSyntaxUID": EXPLICIT}
_IMAGE |= dict.fromkeys(("ContentDate", "AcquisitionDate"), "20200101")
_IMAGE |= dict.fromkeys(("ContentTime", "AcquisitionTime"), "101500")

Rows = Iterator[dict[str, Any]]


def run(folder: Path, runs: int) -> None:
    with ExitStack() as stack:
        hubs = {}
        for count in (FEW, MANY):
            hubs[count] = hub = stack.enter_context(
                EmbeddedHub(_new_folder(folder / f"sqlite-{count}"))
            )
            fill_sqlite(hub.data / "storage.db", count)
        _compare("SQLite", hubs, folder, runs)
    with ExitStack() as stack:
        kinds = (Kafka, Redis, Postgres)
        servers = [stack.enter_context(kind(_new_folder(folder / kind.__name__))) for kind in kinds]
        for count in (FEW, MANY):
            home = _new_folder(folder / f"postgres-{count}")
            hubs[count] = hub = stack.enter_context(ClusterHub(home, *servers))
            _fill_postgres(hub.settings["postgres"]["url"], count)
        _compare("PostgreSQL", hubs, folder, runs)


def _new_folder(folder: Path) -> Path:
    folder.mkdir()
    return folder


def _compare(name: str, hubs: dict[int, Any], folder: Path, runs: int) -> None:
    print(f"\n{name}, queries or instances per second: median (lowest to highest)\n")
    print(f"| Work | {MANY:,} instances | {FEW:,} instances | Time ratio |\n|---|---|---|---|")
    for key, matches in QUERIES:
        rates = measure_alternately(
            {n: query_measure(hub, key, matches) for n, hub in hubs.items()}, folder, runs
        )
        print_row(f"{key}, {matches}", rates[MANY], rates[FEW])
    for hub in hubs.values():
        ingest.warm(hub, ingest.write_study(hub.folder / "warm-up", 128, 300))
    rates = measure_alternately({n: partial(_ingest, hub) for n, hub in hubs.items()}, folder, runs)
    print_row("Ingest of CT 128², 4 associations", rates[MANY], rates[FEW])


def _ingest(hub: Any, scratch: Path) -> float:
    files = ingest.write_studies(scratch, 128)
    os.sync()
    return ingest.rate_until_findable(hub, partial(ingest.storescu, 4), files)


def fill_sqlite(path: Path, count: int) -> None:
    """Write the index rows of `count` instances straight into a SQLite file."""
    with closing(sqlite3.connect(path, 60)) as db:
        db.execute("PRAGMA cache_size = -2000000")
        with db:
            for table, rows in _tables(count).items():
                first = next(rows)
                names = list(first)
                insert = f"INSERT INTO {table} ({', '.join(names)}) VALUES (:{', :'.join(names)})"
                db.execute(insert, first)
                db.executemany(insert, rows)
        db.execute("PRAGMA wal_checkpoint(TRUNCATE)")


def _fill_postgres(url: str, count: int) -> None:
    with psycopg.connect(url, autocommit=True) as db:
        for table, rows in _tables(count).items():
            first = next(rows)
            with db.cursor().copy(f"COPY {table} ({', '.join(first)}) FROM STDIN") as copy:
                copy.write_row([*first.values()])
                for row in rows:
                    copy.write_row([*row.values()])
            if "id" in first:
                db.execute(f"SELECT setval('{table}_id_seq', {count + 1})")
        db.execute("VACUUM ANALYZE")  # as autovacuum would have, in an archive that grew
        db.execute("CHECKPOINT")


def _tables(count: int) -> dict[str, Rows]:
    """Return each table's rows as the indexer would write them.

    UIDs are random, and no blobs exist.
    """
    studies = {n + 1: values_of(n) | _uids(n) for n in range(count // IN_A_STUDY)}
    patients = {values["PatientID"]: n for n, values in studies.items()}

    def row(number: int, values: Any, columns: dict[str, Any]) -> dict[str, Any]:
        return {"id": number, "attributes": json.dumps(values)} | columns

    def identified(number: int, columns: Any, **more: int) -> dict[str, Any]:
        own = columns(studies[number]) | {"identity": _digest(number)[:32]}
        return row(number, studies[number], own | more)

    def instance(n: int) -> dict[str, Any]:
        own = {"uid": _uid(n), "sop_class_uid": CT, "blob_key": _key(n)}
        return row(
            n + 1, _IMAGE | {"SOPInstanceUID": _uid(n)}, own | {"series": n // IN_A_STUDY + 1}
        )

    version_defaults = {"sop_class_uid": CT, "transfer_syntax_uid": EXPLICIT, "size": 530_000}
    version_defaults |= {"data_offset": 350, "is_corrected": False}
    return {
        "patients": (identified(n, sql_filters.patient_columns) for n in patients.values()),
        "studies": (
            identified(n, sql_filters.study_columns, patient=patients[values["PatientID"]])
            for n, values in studies.items()
        ),
        "series": (
            row(n, {"Modality": "CT"}, {"study": n, "uid": _uid(-n), "modality": "CT"})
            for n in studies
        ),
        "instances": map(instance, range(count)),
        "versions": (
            version_defaults
            | {"blob_key": _key(n), "sop_instance_uid": _uid(n), "sha256": _digest(n)}
            for n in range(count)
        ),
    }


def _uids(number: int) -> dict[str, str]:
    return {"StudyInstanceUID": _uid(number + MANY), "StudyTime": "101500"}


def _digest(number: int) -> str:
    return hashlib.sha256(str(number).encode()).hexdigest()


def _uid(number: int) -> str:
    return f"2.25.{int(_digest(number)[:32], 16)}"


def _key(number: int) -> str:
    return blob_key(key_prefix(_LONG_AGO + timedelta(seconds=number)), _digest(number))
