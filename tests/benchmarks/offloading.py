"""Offloading on random benches, in all three modes: `python tests/benchmarks/offloading.py [RUNS [FIRST]]`.

The optimum drifts by two to four times the fast range. The slow actuator has either sign, a hundredfold range
of gain, a lag of up to 50 updates, and on every third bench backlash. Half of the stepped benches add a
dead time of 60 to 300 samples. None of that is known at the start.

With `seeker` as a third argument, a bare Seeker stands in for the rig. These runs are quicker, and end soon
after the trial steps, but their lags are longer and their drifts wander more.
"""

import logging
import math
import sys
from collections import deque
from typing import NamedTuple

import numpy as np

from lockfeed.controller import Event, Rig, Seeker, Update
from lockfeed.controller.analysis.centring import Centring
from lockfeed.controller.clock import SimulatedClock
from lockfeed.sim import Plant, PlantSettings, emulate

MODES = ("stepped", "stepped", "streamed", "lockin")
LIMIT, AMPLITUDE = 2.0, 0.1


class Outcome(NamedTuple):
    losses: int  # changes from `locked` to anything but a brief `acquiring`
    locked: float  # the share of the updates since the first lock
    light: float  # as a share of the peak, with the dither's cost
    furthest: float  # of the fast output, as a share of its way to a limit
    turns: int  # of the slow output, beyond those of the drift

    @property
    def is_right(self):
        return not self.losses and self.light >= 0.95


def draw(seed):
    """The plant's keys, with times counted in updates; and how many of those the run lasts."""
    rng = np.random.default_rng(seed)

    def scale(low, high):
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    updates, gain = scale(2500, 6000), rng.choice((-1, 1)) * scale(2.2, 220)
    travel = rng.choice((-1, 1)) * 2 * LIMIT * rng.uniform(2, 4)
    plant = {
        "shape": str(rng.choice(("gaussian", "lorentzian"))),
        "centre": rng.uniform(-0.3, 0.3),
        "width": scale(0.8, 1.6),
        "noise": scale(0.001, 0.02),
        "slow_gain": gain,
        "slow_lag": scale(0.1, 50),
        "slow_backlash": scale(0.02, 0.4) / abs(gain) * (seed % 3 == 0),
        "random_walk": scale(5e-4, 5e-3),
        "seed": seed,
    }
    if rng.random() < 0.6:
        return plant | {"drift": travel / updates}, updates
    return plant | {"sway": travel / 2, "sway_period": updates / 0.75}, updates


def dead_updates(seed):
    return int(np.random.default_rng([seed, 1]).integers(5, 26)) * (seed % len(MODES) == 0)


def delay_slow_output(rig, updates):
    """What is written to the slow output reads back at once, and reaches the plant that much later."""
    plant, written, pipe = rig.simulation, [0.0], deque([0.0] * updates)
    command, position = plant.set, plant.position
    plant.set = lambda axis, value: written.append(value) if axis else command(axis, value)
    plant.position = lambda axis: written[-1] if axis else position(axis)

    def flow(_):
        pipe.append(written[-1])
        command(1, pipe.popleft())

    rig.on_update(flow)


def in_seconds(plant, update_s):
    factors = {
        "slow_lag": update_s,
        "sway_period": update_s,
        "drift": 1 / update_s,
        "random_walk": update_s**-0.5,
    }
    return {key: value * factors[key] if key in factors else value for key, value in plant.items()}


def trial(seed, mode=None):
    mode = mode or MODES[seed % len(MODES)]
    plant, updates = draw(seed)
    update_s = {"stepped": 0.024, "streamed": 0.025, "lockin": 0.1}[mode]
    plant = in_seconds(plant, update_s)
    axis = {"name": "x", "limits": [-LIMIT, LIMIT], "amplitude": AMPLITUDE, "start": 0}
    if mode == "lockin":
        clock = SimulatedClock()
        simulation = Plant(PlantSettings(**plant), clock)
        with emulate("sr830", simulation) as emulator:
            tables = {
                "instruments": {"b": {"driver": "sr830", "address": emulator.address}},
                "axes": [
                    axis | {"output": "b.aux_out1", "offload": {"output": "b.aux_out2", "limits": [-10, 10]}}
                ],
                "detector": {"input": "b.signal"},
                "loop": {"sample_rate": 1 / update_s, "frequency": 1000},
            }
            return watch(Rig(tables, clock=clock, simulation=simulation), updates * update_s)
    tables = {
        "instruments": {"b": {"driver": "sim" if mode == "stepped" else "sim-daq", **plant}},
        "axes": [axis | {"output": "b.x", "offload": {"output": "b.slow", "limits": [-10, 10]}}],
        "detector": {"input": "b.signal"},
        "loop": {"sample_rate": 500} if mode == "stepped" else {"sample_rate": 10_000},
        "streamed": {"update_rate": 1 / update_s},
    }
    return watch(Rig(tables), updates * update_s, dead_updates(seed) * (mode == "stepped"))


