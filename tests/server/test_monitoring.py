import re
import shutil
import subprocess
import time

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.packaging.dockerfile import ROOT
from tests.server.keys import FULL_KEY, READ_KEY, bearer

needs_promtool = pytest.mark.skipif(
    not shutil.which("promtool"), reason="Debian's prometheus is not installed"
)


@pytest.fixture
def metrics(http, films):
    """The text of /metrics after two searches and a wait for their audit."""
    http.patch(films, json={"audit_share": 1}).raise_for_status()
    http.put(f"{films}/fields/image", json={"type": "dense", "dim": 1}).raise_for_status()
    id = http.post(f"{films}/points/scroll").json()["points"][0]["id"]
    http.post(f"{films}/points/fields", json={"ids": [id], "fields": {"image": [[1]]}}).raise_for_status()
    for _ in range(2):
        http.post(f"{films}/search", json={"vector": [1, 2, 3], "k": 2, "method": "ladder"})
    for _ in range(500):
        if http.get(films).json()["audit"]["promises"]:
            break
        time.sleep(0.02)
    return http.get("/metrics", headers=bearer(READ_KEY)).text


def promtool(*arguments, text=None):
    result = subprocess.run(["promtool", *arguments], input=text, text=True, capture_output=True, cwd=ROOT)
    assert result.returncode == 0, result.stdout + result.stderr


def test_metrics_describe_requests_collections_and_audits(metrics, films):
    samples = [sample for family in text_string_to_metric_families(metrics) for sample in family.samples]

    def total(name, **labels):
        chosen = [
            s.value for s in samples if s.name == f"annservice_{name}" and labels.items() <= s.labels.items()
        ]
        assert chosen, name
        return sum(chosen)

    name, route = films.rpartition("/")[2], "/v1/collections/{name}/search"
    assert all(sample.name.startswith("annservice_") for sample in samples)
    assert not any(name in sample.labels.get("route", "") for sample in samples)
    assert total("requests_total", route=route, status="200") >= 2
    assert total("request_seconds_count", route=route) == total("requests_total", route=route)
    assert (total("points", collection=name), total("field_points", collection=name, field="image")) == (3, 1)
    assert total("searches_total", collection=name, guarantee="proven") == 2
    assert total("points_verified_total", collection=name) >= 4
    assert total("audited_recall", collection=name, k="2") == 1
    assert total("audited_broken_share", collection=name) == total("promise_alarm", collection=name) == 0


def test_alerts_and_docs_name_the_metrics_that_exist(metrics):
    served = set(re.findall(r"^# TYPE (\w+)", metrics, re.MULTILINE))
    assert set(re.findall(r"annservice_\w+", (ROOT / "deploy/alerts.yml").read_text())) <= served
    documented = set(re.findall(r"annservice_\w+", (ROOT / "docs/operations.md").read_text()))
    assert {name for name in served - documented if not name.startswith("annservice_process_")} == set()


@needs_promtool
def test_promtool_accepts_the_metrics(metrics):
    promtool("check", "metrics", text=metrics)


@needs_promtool
def test_promtool_accepts_the_rules_and_they_fire():
    promtool("check", "config", "--syntax-only", "deploy/prometheus.yml")
    promtool("check", "rules", "deploy/alerts.yml")
    promtool("test", "rules", "tests/server/alert_cases.yml")


def test_a_request_is_logged_under_its_id_and_keys_never_are(http, keyed):
    given = http.get("/v1/collections/a%0Ab", headers={"X-Request-Id": "trace-1"})
    made = http.get("/metrics", headers={"X-Request-Id": "not an id", **bearer(READ_KEY)})
    http.get("/v1/collections", headers=bearer(f"{FULL_KEY}x"), params={"key": FULL_KEY})
    http.get("/healthz")  # A line is written just after its answer, so before the next one.
    logged = {event.get("request_id"): event for event in keyed.events()}
    assert given.headers["X-Request-Id"] == "trace-1"
    assert (logged["trace-1"]["path"], logged["trace-1"]["status"]) == ("/v1/collections/a%0Ab", 422)
    assert made.headers["X-Request-Id"] != "not an id"
    assert logged[made.headers["X-Request-Id"]]["path"] == "/metrics"
    assert FULL_KEY not in keyed.log()
    assert READ_KEY not in keyed.log()
