"""Streamed mode: the cost of a step, a lock in real time at 1 MS/s, and memory over a long run."""

import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from lockfeed.controller import Rig
from lockfeed.controller.kernels.guard import Guard
from lockfeed.controller.lock.engine import Engine, EngineConfig
from lockfeed.sim import demo_rig
from lockfeed.sim.daq import SimDaq
from lockfeed.sim.instrument import SimSettings

SAMPLES = 2_000_000
RATE_HZ, PERIOD, BLOCK, AMPLITUDE, SLEW = 1e6, 100, 10_000, 0.1, 2e4


def _best_ns(work, repeats=9):
    """Per sample."""
    times_ns = []
    for _ in range(repeats):
        began_ns = time.thread_time_ns()
        work()
        times_ns.append(time.thread_time_ns() - began_ns)
    return min(times_ns) / SAMPLES


def _signal():
    """What a peak gives under the dither, with noise."""
    dither = AMPLITUDE * np.cos(2 * np.pi * np.arange(1, SAMPLES + 1) / PERIOD)
    return 1 - dither**2 + np.random.default_rng(0).normal(0, 0.02, SAMPLES)


def streamed_step_ns():
    """Dither, guard, demodulation and update in blocks of 10 ms; and `numpy.sum`. Both per sample."""
    limits, signal = ((0.0, 10.0),), _signal()
    config = EngineConfig(
        (5.0,), (AMPLITUDE,), limits, period=PERIOD, max_step=(SLEW / RATE_HZ,), source="blocks", block=BLOCK
    )
    engine, guard, output = Engine(config), Guard(1), np.empty((1, BLOCK))
    guard.configure(limits, [SLEW])
    guard.place(0, 5.0)

    def steps():
        for block in signal.reshape(-1, BLOCK):
            engine.ask_block(output)
            guard.admit_block(output, 1 / RATE_HZ)
            engine.tell_block(block)

    return _best_ns(steps), _best_ns(signal.sum)


class _Replay(SimDaq):
    """A DAQ that costs nothing: it takes any output and hands back a stored signal."""

    def open_stream(self, plan):
        self._signal, self._at = _signal()[None], 0

    def write_block(self, block):
        pass

    def start_stream(self):
        pass

    def read_block(self, count):
        first = self._at if self._at + count <= SAMPLES else 0
        self._at = first + count
        return self._signal[:, first : self._at]

    def read_output(self, channel):
        return 5.0


def streamed_loop_ns():
    """A rig's whole turn, which adds the rail check, time stamps and publishing; and `numpy.sum`."""
    axis = {"name": "x", "output": "daq.x", "limits": [0, 10], "amplitude": AMPLITUDE, "max_slew": SLEW}
    tables = {
        "axes": [axis],
        "detector": {"input": "daq.signal"},
        "loop": {"sample_rate": RATE_HZ, "period": PERIOD},
    }
    marks_ns = []

    def mark(update):
        if update.sample >= len(marks_ns) * SAMPLES:
            marks_ns.append(time.thread_time_ns())
        if len(marks_ns) > 10:
            rig.stop()

    with Rig(tables, {"daq": _Replay("daq", SimSettings())}) as rig:
        rig.on_update(mark)
        rig.start()
        rig.wait()
    return float(np.diff(marks_ns).min()) / SAMPLES, _best_ns(_signal().sum)


def real_time(duration_s=10.0):
    """The `stream` example on the real clock, recording: its last snapshot, and the share of a core used."""
    with tempfile.TemporaryDirectory() as folder, demo_rig("stream") as rig:
        rig.start(duration_s, record=Path(folder, "run.sqlite"))
        began_s, cpu_s = time.perf_counter(), time.process_time()
        rig.wait()
        return rig.stop(), (time.process_time() - cpu_s) / (time.perf_counter() - began_s)


def memory_bytes():
    """Resident memory after 10^7 and after 10^8 samples of the `stream` example, recording. Takes 100 s.

    On a simulated clock the loop would outrun the recorder, and this would measure the backlog instead.
    """
    sizes = []
    with tempfile.TemporaryDirectory() as folder, demo_rig("stream") as rig:
        rig.start(record=Path(folder, "run.sqlite"))
        for samples in (10**7, 10**8):
            while rig.snapshot.samples < samples:
                rig.wait(0.1)
            sizes.append(psutil.Process().memory_info().rss)
    return tuple(sizes)


if __name__ == "__main__":
    early, late = memory_bytes()
    print(
        f"memory: {early / 1e6:.0f} MB at 10^7 samples, {late / 1e6:.0f} MB at 10^8 ({late / early - 1:+.1%})"
    )
    for name, (ours_ns, sum_ns) in {"step": streamed_step_ns(), "whole loop": streamed_loop_ns()}.items():
        print(f"{name}: {ours_ns:.2f} ns a sample, {ours_ns / sum_ns:.1f} times numpy.sum")
    final, load = real_time()
    print(
        f"real time: {final.state} for {final.time_in_lock_s:.1f} of {final.time_s:.1f} s, "
        f"{final.rate_hz:,.0f} samples/s, {final.overruns} underflows, {load:.0%} of a core"
    )
