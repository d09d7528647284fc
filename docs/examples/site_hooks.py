"""Example hooks. docs/guides/hooks.md shows the settings that turn them on."""

import hl7
from pydicom import Dataset

from dimsehub.hooks import Hl7Context, Hold, InstanceContext, OrderContext, WorklistContext


def triage(dataset: Dataset, context: InstanceContext) -> Dataset:
    """Hold images without a Patient ID, and send stroke exams to the stroke unit as well."""
    if not dataset.get("PatientID"):
        raise Hold("The image has no Patient ID.")
    if "stroke" in (dataset.get("StudyDescription") or "").lower():
        context.tag("stroke")
        context.route_to("STROKE")
    if not dataset.get("InstitutionName"):
        dataset.InstitutionName = "General Hospital"
    return dataset


def shorten_worklist(item: Dataset, context: WorklistContext) -> Dataset:
    """Hide research exams from an old scanner, which also fails on long descriptions."""
    description = item.get("RequestedProcedureDescription") or ""
    if description.startswith("Research"):
        context.hide()
    item.RequestedProcedureDescription = description[:16]
    return item


def read_fasting(order: Dataset, context: OrderContext) -> Dataset:
    """Copy a note from the site's own segment ZPR into the order."""
    for segment in context.message:
        if str(segment[0]) == "ZPR":
            order.PatientState = str(segment[1])
    return order


def ignore_laboratory(message: hl7.Message, context: Hl7Context) -> hl7.Message:
    """Ignore the laboratory's messages, and correct a modality code that the RIS gets wrong."""
    if message["MSH.3"] == "LAB":
        context.ignore()
    for segment in message:
        if str(segment[0]) == "OBR" and len(segment) > 24 and str(segment[24]) == "MRI":
            segment[24] = "MR"
    return message
