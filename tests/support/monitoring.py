"""This module runs a real Prometheus, with the configuration in deploy/prometheus."""

import json
import math
import subprocess
from contextlib import suppress
from pathlib import Path

import httpx
import yaml

from tests.support import programs
from tests.support.processes import Process, free_port
from tests.support.servers import http

ROOT = Path(__file__).parents[2]
PROMETHEUS, GRAFANA = ROOT / "deploy/prometheus", ROOT / "deploy/grafana"


def promtool(*arguments, **options):
    command = [programs.need(programs.on_path("promtool"), "promtool"), *arguments]
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr


def alerts():
    """Return each alerting rule, by its name."""
    groups = yaml.safe_load((PROMETHEUS / "alerts.yml").read_text())["groups"]
    return {rule["alert"]: rule for group in groups for rule in group["rules"]}


def panel_queries():
    """Return each Grafana query, by its dashboard, panel title and reference ID."""
    return {
        (path.stem, panel["title"], target["refId"]): target["expr"]
        for path in (GRAFANA / "dashboards").iterdir()
        for panel in json.loads(path.read_text())["panels"]
        for target in panel.get("targets", [])
    }


def configuration():
    """Return prometheus.yml, with its paths pointing into this checkout."""
    text = (PROMETHEUS / "prometheus.yml").read_text()
    return yaml.safe_load(text.replace("/etc/prometheus", str(PROMETHEUS)))


class Prometheus(Process):
    """This Prometheus scrapes a hub each second. Static targets replace its DNS discovery."""

    def __init__(self, hub):
        config, path = configuration(), hub.folder / "prometheus.yml"
        config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
        (job,) = config["scrape_configs"]
        (discovery,) = job.pop("dns_sd_configs")
        found = {
            hub.services[name].url: name for name in discovery["names"] if name in hub.services
        }
        job["static_configs"] = [
            {"targets": [url.removeprefix("http://")], "labels": {"__meta_dns_name": name}}
            for url, name in found.items()
        ]
        path.write_text(yaml.safe_dump(config))
        self.address = f"127.0.0.1:{free_port()}"
        command = [
            programs.need(programs.on_path("prometheus"), "Prometheus"),
            f"--config.file={path}",
            f"--storage.tsdb.path={hub.folder / 'prometheus'}",
            f"--web.listen-address={self.address}",
        ]
        super().__init__(command, hub.folder / "prometheus.log", self._is_ready)

    def get(self, path, **parameters):
        response = http.get(f"http://{self.address}/api/v1/{path}", params=parameters).json()
        assert response["status"] == "success", (parameters, response)
        return response["data"]

    def labels_of(self, query):
        """Return the labels of each series for which the query gives a number."""
        found = self.get("query", query=query)["result"]
        return [each["metric"] for each in found if not math.isnan(float(each["value"][1]))]

    def _is_ready(self):
        with suppress(httpx.TransportError):
            return http.get(f"http://{self.address}/-/ready").is_success
