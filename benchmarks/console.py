"""This benchmark times the exam search, a timeline and the overview, at two archive sizes."""

import json
import random
import re
import sqlite3
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from datetime import UTC, datetime, timedelta
from itertools import product, repeat
from pathlib import Path
from typing import Any

from benchmarks.comparison import print_row
from dimsehub.archive.blob_names import blob_key, key_prefix
from dimsehub.archive.index_columns import name_columns
from tests.support import peers, workflow
from tests.support.commitment_peers import Archive, delivery_states
from tests.support.http_api import call_api, post
from tests.support.hubs import EmbeddedHub
from tests.support.instances import instance
from tests.support.processes import wait_until

FEW, MANY = 10_000, 100_000
EACH_DAY = 100  # A larger archive therefore covers more days.
NOW = datetime.now(UTC)
SYLLABLES = ["".join(each) for each in product("smbhkltrdn", "aeiou")]
FAMILY_NAMES = ["".join(each).title() for each in product(SYLLABLES, SYLLABLES, ("n", "rg", "th"))]
GIVEN_NAMES = ["".join(each).title() for each in product("jpvcg", "aeiou", SYLLABLES[:12])]
random.Random(0).shuffle(FAMILY_NAMES)
MODALITIES = {"CR": 450, "CT": 350, "MR": 150, "XA": 49, "NM": 1}
# The rows that one exam leaves, in the order of their foreign keys.
TABLES = {
    "storage": "patients studies series instances versions receipts custody storage_jobs",
    "worklist": "orders steps step_links",
    "commitment": "transactions transaction_studies commitment_jobs",
}
NAME, DAY, UIDS = "Family^Given", "19990909", "2.25.4242"


def run(folder: Path, runs: int) -> None:
    with ExitStack() as stack:
        hubs = {count: stack.enter_context(_hub(folder, count)) for count in (FEW, MANY)}
        print("\nMilliseconds: median (lowest to highest)\n")
        print(f"| Request | Results | {FEW:,} studies | {MANY:,} studies | Time ratio |")
        print("|---|---|---|---|---|")
        for label in _requests(FEW):
            calls = {count: (hub, *_requests(count)[label]) for count, hub in hubs.items()}
            result_counts = [
                len(call_api(hub, route, **request)) for hub, route, request in calls.values()
            ]
            times: dict[int, list[float]] = {count: [] for count in hubs}
            for turn in range(8 * runs):
                for count in (FEW, MANY) if turn % 2 else (MANY, FEW):
                    hub, route, request = calls[count]
                    began = time.perf_counter()
                    post(hub, route, **request).raise_for_status()
                    times[count].append((time.perf_counter() - began) * 1000)
            print_row(f"{label} | {result_counts[0]}, {result_counts[1]}", *times.values())


