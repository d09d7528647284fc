"""This module renders the commissioning report as an HTML page."""

from dimsehub_emulator.html_pages import render_page
from dimsehub_emulator.report import CommissioningReport, Negotiation, StepReport


def report_page(report: CommissioningReport) -> str:
    return render_page(
        "commissioning.html",
        title=f"{report.device}: {report.scenario}",
        report=report,
        distinct_associations=_distinct_associations,
    )


def _distinct_associations(step: StepReport) -> list[tuple[Negotiation, int]]:
    """Return each distinct negotiation, with the number of associations that had it."""
    distinct = {each.model_dump_json(): each for each in step.associations}
    return [(each, step.associations.count(each)) for each in distinct.values()]
