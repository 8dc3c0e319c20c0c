import itertools
import math

import numpy as np
import pytest

from lockfeed.controller import Event, Input, Instrument, InstrumentError, InstrumentSettings, Output, Rig
from lockfeed.controller.clock import SimulatedClock


class Box(Instrument):
    """An instrument that logs what reaches it. `signal(x, time_s)` is the experiment, and may raise."""

    def __init__(self, clock, signal=None, at=0.0, readable=True, step=0.0, read_s=0.0):
        super().__init__("box", InstrumentSettings())
        self.clock = clock
        self.outputs = {"out": Output("V", (-20, 20), step)}
        self.inputs = {"in": Input("V"), "other": Input("V")}
        noise = np.random.default_rng(1)
        self.signal = signal or (lambda x, t: math.exp(-((x - 5) ** 2) / 2) + noise.normal(0, 1e-3))
        self.other = lambda t: 1.0
        self.value, self.readable, self.read_s = at, readable, read_s
        self.dead = lambda t: False
        self.log = [(-math.inf, at)]
        self.calls = []

    def _called(self, name):
        self.calls.append(name)
        if self.dead(self.clock.now_s()):
            raise InstrumentError(f"{self.name} is dead")

    def connect(self):
        self._called("connect")
        return "a box"

    def prepare(self, outputs, inputs):
        self._called("prepare")

    def write(self, channel, value):
        self._called("write")
        self.value = value
        self.log.append((self.clock.now_s(), value))

    def read_output(self, channel):
        self._called("read_output")
        return self.value if self.readable else None

    def read(self, channel):
        self._called("read")
        self.clock.sleep_until(self.clock.now_s() + self.read_s)
        return (
            self.signal(self.value, self.clock.now_s()) if channel == "in" else self.other(self.clock.now_s())
        )

    def confirm(self):
        self._called("confirm")

    def close(self):
        self.calls.append("close")

    @property
    def written(self):
        return [value for _, value in self.log[1:]]

    def assert_safe(self, limits=(0, 10), slew=100, rate_hz=500):
        assert limits[0] <= min(self.written) <= max(self.written) <= limits[1]
        for (then_s, before), (now_s, after) in itertools.pairwise(self.log):
            assert abs(after - before) <= slew * min(now_s - then_s, 1 / rate_hz) + 1e-9, f"at {now_s} s"


@pytest.fixture
def make_box():
    clock = SimulatedClock()
    return lambda *args, **kwargs: Box(clock, *args, **kwargs)


@pytest.fixture
def box(make_box):
    return make_box()


@pytest.fixture
def make_rig():
    """A rig on a box. Keywords are axis keys, or whole tables; `rig.said()` lists its events so far."""
    rigs = []

    def make(box, meter=None, loop=(), detector=(), search=(), **axis):
        keys = {"limits": [0, 10], "start": 4.5, "amplitude": 0.2, "max_slew": 100, "park": 1} | axis
        settings = {
            "axes": [{"name": "x", "output": "box.out"} | {k: v for k, v in keys.items() if v is not None}],
            "detector": {"input": "meter.in" if meter else "box.in", **dict(detector)},
            "loop": {"sample_rate": 500, **dict(loop)},
            "search": dict(search),
        }
        rig = Rig(settings, {"box": box} | ({"meter": meter} if meter else {}))
        news, events = rig.subscribe(samples=False, updates=False), []

        def said(kind=None):
            events.extend(item for item in news.drain() if isinstance(item, Event))
            return [event for event in events if kind in (None, event.kind)]

        rig.said = said
        rigs.append(rig)
        return rig

    yield make
    for rig in rigs:
        rig.close()


@pytest.fixture
def at_times():
    """Runs each action in the loop's own thread once its loop time has come, and collects the updates."""

    def arrange(rig, actions=()):
        pending, updates = sorted(dict(actions).items()), []

        def on_update(update):
            updates.append(update)
            if pending and update.time_s >= pending[0][0]:
                pending.pop(0)[1]()

        rig.on_update(on_update)
        return updates

    return arrange
