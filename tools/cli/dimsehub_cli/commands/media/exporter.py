"""This module does the work of `dimsehub media export` and `dimsehub media save`."""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from dimsehub.contracts.calls import media as calls
from dimsehub.contracts.calls.jobs import IdRequest
from dimsehub.contracts.calls.media import ExportRequest, MediaView
from dimsehub.dicom.media_profiles import find_media_profile
from dimsehub.errors import DimsehubError, UsageError
from dimsehub.platform.adapters.http_calls import BlockingHttpCalls
from dimsehub.util.wording import count, size
from dimsehub_cli import output
from dimsehub_cli.api_client import HubApi, build_request
from dimsehub_cli.commands.media import IfExists
from dimsehub_cli.commands.media.views import describe_volume
from dimsehub_cli.commands.media.volume_writer import VolumeWriter, check_target

_MAX_OMITTED_SHOWN = 20


def export_medium(
    api: HubApi,
    fields: Mapping[str, object],
    out: Path | None,
    if_exists: IfExists,
    wait: bool,
    as_json: bool,
) -> None:
    """Place a media order with these request fields, and write its volumes to `out` if given."""
    request = build_request(calls.EXPORT, fields)
    if out:
        check_target(out, if_exists)
    elif if_exists is not IfExists.PROTECT:
        raise UsageError(f"--{if_exists} needs --out. For a burner, use its setting `append`.")
    with api.connect() as connection:
        order = connection.one(calls.EXPORT, request)
        try:
            if request.to and not (wait or request.dry_run):
                message = f"Queued. `dimsehub media explain {order.id}` shows the progress."
                output.info(message, to_stderr=as_json)
            else:
                order = wait_for_order(connection, order)
            for volume in order.volumes:
                if request.dry_run:
                    on_disc = size(volume.size_on_disc)
                    message = f"{describe_volume(volume)}, at most {on_disc} on a disc."
                elif out:
                    writer = VolumeWriter(connection, order, if_exists, _capacity(request))
                    message = writer.write(volume, out)
                else:
                    message = f"{describe_volume(volume)}, written at {request.to}."
                output.info(message, to_stderr=as_json)
        finally:
            if not request.to:  # The hub's prepared files hold patient data, and have no other use.
                with suppress(DimsehubError):
                    order = connection.one(calls.DISCARD, IdRequest(id=order.id))
    if as_json:
        output.print_model_json(order)
    failed = sum(omitted.is_fault for omitted in order.left_out)
    if failed:
        raise DimsehubError(f"{count(failed, 'instance')} could not be exported.")


def save_order(api: HubApi, order_id: str, out: Path, if_exists: IfExists) -> None:
    """Write the volumes of an existing order, or their labels if `out` is a .png file."""
    check_target(out, if_exists)
    with api.connect() as connection:
        order = connection.one(calls.EXPLAIN, IdRequest(id=order_id))
        if not order.volumes:
            raise UsageError(f"Order {order_id} is {order.state}, and has no volume yet.")
        writer = VolumeWriter(connection, order, if_exists)
        write = writer.write_label if out.suffix.lower() == ".png" else writer.write
        for volume in order.volumes:
            output.info(write(volume, out))


def wait_for_order(connection: BlockingHttpCalls, order: MediaView) -> MediaView:
    """Show the progress of an order, and return its final state. Raise if it did not succeed."""
    shown_reason = ""
    with output.progress_bar("Exporting", 100) as set_progress:
        for update in connection.request(calls.WATCH, IdRequest(id=order.id)):
            order = update
            set_progress(order.percent)
            if order.state == "waiting" and order.reason != shown_reason:
                shown_reason = order.reason
                output.warn(f"Order {order.id} is waiting. {order.reason}")
    _report_omitted(order)
    if order.state in ("failed", "cancelled"):
        raise DimsehubError(order.reason or "The order was cancelled.")
    return order


def _report_omitted(order: MediaView) -> None:
    for omitted in order.left_out[:_MAX_OMITTED_SHOWN]:
        report = output.error if omitted.is_fault else output.warn
        report(f"{omitted.sop_instance_uid}: {omitted.reason}")
    not_shown = order.left_out[_MAX_OMITTED_SHOWN:]
    for reason, number in Counter(omitted.reason for omitted in not_shown).items():
        output.warn(f"{number:,} more: {reason}")
    if not_shown:
        output.warn(f"`dimsehub media explain {order.id}` lists them all.")


def _capacity(request: ExportRequest) -> int | None:
    if request.capacity:
        return request.capacity
    return find_media_profile(request.profile).capacity if request.profile else None
