"""Prometheus, with the shipped configuration, scrapes a proxy and an origin under traffic."""

import json
import math
import random
import re
import threading
from collections.abc import Iterator
from typing import Any
from urllib.parse import urlencode

from harness import (
    ADMIN,
    BACKEND,
    PANNIER,
    PROXY,
    REPO,
    Scenarios,
    await_ok,
    eventually,
    get,
    load_yaml,
    run,
)

PROMETHEUS, REDIS, CLOSED = 9090, 6379, 1
METRICS = ".well-known/cache-hints/metrics"
FILES, MAX_REQUESTS = 200, 5000
DASHBOARD = json.loads((REPO / "docker/grafana/dashboards/pannier.json").read_text())
# What Grafana puts in place of each variable.
VARIABLES = {
    "$__rate_interval": "20s",
    "$__range": "3600s",
    "$job": "pannier",
    "$instance": ".*",
    "$partition": ".*",
}
# A panel shows zero for a feature that is off. Here all are on, and a misspelt name must not pass.
FALLBACK = re.compile(r" or (on \(\) label_replace\()?vector\(0\).*")


def api(path: str, parameters: dict[str, str]) -> Any:
    answer = get(PROMETHEUS, f"/api/v1/{path}?{urlencode(parameters)}")
    if answer.status != 200:
        raise AssertionError(f"{parameters}: {answer.body!r}")
    return json.loads(answer.body)["data"]


def expand(text: str) -> str:
    return re.sub(r"\$\w+", lambda name: VARIABLES[name[0]], text)


def query(expression: str) -> list[tuple[dict[str, str], float]]:
    result = api("query", {"query": expand(expression)})["result"]
    return [(series["metric"], float(series["value"][1])) for series in result]


def targets() -> Iterator[tuple[str, dict[str, str]]]:
    for panel in DASHBOARD["panels"]:
        for target in panel.get("targets", []):
            yield panel["title"], target


def make_traffic(stop: threading.Event) -> None:
    """Skewed requests for more than the cache holds, and some that fail or cannot be stored."""
    odd = {8: f"/{METRICS}", 9: f"http://127.0.0.1:{CLOSED}/"}
    weights = [1 / rank for rank in range(1, FILES + 1)]
    for name in random.Random(1).choices(range(FILES), weights, k=MAX_REQUESTS):
        get(PROXY, odd.get(name, f"/{name}"))
        if stop.wait(0.02):
            return


class Monitoring(Scenarios):
    @classmethod
    def setUpClass(cls) -> None:
        super().setUpClass()
        hosts = cls.file("hosts", "127.0.0.1 localhost pannier backend\n")
        cls.mount("--bind", hosts, "/etc/hosts")
        site = cls.directory()
        # Half of them do not compress, so that enough crosses the link to show its speed.
        for name in range(FILES):
            content = random.Random(name).randbytes if name % 2 else bytes
            (site / str(name)).write_bytes(content(2000 + 4000 * (name % 16)))
        cls.serve(REDIS, "redis-server", "--bind", "127.0.0.1", "--save", "")
        cls.serve(BACKEND, PANNIER, "origin", "--root", site)
        cls.serve(
            ADMIN,
            *(PANNIER, "--backend", f"http://backend:{BACKEND}", "--capacity", "1MiB"),
            *("--set", f"shared.redis=redis://127.0.0.1:{REDIS}"),
        )
        cls.serve(
            PROMETHEUS,
            *("prometheus", f"--web.listen-address=127.0.0.1:{PROMETHEUS}"),
            f"--config.file={REPO}/docker/prometheus/prometheus.yml",
            f"--storage.tsdb.path={cls.directory()}",
        )
        stop = threading.Event()
        traffic = threading.Thread(target=make_traffic, args=(stop,))
        traffic.start()
        cls.addClassCleanup(traffic.join)
        cls.addClassCleanup(stop.set)
        await_ok(PROMETHEUS, "/-/ready")
        eventually(
            "three scrapes under traffic",
            lambda: query("count_over_time(pannier_upstream_errors_total[1m]) >= 3"),
        )

    def test_every_target_is_up(self) -> None:
        up = {labels["job"]: value for labels, value in query("up")}
        self.assertEqual(up, {"pannier": 1, "pannier-origin": 1})

    def test_promtool_finds_no_fault_in_the_metrics(self) -> None:
        origin = get(BACKEND, f"/{METRICS}")
        for answer in (get(ADMIN, "/metrics"), origin):
            self.assertIn(b"# TYPE pannier_", answer.body)
            run("promtool", "check", "metrics", stdin=answer.body.decode())

    def test_every_query_returns_numbers_with_the_labels_of_its_legend(self) -> None:
        self.assertTrue(list(targets()))
        for title, target in targets():
            with self.subTest(title, query=target["expr"]):
                self.assertTrue(query(target["expr"]))
                result = query(FALLBACK.sub("", target["expr"]))
                self.assertTrue(result)
                legend = set(re.findall(r"{{(\w+)}}", target["legendFormat"]))
                for labels, value in result:
                    self.assertTrue(math.isfinite(value), labels)
                    self.assertLessEqual(legend, set(labels))

    def test_every_variable_has_values(self) -> None:
        variables = [
            it for it in DASHBOARD["templating"]["list"] if it["type"] == "query"
        ]
        self.assertTrue(variables)
        for variable in variables:
            call = expand(variable["query"]).removeprefix("label_values(")
            series, label = call.removesuffix(")").rsplit(", ", 1)
            self.assertTrue(api(f"label/{label}/values", {"match[]": series}), call)

    def test_the_comparison_tells_the_policies_apart(self) -> None:
        ratios = query(dict(targets())["Hit ratio by policy"]["expr"])
        roles = [labels["role"] for labels, _ in ratios]
        self.assertEqual(roles.count("active"), 1)
        self.assertGreater(len({ratio for _, ratio in ratios}), 2)
        self.assertTrue(all(0 < ratio < 1 for _, ratio in ratios), ratios)

    def test_the_alerts_name_series_that_exist(self) -> None:
        (group,) = api("rules", {})["groups"]
        rules = " ".join(rule["query"] for rule in group["rules"])
        selectors = set(re.findall(r"pannier_\w+(?:{.*?})?", rules))
        self.assertTrue(selectors)
        for selector in selectors:
            self.assertTrue(query(selector), selector)

    def test_grafana_is_told_the_real_scrape_interval(self) -> None:
        docker = REPO / "docker"
        sources = load_yaml(docker / "grafana/provisioning/datasources/prometheus.yaml")
        scraping = load_yaml(docker / "prometheus/prometheus.yml")["global"]
        told = sources["datasources"][0]["jsonData"]["timeInterval"]
        self.assertEqual(told, scraping["scrape_interval"])
