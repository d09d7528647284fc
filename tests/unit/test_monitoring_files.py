"""These tests check that the alerts, the dashboards and their docs agree with the code."""

import re
import subprocess
import sys

import yaml

from tests.support.monitoring import GRAFANA, PROMETHEUS, ROOT, alerts, configuration, promtool

PAGE = (ROOT / "docs/guides/monitoring.md").read_text()
RULE_TESTS = sorted(PROMETHEUS.glob("*_test.yml"))


def test_promtool_accepts_the_configuration_and_passes_the_rules_tests(tmp_path):
    (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(configuration()))

    promtool("check", "config", tmp_path / "prometheus.yml")
    promtool("test", "rules", *RULE_TESTS)


def test_each_alert_is_tested_both_firing_and_quiet():
    tested = {
        (check["alertname"], bool(check["exp_alerts"]))
        for path in RULE_TESTS
        for case in yaml.safe_load(path.read_text())["tests"]
        for check in case["alert_rule_test"]
    }

    assert tested == {(name, fires) for name in alerts() for fires in (True, False)}


def test_the_docs_list_exactly_the_alerts_there_are():
    listed = re.findall(r"^- \*\*(\w+)\*\* \((\w+)\)", PAGE, re.MULTILINE)

    assert listed == [(name, rule["labels"]["severity"]) for name, rule in alerts().items()]


def test_the_docs_list_exactly_the_metrics_there_are():
    paths = [*(ROOT / "shared").rglob("*.py"), *(ROOT / "services").glob("*/dimsehub_*/**/*.py")]
    sources = "".join(path.read_text() for path in paths)
    declared = re.findall(r'(?:Counter|Gauge|Histogram|Reading)\(\s*"(dimsehub_\w+)"', sources)
    first_cells = " ".join(re.findall(r"^\| (`dimsehub_.*?) \|", PAGE, re.MULTILINE))

    assert sorted(re.findall(r"`(\w+)`", first_cells)) == sorted(declared)


def test_the_committed_dashboards_are_what_their_generator_writes(tmp_path):
    def contents(folder):
        return {path.name: path.read_text() for path in folder.iterdir()}

    subprocess.run([sys.executable, "-B", GRAFANA / "generate.py", tmp_path], check=True)

    assert contents(GRAFANA / "dashboards") == contents(tmp_path), "run deploy/grafana/generate.py"