def watch(rig, duration_s, dead=0):
    plant, rows = rig.simulation, []
    cycle = AMPLITUDE * np.cos(np.linspace(0, 2 * np.pi, 12, endpoint=False))

    def note(update: Update):
        light = plant.response([update.setpoint[0] + cycle, 0 * cycle]).mean()
        rows.append((update.state == "locked", update.setpoint[0], light, plant.position(1)))

    with rig:
        heard = rig.subscribe(samples=False, updates=False)
        rig.on_update(note)
        if dead:
            delay_slow_output(rig, dead)
        rig.run(duration_s)
    locked, setpoint, light, slow = np.array(rows).T[:, np.argmax(np.array(rows)[:, 0]) :]
    states = [event.state for event in heard.drain() if isinstance(event, Event) and event.kind == "state"]
    return judge(states, locked, setpoint, light, slow, any(plant.settings.sway))


def judge(states, locked, setpoint, light, slow, drift_turns):
    steps = np.diff(slow)[np.diff(slow) != 0]
    since_locked = states[states.index("locked") :] if "locked" in states else ["lost"]
    return Outcome(
        sum(state in ("lost", "searching", "railed") for state in since_locked),
        locked.mean(),
        light.mean(),
        np.abs(setpoint).max() / (LIMIT - AMPLITUDE),
        max(int((steps[1:] * steps[:-1] < 0).sum()) - drift_turns, 0),
    )


def seeker_trial(seed, most_samples=None):
    """The optimum drifts by the fast range or more. Times are in samples, of which 12 make a tick."""
    rng = np.random.default_rng(seed)

    def scale(low, high):
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    gain, lag = rng.choice((-1, 1)) * scale(0.8, 80), scale(1, 1000)
    dead, play = int(scale(10, 300)) * (rng.random() < 0.25), scale(0.02, 0.5) * (rng.random() < 0.35)
    whole, noise = int(scale(20_000, 60_000)), scale(0.001, 0.03)
    kind, travel = rng.choice(("ramp", "sine", "late", "walk")), rng.choice((-1, 1)) * 6 * LIMIT
    width, share = scale(0.6, 1.5), np.arange(whole) / whole
    drift = {
        "ramp": travel * share,
        "sine": travel / 2 * np.sin(1.5 * np.pi * share),
        "late": travel * np.maximum(share - 0.2, 0),
        "walk": travel * share + rng.normal(0, 0.002, whole).cumsum(),
    }[kind][: most_samples or (whole * 8 // 15 if kind == "late" else whole // 3)]
    seeker, law = Seeker(0.1, AMPLITUDE, (-LIMIT, LIMIT)), Centring(0.5, 0.0, LIMIT / AMPLITUDE - 1)
    slow, driven, lagged, pipe = 0.5, 0.0, 0.0, deque([0.0] * dead)
    lights, rows, last_slope = [], [], None
    for sample, (optimum, error) in enumerate(zip(drift.tolist(), rng.normal(0, noise, whole), strict=False)):
        pipe.append((slow - 0.5) * 40 * gain)
        arrived = pipe.popleft()
        driven = min(max(driven, arrived - play / 2), arrived + play / 2)
        lagged += (lagged - driven) * math.expm1(-1 / lag)
        lights.append(math.exp(-2.77 * ((seeker.ask() - optimum + lagged) / width) ** 2))
        seeker.tell(lights[-1] + error)
        if sample % 12 == 11:
            slow, last_slope = tick(law, seeker, slow, last_slope)
            rows.append((seeker.state == "locked", seeker.setpoint, np.mean(lights[-12:]), slow))
    rows = np.array(rows)
    states = [str(change[1]) for change in seeker.history]
    return judge(states, *rows.T[:, rows[:, 0].argmax() :], kind == "sine")


def tick(law, seeker, slow, last_slope):
    """What a rig does with an update, short of a railed one. The slope is None while out of sight."""
    offset, sigma = seeker.setpoint / AMPLITUDE, seeker.uncertainty / AMPLITUDE
    if not (seeker.state == "locked" or (seeker.state == "acquiring" and sigma < 1)):
        return slow, None
    law.response.mix()
    law.response.advance(slow, 1.0)
    if last_slope is None:
        law.resume(slow)
    if seeker.slope != last_slope and math.isfinite(sigma):
        law.observe(offset, sigma)
    if seeker.state == "locked" and (law.known or seeker.slope != last_slope):
        return law.decide(offset, LIMIT / AMPLITUDE - 1, slow), seeker.slope
    law.stand_still()
    return slow, seeker.slope


def main(runs=24, first=0, only=None):
    modes = (only,) if only else MODES
    logging.getLogger("lockfeed").setLevel(logging.ERROR)
    outcomes = {}
    for seed in range(int(first), int(first) + int(runs)):
        outcomes[seed] = seeker_trial(seed) if only == "seeker" else trial(seed, only)
        figures = ", ".join(f"{name} {value:.3g}" for name, value in outcomes[seed]._asdict().items())
        print(f"seed {seed}, {modes[seed % len(modes)]}: {figures}", flush=True)
    print(f"{'':10}  runs  right  least light  least locked  furthest  most turns")
    for mode in dict.fromkeys(modes):
        if own := [outcome for seed, outcome in outcomes.items() if modes[seed % len(modes)] == mode]:
            _, locked, light, furthest, turns = np.array(own).T
            counts = f"{len(own):6}{sum(outcome.is_right for outcome in own):7}"
            print(
                f"{mode:10}{counts}{light.min():13.1%}{locked.min():14.1%}{furthest.max():10.0%}{turns.max():12.0f}"
            )
    return all(outcome.is_right for outcome in outcomes.values())


if __name__ == "__main__":
    sys.exit(0 if main(*sys.argv[1:]) else 1)
