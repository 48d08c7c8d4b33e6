"""The guard's Prometheus metrics. The reference in the docs is generated from `METRICS`."""

from collections.abc import Callable, Iterator, Mapping
from typing import Literal, NamedTuple

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

Series = Mapping[tuple[str, ...], float]


class Definition(NamedTuple):
    name: str
    kind: Literal["counter", "gauge"]
    labels: tuple[str, ...]
    meaning: str


DECISIONS = Definition(
    "enforcer_decisions_total",
    "counter",
    ("profile", "action", "verdict"),
    "Operations refused (deny) or only recorded (audit). Exact even when events are lost.",
)
KILLS = Definition(
    "enforcer_kills_total", "counter", ("profile", "limit"), "Sandboxes ended by a limit."
)
SANDBOXES = Definition("enforcer_sandboxes", "gauge", ("profile",), "Sandboxes running now.")
EVENTS_LOST = Definition(
    "enforcer_events_lost_total",
    "counter",
    (),
    "Events that found the ring buffer full, or could not be written to the event file.",
)
HOOK_ATTACHED = Definition(
    "enforcer_hook_attached", "gauge", ("hook",), "1 while the hook is attached, else 0."
)
MAP_ENTRIES = Definition("enforcer_map_entries", "gauge", ("map",), "Entries in a BPF map.")
MAP_CAPACITY = Definition(
    "enforcer_map_capacity", "gauge", ("map",), "The most entries that a BPF map can hold."
)
DNS_QUERIES = Definition(
    "enforcer_dns_queries_total",
    "counter",
    ("profile", "verdict"),
    "Name lookups by sandboxes, by verdict: allow, deny or audit.",
)
RELOADS = Definition(
    "enforcer_policy_reloads_total",
    "counter",
    ("result",),
    "Policy reloads, by result: success or failure.",
)
BUILD_INFO = Definition(
    "enforcer_build_info",
    "gauge",
    ("version", "kernel", "mode"),
    "Always 1. The mode is enforce, or audit for a guard started with --audit.",
)

METRICS = (
    *(DECISIONS, KILLS, SANDBOXES, EVENTS_LOST, HOOK_ATTACHED),
    *(MAP_ENTRIES, MAP_CAPACITY, DNS_QUERIES, RELOADS, BUILD_INFO),
)

Readings = Mapping[Definition, Series]


class Exporter(Collector):
    """Takes its readings when scraped, so that nothing is measured in between."""

    def __init__(self, read: Callable[[], Readings]) -> None:
        self._read = read
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def collect(self) -> Iterator[Metric]:
        readings = self._read()
        for metric in METRICS:
            kind = CounterMetricFamily if metric.kind == "counter" else GaugeMetricFamily
            family = kind(metric.name, metric.meaning, labels=metric.labels)
            for labels, value in sorted(readings[metric].items()):
                family.add_metric(labels, value)
            yield family

    def page(self) -> bytes:
        return generate_latest(self._registry)


def reference() -> str:
    """The table in docs/metrics.md."""
    rows = ["| Metric | Type | Labels | Meaning |", "|---|---|---|---|"]
    for metric in METRICS:
        labels = ", ".join(f"`{label}`" for label in metric.labels)
        rows.append(f"| `{metric.name}` | {metric.kind} | {labels} | {metric.meaning} |")
    return "\n".join(rows)


if __name__ == "__main__":
    print(reference())