def _requests(count: int) -> dict[str, tuple[str, dict[str, Any]]]:
    """Return each route and request, by label. Searches by ID or date find the oldest exams."""
    first, common = NOW.date() - timedelta(count // EACH_DAY), FAMILY_NAMES[0]
    month = {"since": str(first), "until": str(first + timedelta(30))}
    searches: dict[str, dict[str, Any]] = {
        "The latest exams": {},
        "One letter": {"text": "m"},
        "The most common family name": {"text": common},
        "That name with the most common given name": {"text": f"{common} {GIVEN_NAMES[0]}"},
        "That name with a modality": {"text": common, "modality": "MR"},
        "A rare family name": {"text": FAMILY_NAMES[3000]},
        "A name that nobody has": {"text": "Xylophone"},
        "A patient ID": {"text": "P0000007"},
        "An accession number": {"text": "A0000007"},
        "A day": {"since": str(first + timedelta(1)), "until": str(first + timedelta(1))},
        "A month": month,
        "A modality": {"modality": "XA"},
        "A modality in a month": month | {"modality": "XA"},
    }
    return {label: ("console/exams", request) for label, request in searches.items()} | {
        "A timeline": ("console/timeline", {"study": f"{UIDS}7.1"}),
        "The overview": ("console/overview", {}),
    }


def _hub(folder: Path, count: int) -> EmbeddedHub:
    """Return a stopped hub with `count` exams. All but one are copies of the first one's rows."""
    (home := folder / f"hub-{count}").mkdir()
    with Archive() as archive:
        settings = {"peers": archive.as_peer(commitment=True), "routes": [{"to": [archive.title]}]}
        with (hub := EmbeddedHub(home, settings)):
            _perform(hub)
            hub.console.stop()
    exams = list(_exams(count))
    for service, tables in TABLES.items():
        with closing(sqlite3.connect(hub.data / f"{service}.db")) as db, db:
            for table in tables.split():
                _copy(db, table, exams)
            if service == "storage":
                words = ((word, e["patient"]) for e in exams for word in e["words"])
                db.executemany("INSERT INTO patient_words (word, patient) VALUES (?, ?)", words)
    return hub


def _perform(hub: EmbeddedHub) -> None:
    """Run one exam through the hub, from its order to its storage commitment."""
    own = {"PatientID": "P-number", "AccessionNumber": "A-number", "PatientName": NAME}
    own["StudyInstanceUID"] = f"{UIDS}.1"
    (order,) = workflow.place_orders(hub, workflow.order(**own, **{workflow.DATE: DAY}))
    step = workflow.n_create(hub, workflow.mpps_start(order), f"{UIDS}.2")
    uids = {"SeriesInstanceUID": f"{UIDS}.3", "SOPInstanceUID": f"{UIDS}.4"}
    peers.store_ok(hub, image := instance(**own, **uids, StudyDate=DAY))
    workflow.n_set(hub, step, workflow.mpps_end([image]))
    wait_until(lambda: delivery_states(hub, image) == {"ARCHIVE": "committed"})
    workflow.explain_mpps(hub, step)  # This call records that the exam is complete.


def _exams(count: int) -> Iterator[dict[str, Any]]:
    """Yield each exam's values, by column. About 1 in 70 has the most common family name."""
    choices = random.Random(1).choices
    family, given = (
        choices(names, [1 / (rank + 10) for rank in range(len(names))], k=count)
        for names in (FAMILY_NAMES, GIVEN_NAMES)
    )
    modalities = choices([*MODALITIES], [*MODALITIES.values()], k=count)
    for n in range(2, count + 1):
        name, age = f"{family[n - 1]}^{given[n - 1]}", count - n + 1
        received = NOW - timedelta(age / EACH_DAY)
        texts = {
            NAME: name,
            NAME.lower(): name.lower(),
            DAY: f"{received:%Y%m%d}",
            UIDS: f"{UIDS}{n}",
        }
        texts |= {"-number": f"{n:07}", '"CT"': json.dumps(modalities[n - 1])}
        # All within the 30 days for which jobs are kept, or the bigger archive would have no more.
        changed = NOW.timestamp() - 29 * 86400 * age / count
        yield {
            **name_columns({"PatientName": name}),
            **dict.fromkeys(("patient", "study", "series"), n),
            **dict.fromkeys(("id", "identity", "job", "batch", "owner", "order_id"), f"{n:016x}"),
            **dict.fromkeys(("created_at", "changed_at", "due_at", "queued_at"), changed),
            "blob_key": blob_key(key_prefix(received), "0" * 64),
            "modality": modalities[n - 1],
            "words": name.lower().split("^"),
            "texts": texts,
        }


def _copy(db: sqlite3.Connection, table: str, exams: list[dict[str, Any]]) -> None:
    """Insert a copy of the table's first row for each exam, with that exam's values."""
    rows = db.execute(f"SELECT * FROM {table} LIMIT 1")
    template = dict(zip((column[0] for column in rows.description), rows.fetchone(), strict=True))

    def values(column: str, own: Any) -> Iterable[object]:
        column = "study" if column == "id" and isinstance(own, int) else column
        if isinstance(exams[0].get(column, ...), type(own)):
            return (exam[column] for exam in exams)
        if placeholders := [
            old for old in exams[0]["texts"] if isinstance(own, str) and old in own
        ]:
            parts = re.split(f"({'|'.join(map(re.escape, placeholders))})", own)
            return ("".join([exam["texts"].get(part, part) for part in parts]) for exam in exams)
        return repeat(own, len(exams))

    copies = zip(*(values(*each) for each in template.items()), strict=True)
    db.executemany(f"INSERT INTO {table} VALUES ({', '.join('?' * len(template))})", copies)
