"""This test checks that the emulator's HTML reports show text from peers and users as text."""

from datetime import UTC, datetime

from dimsehub_emulator.report import CommissioningReport
from dimsehub_emulator.report_page import report_page


def test_markup_in_any_field_of_the_commissioning_report_stays_text():
    markup = '<script>"Doe"^&'

    def fields(names):
        return dict.fromkeys(names.split(), markup)

    association = fields("calling_ae called_ae peer_implementation") | {
        "peer_max_pdu": 0,
        "window": 1,
        "accepted": [(markup, markup)],
        "refused": [markup],
        "extended": {markup: markup},
    }
    step = fields("service title peer summary") | {
        "associations": [association],
        "messages": [fields("operation about status") | {"milliseconds": 1}],
        "findings": [fields("check what device remedy") | {"severity": "failed"}],
    }
    report = CommissioningReport(
        **fields("device scenario"), started=datetime.now(UTC), studies=[markup], steps=[step]
    )

    page = report_page(report)

    assert "<script>" not in page
    assert "&lt;script&gt;&#34;Doe&#34;^&amp;" in page
    assert "&amp;lt;" not in page  # nothing is escaped twice
