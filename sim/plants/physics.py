"""The plant's equations, compiled. A single reading is a block of one sample.

    drive -> step, end stops -> delay -> lag -> hysteresis -> shape -> x power -> + noise -> step, range

Every update is exact for any time step, so results do not depend on how often the plant is read.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lockfeed.controller.kernels.jit import brief_kernel, hot_part, kernel

Array = NDArray[np.float64]
Records = NDArray[np.void]

PARABOLA, GAUSSIAN, LORENTZIAN, AIRY, FRINGE, PRICING, CURVE = range(7)

# 1/f noise is a sum of equally strong first-order processes, one a decade from 0.1 mHz to 100 kHz.
FLICKER_POLES = 10
_SLOWEST_POLE_PER_S = 2 * math.pi * 1e-4
# After a reversal the actuator takes this many gap widths to cross to the other branch.
_HYSTERESIS_REACH = 4.0


def _floats(names: str) -> list[tuple[str, str]]:
    return [(name, "f8") for name in names.split()]


PLANT = np.dtype(
    [
        ("shape", "i8"),
        *_floats("height offset coupling finesse"),
        *_floats("noise shot_noise flicker_noise hum hum_frequency power_noise power_time"),
        *_floats("sway_period jump_time lag delay actuator_step actuator_low actuator_high"),
        *_floats("detector_step detector_low detector_high"),
        *_floats("noise_factor beam power_deviation moved_s wandered_s"),
        ("flicker", "f8", (FLICKER_POLES,)),
        # The commands still on their way are rows `arrived` to `sent` of the ring `queue`.
        ("arrived", "i8"),
        ("sent", "i8"),
    ]
)
AXIS = np.dtype(_floats("centre width drift random_walk sway jump hysteresis target lagged branch"))


@hot_part
def purchase_probability(price: float, half_price: float, scale: float) -> float:
    return 1.0 / (1.0 + math.exp((price - half_price) / scale))


@brief_kernel
def best_price(half_price: float, scale: float) -> float:
    """The price of highest revenue. There the log-odds v of a sale obey exp(v) + v = half_price/scale - 1."""
    target = half_price / scale - 1.0
    log_odds = math.log(target) if target > 1.0 else target
    for _ in range(6):  # Newton's method, from a start at most 1 too high
        odds = math.exp(log_odds)
        log_odds -= (odds + log_odds - target) / (odds + 1.0)
    return half_price - scale * log_odds


@hot_part
def _limited(value: float, step: float, low: float, high: float) -> float:
    if step:
        value = np.rint(value / step) * step
    return min(max(value, low), high)


@hot_part
def _centre(plant: Any, axis: Any, time_s: float) -> float:
    centre = axis.centre + axis.drift * time_s + (axis.jump if time_s >= plant.jump_time else 0.0)
    if axis.sway:
        centre += axis.sway * math.sin(2.0 * math.pi * time_s / plant.sway_period)
    return float(centre)


@hot_part
def _profile(plant: Any, axes: Records, curve: Array, x: Array, time_s: float) -> float:
    """The shape at `x`: 1 at the optimum, and 1/2 at half a width from it."""
    if plant.shape == PRICING:
        return float(x[0] * purchase_probability(x[0], _centre(plant, axes[0], time_s), axes[0]["width"]))
    if plant.shape == CURVE:
        return _interpolated(curve, x[0] - _centre(plant, axes[0], time_s))
    total = squares = 0.0
    product = 1.0
    for i in range(len(axes)):
        u = (x[i] - _centre(plant, axes[i], time_s)) / axes[i]["width"]
        total += u
        squares += u * u
        if plant.shape == FRINGE:
            product *= math.cos(0.5 * math.pi * u) ** 2
        elif plant.shape == AIRY:
            phase = math.pi / plant.finesse
            product /= 1.0 + (math.sin(phase * u) / math.sin(0.5 * phase)) ** 2
    radius2 = float(squares + plant.coupling * (total * total - squares))
    if plant.shape == PARABOLA:
        return 1.0 - 2.0 * radius2
    if plant.shape == GAUSSIAN:
        return math.exp(-4.0 * math.log(2.0) * radius2)
    if plant.shape == LORENTZIAN:
        return 1.0 / (1.0 + 4.0 * radius2)
    return product


@hot_part
def _interpolated(curve: Array, x: float) -> float:
    """Linear between the points and level beyond them. Numba's `np.interp` compiles for many seconds."""
    low, high = 0, curve.shape[1] - 1
    while high - low > 1:
        middle = (low + high) // 2
        if curve[0, middle] <= x:
            low = middle
        else:
            high = middle
    part = min(max((x - curve[0, low]) / (curve[0, high] - curve[0, low]), 0.0), 1.0)
    return float(curve[1, low] + part * (curve[1, high] - curve[1, low]))


@hot_part
def _lit(plant: Any, profile: float) -> tuple[float, float]:
    """The signal and the source power."""
    power = plant.beam * max(0.0, 1.0 + plant.power_noise * plant.power_deviation)
    return power * (plant.offset + plant.height * profile), power


@hot_part
def _follow(plant: Any, axes: Records, time_s: float) -> None:
    """Let the actuators approach their targets: a first-order lag, then Dahl's model of hysteresis."""
    left = math.exp(-max(0.0, time_s - plant.moved_s) / plant.lag) if plant.lag else 0.0
    plant.moved_s = time_s
    for i in range(len(axes)):
        axis: Any = axes[i]
        lagged = axis.target + (axis.lagged - axis.target) * left
        if axis.hysteresis:
            side = 1.0 if lagged > axis.lagged else -1.0
            travel = abs(lagged - axis.lagged) / (_HYSTERESIS_REACH * axis.hysteresis)
            axis.branch = side + (axis.branch - side) * math.exp(-travel)
        axis.lagged = lagged


