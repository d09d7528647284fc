"""Detection of damage in the SQLite files of an embedded hub, and repair advice for each file."""

import sqlite3
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path

_SHORTEST_PAUSE = 10.0
_PAUSE_PER_SECOND_OF_WORK = 200

_MOVE_AWAY = "Stop the hub, and move that file and its -wal and -shm files to a safe place."
_REBUILT = {
    "storage.db": "Then run `dimsehub reindex`, which rebuilds the index from the blobs. "
    "No image is lost. You lose the send jobs, the record of what each peer holds and the list of "
    "deletions.",
    "events.db": "Then start the hub. No image is lost. You lose the dead letters, and the "
    "commitment requests, MPPS messages, prints and audit entries that no service has handled yet.",
}
# What each of the other files holds, and the side effect of going back to an earlier copy of it.
_NOT_REBUILT = {
    "commitment.db": (
        "all commitment transactions, so a device that still waits for a report must ask again",
        "may send reports a second time",
    ),
    "worklist.db": (
        "all orders and MPPS records, so the RIS must send its open orders again",
        "may forward MPPS messages a second time",
    ),
    "print.db": (
        "the list of prints and the prints that are still queued; finished PDFs stay",
        "may print films a second time",
    ),
    "media.db": (
        "the list of media and the discs that are still queued",
        "may write discs a second time",
    ),
    "console.db": (
        "the whole audit trail, all named tokens and the queued webhooks",
        "makes the tokens that were revoked since then valid again",
    ),
}


def repair_advice(path: Path) -> str:
    """Return a message that says how to repair this damaged file, and what the repair loses."""
    if path.name in _REBUILT:
        return f"{path} is damaged. {_MOVE_AWAY} {_REBUILT[path.name]}"
    content, side_effect = _NOT_REBUILT.get(path.name, ("all that it holds", "may repeat work"))
    return (
        f"{path} is damaged, and the hub cannot rebuild it. {_MOVE_AWAY} "
        f"Then copy {path.name} from the tables-* folder of the latest backup, which loses the "
        f"changes since that backup and {side_effect}. Starting without the file loses {content}."
    )


def is_damage_error(error: BaseException | None) -> bool:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def is_damaged(db: sqlite3.Connection, *, table_by_table: bool = False) -> bool:
    """Read every page of the database, and return whether its structure is damaged.

    Checking table by table skips the free pages, but lets a running hub empty its write-ahead log
    between two tables.
    """
    try:
        tables = db.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
        if table_by_table:
            checks = [("SELECT * FROM pragma_quick_check(?)", [table]) for (table,) in tables]
        else:
            checks = [("SELECT * FROM pragma_quick_check", [])]
        for statement, parameters in checks:
            findings = db.execute(statement, parameters).fetchall()
            # Only faults in the file's structure start with asterisks. The others concern values.
            if any(finding.startswith("***") for (finding,) in findings):
                return True
    except sqlite3.DatabaseError as error:
        if not is_damage_error(error):
            raise
        return True
    return False


class DamageScan:
    """Reads a whole file periodically in a thread, to find damage before a request does.

    The pause between two scans grows with the file, so that scanning takes 0.5% of the time.
    """

    def __init__(self, path: Path, on_damage: Callable[[], object]) -> None:
        self._uri = f"{path.absolute().as_uri()}?mode=ro"
        self._on_damage = on_damage
        self._due = 0.0
        self._is_stopped = False

    def start_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self._due = float("inf")
            threading.Thread(target=self._scan, name="damage-scan", daemon=True).start()

    def stop(self) -> None:
        self._is_stopped = True

    def _scan(self) -> None:
        began = time.monotonic()
        # A new connection has no cached pages. Errors other than damage show up in normal use.
        with suppress(sqlite3.Error), closing(sqlite3.connect(self._uri, uri=True)) as db:
            db.set_progress_handler(lambda: self._is_stopped, 1_000_000)
            if is_damaged(db, table_by_table=True):
                self._on_damage()
        ended = time.monotonic()
        self._due = ended + max(_SHORTEST_PAUSE, _PAUSE_PER_SECOND_OF_WORK * (ended - began))
