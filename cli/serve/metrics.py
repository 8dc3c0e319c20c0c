"""A snapshot as Prometheus metrics. What is not being measured is left out, so that a graph shows a gap."""

import math
from collections.abc import Iterable, Iterator

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from lockfeed.controller.states import LockState
from lockfeed.controller.telemetry import Snapshot

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


class _Metrics(Collector):
    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot

    def collect(self) -> Iterable[Metric]:
        now = self._snapshot
        live = 1.0 if now.running else math.nan
        gauges = {
            "running": (now.running, "1 while a run is under way"),
            "locked": (now.state is LockState.LOCKED, "1 while locked"),
            "time_in_lock_seconds": (now.time_in_lock_s, "Since the lock was last gained"),
            "signal": (now.signal * live, "The detector's signal, in its own unit"),
            "sample_rate_hertz": (now.rate_hz * live, "Achieved samples a second"),
            "overload": (now.overload, "1 while the detector is overloaded"),
            "notices": (len(now.notices), "How many notices stand; /status has their words"),
            "recording": (now.recording is not None, "1 while recording"),
        }
        for name, (value, text) in gauges.items():
            yield GaugeMetricFamily(f"lockfeed_{name}", text, value if math.isfinite(value) else None)
        counters = {
            "samples": (now.samples, "Samples in this run"),
            "overruns": (now.overruns, "Samples that missed their deadline"),
            "bad_readings": (now.bad_readings, "Readings that were left out"),
            "outages": (now.outages, "Times without readings"),
            "outage_seconds": (now.outage_s, "Time without readings"),
        }
        for name, (value, text) in counters.items():
            yield CounterMetricFamily(f"lockfeed_{name}", text, value)
        yield from self._labelled()

    def _labelled(self) -> Iterator[Metric]:
        now = self._snapshot
        states = {str(state): float(state is now.state) for state in LockState}
        for name, label, values, text in (
            ("state", "state", states, "1 for the present state"),
            ("setpoint", "axis", now.setpoint, "In the axis's unit"),
            ("offload", "axis", now.offload, "The slow output behind the axis, in its own unit"),
            ("setpoint_sigma", "axis", now.setpoint_sigma, "One standard deviation of the setpoint"),
            ("amplitude", "axis", now.amplitude, "Of the dither, peak"),
            ("dither_hertz", "axis", now.dither_hz, "The dither's frequency, as it is played"),
        ):
            family = GaugeMetricFamily(f"lockfeed_{name}", text, labels=[label])
            for key, value in values.items():
                if math.isfinite(value):
                    family.add_metric([key], value)
            yield family


def metrics_text(snapshot: Snapshot) -> bytes:
    return generate_latest(_Metrics(snapshot))