@hot_part
def _actuate(plant: Any, axes: Records, queue: Array, drive: Array, time_s: float) -> None:
    """Send `drive`, and carry out every command that has arrived by now."""
    mask = len(queue) - 1
    row = plant.sent & mask
    queue[row, 0] = time_s + plant.delay
    for i in range(len(axes)):
        queue[row, 1 + i] = _limited(drive[i], plant.actuator_step, plant.actuator_low, plant.actuator_high)
    plant.sent += 1
    # A delay of a whole number of samples must not depend on rounding.
    due_s = time_s * (1.0 + 1e-13) + 1e-9 * plant.delay
    while plant.arrived < plant.sent and queue[plant.arrived & mask, 0] <= due_s:
        row = plant.arrived & mask
        _follow(plant, axes, queue[row, 0])
        for i in range(len(axes)):
            axes[i]["target"] = queue[row, 1 + i]
        plant.arrived += 1
    _follow(plant, axes, time_s)


@hot_part
def _relaxed(value: float, time_constants: float, normal: float) -> float:
    """One step of an Ornstein-Uhlenbeck process of unit variance."""
    lost = -math.expm1(-time_constants)
    return value * (1.0 - lost) + math.sqrt(lost * (2.0 - lost)) * normal


@hot_part
def _wander(plant: Any, axes: Records, normals: Array, k: int, time_s: float) -> None:
    """Advance the slow random processes, with row `k` of `normals` as `draws_per_sample` lays it out."""
    dt_s = max(0.0, time_s - plant.wandered_s)
    plant.wandered_s = time_s
    column = 1
    for i in range(len(axes)):
        if axes[i]["random_walk"]:
            axes[i]["centre"] += axes[i]["random_walk"] * math.sqrt(dt_s) * normals[k, column]
            column += 1
    if plant.power_noise:
        plant.power_deviation = _relaxed(plant.power_deviation, dt_s / plant.power_time, normals[k, column])
        column += 1
    if plant.flicker_noise:
        time_constants = dt_s * _SLOWEST_POLE_PER_S
        for pole in range(FLICKER_POLES):
            plant.flicker[pole] = _relaxed(plant.flicker[pole], time_constants, normals[k, column + pole])
            time_constants *= 10.0


def draws_per_sample(plant: Any, axes: Records) -> int:
    """How many normal deviates a sample uses: white noise, walks, power, flicker and the customer."""
    slow = np.count_nonzero(axes["random_walk"]) + bool(plant["power_noise"])
    return int(1 + slow + FLICKER_POLES * bool(plant["flicker_noise"]) + (plant["shape"] == PRICING))


@hot_part
def _detected(plant: Any, signal: float, normal: float, time_s: float) -> float:
    noise = math.sqrt(plant.noise**2 + plant.shot_noise**2 * abs(signal)) * normal
    if plant.flicker_noise:
        scale = plant.flicker_noise * math.sqrt(math.log(10.0))
        for pole in range(FLICKER_POLES):
            noise += scale * plant.flicker[pole]
    if plant.hum:
        noise += plant.hum * math.sin(2.0 * math.pi * plant.hum_frequency * time_s)
    reading = signal + plant.noise_factor * noise
    return _limited(reading, plant.detector_step, plant.detector_low, plant.detector_high)


@brief_kernel
def command(plants: Records, axes: Records, queue: Array, drive: Array, time_s: float) -> None:
    """Send the first column of `drive` without taking a reading."""
    _actuate(plants[0], axes, queue, drive[:, 0], time_s)


@kernel
def run(
    plants: Records,
    axes: Records,
    queue: Array,
    curve: Array,
    drive: Array,
    start_s: float,
    dt_s: float,
    normals: Array,
    noisy: bool,
    out: Array,
) -> None:
    """Write `drive[:, k]` at `start_s + k dt_s` and read at once: signal to `out[0]`, power to `out[1]`."""
    plant: Any = plants[0]
    x = np.empty(len(axes))
    for k in range(drive.shape[1]):
        time_s = start_s + k * dt_s
        _actuate(plant, axes, queue, drive[:, k], time_s)
        _wander(plant, axes, normals, k, time_s)
        for i in range(len(axes)):
            x[i] = axes[i]["lagged"] - 0.5 * axes[i]["hysteresis"] * axes[i]["branch"]
        profile = _profile(plant, axes, curve, x, time_s)
        if noisy and plant.shape == PRICING and x[0]:
            uniform = 0.5 * math.erfc(normals[k, -1] / math.sqrt(2.0))
            profile = x[0] if uniform < profile / x[0] else 0.0
        signal, out[1, k] = _lit(plant, profile)
        out[0, k] = _detected(plant, signal, normals[k, 0], time_s) if noisy else signal


@brief_kernel
def centres(plants: Records, axes: Records, time_s: float, out: Array) -> None:
    for i in range(len(axes)):
        out[i] = _centre(plants[0], axes[i], time_s)


@kernel
def static(plants: Records, axes: Records, curve: Array, points: Array, time_s: float, out: Array) -> None:
    """The noise-free signal with the actuators at rest at each row of `points`."""
    for k in range(len(points)):
        out[k] = _lit(plants[0], _profile(plants[0], axes, curve, points[k], time_s))[0]
