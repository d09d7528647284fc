"""This module does the work of `dimsehub cohort`."""

import csv
import io
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from dimsehub.contracts.calls import cohorts as calls
from dimsehub.contracts.calls.jobs import IdRequest
from dimsehub.contracts.calls.media import DISCARD, EXPLAIN, MediaView
from dimsehub.errors import DimsehubError, UsageError, describe
from dimsehub.platform.adapters.http_calls import BlockingHttpCalls
from dimsehub.util.files import atomic_write, make_durable_folder
from dimsehub.util.wording import count
from dimsehub_cli import output
from dimsehub_cli.api_client import HubApi, build_request
from dimsehub_cli.commands.media import IfExists
from dimsehub_cli.commands.media.exporter import wait_for_order
from dimsehub_cli.commands.media.volume_writer import VolumeWriter, check_target

_MAX_ROWS_SHOWN = 20


@dataclass(frozen=True)
class CohortFiles:
    """These are the places to which a cohort and its two tables are written."""

    out: Path | None
    key_table: Path | None
    not_found: Path | None
    may_replace: bool

    @property
    def if_exists(self) -> IfExists:
        return IfExists.REPLACE if self.may_replace else IfExists.PROTECT

    def check(self, list_file: Path) -> None:
        """Refuse to overwrite a file by accident, or to put identifying data into the export."""
        private = [path for path in (list_file, self.key_table, self.not_found) if path]
        if len({path.resolve() for path in private}) < len(private):
            raise UsageError("The list, --key-table and --not-found must be different files.")
        if self.out:
            check_target(self.out, self.if_exists)
        for path in private:
            if self.out and path.resolve().is_relative_to(self.out.resolve()):
                raise UsageError(
                    f"{path} identifies the patients, so it must not be inside {self.out}."
                )
        for path in private[1:]:
            if path.exists() and not self.may_replace:
                raise UsageError(f"{path} exists already. Name another file, or use --replace.")


def export_cohort(
    api: HubApi, fields: Mapping[str, object], files: CohortFiles, as_json: bool
) -> None:
    """Order a cohort with these request fields, and write its volumes and its tables."""
    request = build_request(calls.EXPORT_COHORT, fields)
    with api.connect() as connection:
        placed = connection.one(calls.EXPORT_COHORT, request)
        order = placed.order
        for note in placed.notes:
            output.warn(note)
        try:
            try:
                order = wait_for_order(connection, order)
            finally:  # The rows that were not found may be why the order has failed.
                _report_not_found(connection, order.id, files.not_found)
            if files.out and files.key_table and not request.dry_run:
                # The keys come first, so that there is never an export without them.
                _write_private_file(files.key_table, _fetch_table(connection, order.id, "keys"))
                writer = VolumeWriter(connection, order, files.if_exists)
                for volume in order.volumes:
                    output.info(writer.write(volume, files.out), to_stderr=as_json)
                message = f"The key table is {files.key_table}. Keep it apart from the export."
                output.info(message, to_stderr=as_json)
        finally:
            with suppress(DimsehubError):  # This frees the space. The hub keeps the two tables.
                order = connection.one(DISCARD, IdRequest(id=order.id))
    _report_result(order, request.dry_run, as_json)


def _report_result(order: MediaView, is_dry_run: bool, as_json: bool) -> None:
    summary = order.cohort
    assert summary
    if as_json:
        output.print_model_json(order)
    else:
        studies = count(summary.studies or 0, "study")
        verb = "Found" if is_dry_run else "Exported"
        output.info(f"{verb} {studies} for a list of {count(summary.rows, 'row')}.")
    if failed := sum(omitted.is_fault for omitted in order.left_out):
        raise DimsehubError(f"{count(failed, 'instance')} could not be exported.")
    if summary.not_found:
        raise DimsehubError(f"The cohort lacks {count(summary.not_found, 'row')} of the list.")


def _report_not_found(connection: BlockingHttpCalls, order_id: str, path: Path | None) -> None:
    summary = connection.one(EXPLAIN, IdRequest(id=order_id)).cohort
    if not summary or summary.not_found is None:
        return
    table = _fetch_table(connection, order_id, "not-found")
    _, *rows = csv.reader(io.StringIO(table.decode("utf-8-sig"), newline=""))
    for number, *values, reason in rows[:_MAX_ROWS_SHOWN]:
        output.warn(f"Row {number} ({', '.join(filter(None, values))}): {reason}")
    if path:
        _write_private_file(path, table)
    if path and rows:
        output.warn(f"{path} lists the rows that are missing.")
    elif len(rows) > _MAX_ROWS_SHOWN:
        output.warn("More rows are missing. Use --not-found FILE to list them all.")


def _fetch_table(
    connection: BlockingHttpCalls, order_id: str, table: Literal["keys", "not-found"]
) -> bytes:
    request = calls.CohortTableRequest(id=order_id, table=table)
    return b"".join(chunk.data for chunk in connection.request(calls.COHORT_TABLE, request))


def _write_private_file(path: Path, content: bytes) -> None:
    try:
        make_durable_folder(path.parent)
        with atomic_write(path, mode=0o600) as file:
            file.write(content)
    except OSError as error:
        raise DimsehubError(f"Cannot write {path}: {describe(error)}.") from None
