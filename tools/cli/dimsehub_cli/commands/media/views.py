"""This module prints media orders."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from dimsehub.util.wording import count, size
from dimsehub_cli import output

if TYPE_CHECKING:
    from dimsehub.contracts.calls.media import MediaView, VolumeView


def show_orders(orders: Sequence["MediaView"], as_json: bool) -> None:
    output.print_list(orders, "order", _row, as_json)


def show_order(order: "MediaView", as_json: bool) -> None:
    overrides = {
        "volumes": [describe_volume(volume) for volume in order.volumes],
        "left_out": [f"{omitted.sop_instance_uid}: {omitted.reason}" for omitted in order.left_out],
        "state": _describe_state(order),
        "percent": None,
        "subjects": None,
        "written": count(order.written, "volume") if order.to else None,
    }
    output.print_details(order, as_json, overrides)


def describe_volume(volume: "VolumeView") -> str:
    contents = f"{count(volume.instances, 'instance')}, {size(volume.size)}"
    return f"Volume {volume.number} ({volume.file_set_id}): {contents}"


def _describe_state(order: "MediaView") -> str:
    if order.state in ("preparing", "writing"):
        return f"{order.state} {order.percent}%"
    return order.state


def _row(order: "MediaView") -> output.Row:
    patient = order.patients[0] if order.patients else ""
    if len(order.patients) > 1:
        patient += ", …"
    return {
        "ID": order.id,
        "Created": order.created,
        "From": order.peer,
        "To": order.to,
        "Patient": patient,
        "Volumes": len(order.volumes) or None,
        "State": _describe_state(order),
        "Reason": order.reason,
    }
