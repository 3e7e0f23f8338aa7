"""The files in deploy/, in the programs that read them."""

import json
import re
import shutil
import subprocess
import urllib.parse
from contextlib import ExitStack, suppress
from pathlib import Path

from rtcorr.pipeline.config import read_config
from rtcorr.pipeline.settings import Settings
from rtcorr_live.options import ServeOptions
from rtcorr_monitor.options import MonitorOptions
from rtcorr_refine.options import RefineOptions
from scans import SPIRAL, Scan, run, start, true_map
from service import free_port, get, scrape, until

DEPLOY = Path(__file__).parents[2] / "deploy"


def passes(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def test_promtool_accepts_the_config_and_the_alerts_fire(program):
    passes(program("promtool"), "check", "config", DEPLOY / "prometheus/prometheus.yml")
    passes(program("promtool"), "test", "rules", DEPLOY / "prometheus/alerts.test.yml")
    for alert in re.findall(r"alert: (\w+)", (DEPLOY / "prometheus/alerts.yml").read_text()):
        assert alert in (DEPLOY / "prometheus/alerts.test.yml").read_text()
        assert alert in (DEPLOY.parent / "docs/site.md").read_text()


def test_systemd_accepts_the_units(program):
    units = sorted((DEPLOY / "systemd").iterdir())
    assert len(units) == 3
    assert "rtcorr" not in passes(program("systemd-analyze"), "verify", *units)


def test_the_example_config_reads_with_its_comments_in_or_out(tmp_path):
    text = (DEPLOY / "rtcorr.toml").read_text()
    (full := tmp_path / "full.toml").write_text(re.sub(r"(?m)^# (\w+ = )", r"\1", text))
    tables = {None: Settings, "serve": ServeOptions, "refine": RefineOptions, "monitor": MonitorOptions}
    for table, model in tables.items():
        assert (
            read_config(DEPLOY / "rtcorr.toml", model, table).keys() < read_config(full, model, table).keys()
        )


def test_every_query_of_the_grafana_dashboard_finds_data_in_prometheus(tmp_path, serve, program):
    service, refine, address = (
        serve("--fieldmap", true_map(SPIRAL, tmp_path)),
        *(f"127.0.0.1:{free_port()}" for _ in "ab"),
    )
    config = shutil.copytree(DEPLOY / "prometheus", tmp_path / "config") / "prometheus.yml"
    text = config.read_text().replace("127.0.0.1:9012", service.http).replace("127.0.0.1:9013", refine)
    config.write_text(text.replace("5s", "500ms"))

    def ask(path, **query):
        with suppress(OSError, ValueError):
            return json.loads(get(address, f"/api/v1/{path}?{urllib.parse.urlencode(query)}")[1])["data"]

    def values(expression):
        found = (ask("query", query=expression) or {}).get("result", [])
        return [float(series["value"][1]) for series in found if series["value"][1] != "NaN"]

    flags = (
        f"--config.file={config}",
        f"--storage.tsdb.path={tmp_path / 'db'}",
        f"--web.listen-address={address}",
    )
    with ExitStack() as stack:
        for process in (
            subprocess.Popen([program("prometheus"), *flags], stderr=subprocess.DEVNULL),
            start("refine", "--follow", service.data, "--http", refine, "--levels", 8, "--every-stage"),
        ):
            stack.enter_context(process)
            stack.callback(process.terminate)
        until(lambda: values("up") == [1, 1])
        run("send", Scan.of(SPIRAL).write(tmp_path / "raw.h5"), "--to", service.ingest, "--rate", "max")
        until(lambda: values('rtcorr_refine_runs_total{outcome="refined"}') == [1])
        assert values("rtcorr_frames_published_total") == values("rtcorr_refine_frames_total") == [9]
        assert 0 < scrape(refine, "rtcorr_refine_error_ratio") < 0.1

        panels = json.loads((DEPLOY / "grafana/provisioning/dashboards/rtcorr.json").read_text())["panels"]
        queries = [target["expr"] for panel in panels for target in panel["targets"]]
        assert len(queries) > 15
        assert [query for query in queries if not values(query)] == []
        for name in set(re.findall(r"rtcorr_\w+", (DEPLOY / "prometheus/alerts.yml").read_text())):
            assert values(name), name
        service.kill()
        until(lambda: "RtcorrDown" in str(ask("alerts")))
